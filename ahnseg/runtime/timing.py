"""Timing that leaves out the compiling and loading of kernels."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Pauses(threading.local):
    wall = cpu = 0.0
    depth = 0
    stopped_at = 0.0, 0.0


_pauses = _Pauses()


def clock() -> float:
    return time.perf_counter() - _pauses.wall


def cpu_clock() -> float:
    """Return this thread's own CPU time."""
    return time.thread_time() - _pauses.cpu


def stop_clocks() -> None:
    """Stop this thread's clocks, until each such call has had its `resume_clocks`."""
    if not _pauses.depth:
        _pauses.stopped_at = time.perf_counter(), time.thread_time()
    _pauses.depth += 1


def resume_clocks() -> None:
    if not _pauses.depth:
        return
    _pauses.depth -= 1
    if not _pauses.depth:
        _pauses.wall += time.perf_counter() - _pauses.stopped_at[0]
        _pauses.cpu += time.thread_time() - _pauses.stopped_at[1]


class Stopwatch:
    """`with watch("stage"):` adds the block's duration to `watch.seconds["stage"]`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = clock()
        yield
        self.add({stage: clock() - started})

    def add(self, seconds: dict[str, float]) -> None:
        for stage, spent in seconds.items():
            self.seconds[stage] = self.seconds.get(stage, 0.0) + spent
