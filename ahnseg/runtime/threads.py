"""Keeping each image to one thread, and leaving the host's thread pools as they were."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[None] = []
# BLAS has one setting for the whole process, so the last thread to leave restores it.
_before: dict[str, tuple[Any, int]] = {}


# A child must not inherit the lock while another thread of its parent holds it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """Threaded sums round differently, and labels must not depend on the number of cores."""
    with _lock:
        pools = ThreadpoolController()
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
