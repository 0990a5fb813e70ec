"""Local worker processes. Unlike the standard pools, this one outlives a worker's death."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from ahnseg.batch.tasks import Failure, Item, Result, Task, attempt, dead_worker
from ahnseg.timing import one_thread


class Pool:
    def __init__(self, jobs: int) -> None:
        self._jobs = jobs

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        waiting = iter(items)
        busy: dict[Any, tuple[_Worker, Item]] = {}

        def assign(worker: _Worker, item: Item) -> None:
            busy[worker.pipe] = worker, item
            worker.send(task, shared, item)

        # All are started before any is fed, so that they load their libraries side by side.
        # One of them may say that it is compiling.
        talks = logging.getLogger("ahnseg").isEnabledFor(logging.INFO)
        numbered = zip(range(self._jobs), waiting, strict=False)
        first = [(_Worker(talks and number == 0), item) for number, item in numbered]
        try:
            for worker, item in first:
                assign(worker, item)
            while busy:
                worker, item = busy.pop(wait(list(busy))[0])
                result = worker.receive(item)
                for upcoming in waiting:
                    assign(worker if worker.is_alive() else _Worker(), upcoming)
                    break
                else:
                    worker.stop()
                yield item, result
        finally:
            for worker, _ in [*first, *busy.values()]:
                worker.stop()


class _Worker:
    def __init__(self, talks: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, talks), daemon=True)
        _start_deaf_to_ctrl_c(self._process)
        theirs.close()
        self._briefed = False

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def send(self, task: Task[Item, Result], shared: Any, item: Item) -> None:
        with suppress(OSError):  # a death shows when the result is awaited
            if not self._briefed:
                self.pipe.send((task, shared))
                self._briefed = True
            self.pipe.send(item)

    def receive(self, item: object) -> Any:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            return dead_worker(item)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _start_deaf_to_ctrl_c(process: Any) -> None:
    """The child inherits the ignored signal, so only the parent reports an interruption."""
    if threading.current_thread() is not threading.main_thread():
        process.start()
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(pipe: Connection, talks: bool) -> None:
    if talks:
        logging.getLogger("ahnseg").addHandler(logging.StreamHandler())
        logging.getLogger("ahnseg").setLevel(logging.INFO)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        task, shared = pipe.recv()
        with one_thread():
            while True:
                pipe.send(attempt(task, shared, pipe.recv()))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
