"""Compute things in the background, and keep the last few."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

from ahnseg.errors import spelling_as_here

# The sheet on show, the one before it and the next.
_KEPT = 3
Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The last few things that were asked for. Each is computed once, in the background."""

    def __init__(self, threads: int) -> None:
        # Lasting threads reuse their memory, which a new thread for each request would not.
        self.threads, self._lock = ThreadPoolExecutor(threads), threading.Lock()
        self._futures: OrderedDict[Hashable, Future[Value]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[..., Value], *arguments: Any) -> Future[Value]:
        with self._lock:
            future = self._futures.pop(key, None)
            if future is None or (future.done() and future.exception()):
                future = self.threads.submit(spelling_as_here(compute), *arguments)
            self._futures[key] = future
            if len(self._futures) > _KEPT:
                self._futures.popitem(last=False)[1].cancel()
        return future

    def wait(self, key: Hashable, compute: Callable[..., Value], *arguments: Any) -> Value:
        while True:
            with suppress(CancelledError):  # several others were asked for since
                return self.get(key, compute, *arguments).result()

    def ready(self) -> dict[Hashable, Value]:
        with self._lock:
            futures = self._futures.items()
            return {key: f.result() for key, f in futures if f.done() and not f.exception()}
