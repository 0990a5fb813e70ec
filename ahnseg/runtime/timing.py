"""Timing that leaves out the compiling and loading of kernels."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Pauses(threading.local):
    wall = cpu = 0.0
    active = False


_pauses = _Pauses()


def clock() -> float:
    return time.perf_counter() - _pauses.wall


def cpu_clock() -> float:
    """This thread's own CPU time."""
    return time.thread_time() - _pauses.cpu


@contextmanager
def clocks_stopped() -> Iterator[None]:
    if _pauses.active:
        yield
        return
    wall, cpu, _pauses.active = time.perf_counter(), time.thread_time(), True
    try:
        yield
    finally:
        _pauses.wall += time.perf_counter() - wall
        _pauses.cpu += time.thread_time() - cpu
        _pauses.active = False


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
