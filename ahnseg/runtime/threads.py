"""Limit BLAS to one thread, and run whole parts of an image's work on spare cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[None] = []
# BLAS has one setting for the whole process, so the last thread to leave restores it.
_before: dict[str, tuple[Any, int]] = {}
_spare_cores: ContextVar[threading.Semaphore | None] = ContextVar("spare_cores", default=None)
Item = TypeVar("Item")
Result = TypeVar("Result")

# A child must not inherit the lock while another thread of its parent holds it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread.

    Threaded sums round differently, and labels must not depend on the number of cores.
    """
    with _lock:
        pools = _pools(len(sys.modules))
        _holders.append(None)
        for library in pools.select(user_api="blas").lib_controllers:
            _before.setdefault(library.filepath, (library, library.num_threads))
            library.set_num_threads(1)
    try:
        with pools.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _holders.pop()
            while _before and not _holders:
                library, threads = _before.popitem()[1]
                library.set_num_threads(threads)


@lru_cache(maxsize=1)
def _pools(modules: int) -> ThreadpoolController:
    """Find the loaded thread pools.

    Finding the libraries is slow, and only an import can bring another.
    """
    return ThreadpoolController()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Let `map_in_threads` keep up to so many cores busy, within this block."""
    token = _spare_cores.set(threading.Semaphore(count - 1) if count > 1 else None)
    try:
        yield
    finally:
        _spare_cores.reset(token)


def map_in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run `work` for each item: on a spare core whenever there is one, and otherwise here."""
    spare = _spare_cores.get()
    if spare is None or len(items) < 2:
        return [work(item) for item in items]
    results, handed_out = {}, {}
    with ThreadPoolExecutor(len(items)) as pool:
        for number, item in enumerate(items):
            if number < len(items) - 1 and spare.acquire(blocking=False):
                handed_out[number] = pool.submit(copy_context().run, work, item)
                handed_out[number].add_done_callback(lambda _: spare.release())
            else:
                results[number] = work(item)
        spare.release()  # this thread only waits now
    spare.acquire()
    return [handed_out[n].result() if n in handed_out else results[n] for n in range(len(items))]
