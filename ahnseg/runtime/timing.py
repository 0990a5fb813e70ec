"""Timing stages, and keeping each image to one thread."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


class Stopwatch:
    """`with watch("stage"):` adds the block's duration to `watch.seconds["stage"]`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started


def one_thread() -> AbstractContextManager[Any]:
    """Threaded sums round differently, and labels must not depend on the number of cores."""
    limiter: AbstractContextManager[Any] = threadpool_limits(1)
    return limiter
