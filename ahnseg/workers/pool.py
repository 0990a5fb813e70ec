"""Choose where tasks run, and keep a pool of local processes that outlives a worker's death."""

import logging
import multiprocessing
import os
import signal
import threading
import weakref
from collections.abc import Generator, Iterable
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import Connection, wait
from typing import Any

from ahnseg.errors import UsageError, param, spelling_as_here
from ahnseg.runtime.messages import log, quiet_decoders, repeat_warnings
from ahnseg.runtime.process import tune_memory
from ahnseg.workers.tasks import (
    Failure,
    InProcess,
    Item,
    Result,
    Task,
    Workers,
    attempt_remotely,
    dead_worker,
)


class Pool:
    """Local worker processes.

    Workers are kept from one `map` to the next, and end when the pool is dropped.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._idle: list[_Worker] = []
        weakref.finalize(self, _stop_all, self._idle)

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        waiting, briefing = iter(items), (spelling_as_here(task), shared)
        busy: dict[Any, tuple[_Worker, Item]] = {}

        def assign(items: list[Item]) -> None:
            # All are started before any is fed, so that they load their libraries side by side.
            started = []
            self._idle[:] = [worker for worker in self._idle if worker.is_alive()]
            for item in items:
                worker = self._idle.pop() if self._idle else _Worker(talks=not busy)
                busy[worker.pipe] = worker, item
                started.append((worker, item))
            for worker, item in started:
                worker.send(briefing, item)

        try:
            assign(list(islice(waiting, self._jobs)))
            while busy:
                worker, item = busy.pop(wait(list(busy))[0])
                result = worker.receive(item)
                self._idle.append(worker)
                assign(list(islice(waiting, 1)))
                yield item, result
        finally:
            _stop_all([worker for worker, _ in busy.values()])


class _Worker:
    """One process with a pipe of its own, so that its death harms no other."""

    def __init__(self, talks: bool) -> None:
        """Start a worker process.

        One that `talks` says when it is compiling, if this process would.
        """
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        talks = talks and log.isEnabledFor(logging.INFO)
        self._process = context.Process(target=_serve, args=(theirs, talks), daemon=True)
        _start_deaf_to_ctrl_c(self._process)
        theirs.close()
        self._briefing: object = None

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def send(self, briefing: object, item: object) -> None:
        with suppress(OSError):  # a death shows when the result is awaited
            self.pipe.send((None if briefing is self._briefing else briefing, item))
        self._briefing = briefing

    def receive(self, item: object) -> Any:
        try:
            result, messages = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            return dead_worker(item)
        repeat_warnings(messages)
        return result

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _stop_all(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.stop()


def _start_deaf_to_ctrl_c(process: Any) -> None:
    """Start a process that ignores Ctrl-C.

    The child inherits the ignored signal, so only the parent reports an interruption.
    """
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
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
    quiet_decoders()
    tune_memory()
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            briefing, item = pipe.recv()
            if briefing:
                task, shared = briefing
            pipe.send(attempt_remotely(task, shared, item))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def choose_workers(jobs: int, scheduler: str | None = None, isolate: bool = False) -> Workers:
    """Choose where tasks run: on a Dask cluster, in local workers or in this process.

    With `isolate`, even one job gets its own process, so that a crash costs one item.
    """
    if jobs < 1:
        raise UsageError(f"jobs is {jobs}; it must be at least 1")
    if scheduler:
        try:
            from ahnseg.workers.cluster import Cluster
        except ImportError:
            raise UsageError(
                f"{param('scheduler')} needs Dask; run `pip install distributed`"
            ) from None
        return Cluster(scheduler)
    if multiprocessing.current_process().daemon:  # which may have no children
        if jobs > 1:
            log.warning(
                "this is a daemon process, which cannot start workers; going on with one job"
            )
        return InProcess()
    return Pool(jobs) if jobs > 1 or isolate else InProcess()
