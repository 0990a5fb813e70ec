"""Workers on a Dask cluster. Files travel with their task, so no disk need be shared.

Nothing is installed on the cluster: all that a job leaves there goes when its connection ends.
"""

import secrets
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import dask
import distributed
from distributed import Client, Event, KilledWorker, as_completed

import ahnseg
from ahnseg.errors import AhnsegError, spelling_as_here
from ahnseg.runtime.messages import log, repeat_warnings
from ahnseg.workers.tasks import Failure, Item, Result, Task, attempt, attempt_remotely, dead_worker

_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 60
_SECONDS_TO_FETCH = 10


class Cluster:
    """The workers of the Dask scheduler at an address."""

    def __init__(self, address: str) -> None:
        self._address = address

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        client = _connect(self._address)
        # A model is sent once, as a task, so that the scheduler can give it to any new worker.
        with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            _await_threads(self._address, client)
            require_same_versions(self._address, client, ahnseg)
            # Nearby versions of Dask often work together, so they are blamed only for a failure.
            if mismatch := version_mismatch(self._address, client, distributed):
                log.warning("%s", mismatch)
            briefing = client.submit(_keep, _Parcel((spelling_as_here(task), shared)), pure=False)
            job = _Job(self._address, client, briefing, mismatch)
            suspects: list[Item] = []
            yield from job.run(iter(items), suspects)
            # A worker's death takes all its tasks with it, so each gets another try on its own.
            for item in suspects:
                yield from job.run(iter([item]), None)


class _Job:
    """One `map` on a cluster, which keeps a few tasks in flight."""

    def __init__(self, address: str, client: Any, briefing: Any, mismatch: str | None) -> None:
        self._address, self._client, self._briefing = address, client, briefing
        self._mismatch = mismatch
        self._patience = _SECONDS_TO_FETCH

    def run(self, waiting: Iterator[Any], suspects: list[Any] | None) -> Iterator[tuple[Any, Any]]:
        running: dict[Any, Any] = {}
        while True:
            # Only a few files are in flight at a time, so memory stays flat.
            room = 2 * self._threads()
            while len(running) < room and (item := next(waiting, None)) is not None:
                packed = attempt(lambda _, item: item.packed(), None, item)
                if isinstance(packed, Failure):
                    yield item, packed
                else:
                    running[self._submit(packed)] = item
            if not running:
                return
            with suppress(TimeoutError):  # in between, the cluster is checked for workers
                next(as_completed(running, loop=self._client.loop, timeout=2))
            for future in [future for future in running if future.done()]:
                try:
                    result = self._fetch(future)
                except TimeoutError:  # its worker has gone, so it must be computed again
                    self._patience *= 2
                    break
                except (KilledWorker, _Interrupted) as death:
                    if isinstance(death, KilledWorker):  # the task never began
                        require_same_versions(self._address, self._client, ahnseg, distributed)
                    if suspects is not None:
                        suspects.append(running.pop(future))
                        continue
                    result = dead_worker(running[future])
                yield running.pop(future), result

    def _submit(self, item: Any) -> Any:
        key = f"ahnseg-{secrets.token_hex(16)}"
        arguments = ahnseg.__version__, key, self._briefing, _Parcel(item)
        return self._client.submit(_work, *arguments, key=key)

    def _fetch(self, future: Any) -> Any:
        """Fetch a task's result, with a time limit.

        `future.result` would wait for ever on a result that was lost with the last worker.
        """
        client = self._client

        async def gather() -> Any:
            return await client.gather(future, asynchronous=True)

        try:
            result, messages = client.sync(gather, callback_timeout=self._patience)
        except (TimeoutError, KilledWorker, _Interrupted):
            raise
        except Exception as error:  # a task's own faults come back as results
            self._threads()
            require_same_versions(self._address, client, ahnseg, distributed)
            raise AhnsegError(
                f"{self._address}: the cluster could not run the job ({error}); "
                f"{install_advice(ahnseg)}"
            ) from error
        repeat_warnings(messages)
        return result

    def _threads(self) -> int:
        return _await_threads(self._address, self._client, self._mismatch)


def _connect(address: str) -> Any:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TimeoutError, TypeError, RuntimeError) as error:
        if address.startswith("tls://"):
            cause = (
                "no secure connection could be made; check the address, and name the "
                "certificates under distributed.comm.tls in Dask's configuration"
            )
        elif isinstance(error, TypeError):  # it answered, but did not know the request
            cause = f"the scheduler has another Dask; {install_advice(distributed)}"
        else:
            cause = "no Dask scheduler answers there; check the address"
        raise AhnsegError(f"{address}: {cause}") from error


def _await_threads(address: str, client: Any, mismatch: str | None = None) -> int:
    """Wait until the cluster has workers, and count their threads.

    A `mismatch` of Dask's versions is the likely reason why all workers have gone.
    """
    deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
    while time.monotonic() < deadline:
        try:
            threads = sum(client.nthreads().values())
        except Exception as error:  # Dask raises several kinds once its connection is gone
            raise AhnsegError(
                f"{address}: lost the scheduler; start it and run again to resume"
            ) from error
        if threads:
            return int(threads)
        time.sleep(1)
    raise AhnsegError(
        mismatch or f"{address}: the cluster has no workers; start some and run again"
    )


class _Interrupted(Exception):
    """The task was begun on a worker that has died since."""


class _Parcel:
    """Keeps Dask from taking dataclasses apart in search of futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _work(version: str, key: str, briefing: _Parcel, item: _Parcel) -> tuple[Any, list[str]]:
    if version != ahnseg.__version__:
        raise RuntimeError(f"a worker has ahnseg {ahnseg.__version__}")
    task, shared = briefing.content
    begun = Event(key)
    # Dask hands a dead worker's task to the next, three times over. A mark on the scheduler
    # shows that this one was begun before.
    try:
        if begun.is_set():
            raise _Interrupted
        begun.set()
        return attempt_remotely(task, shared, item.content)
    finally:
        begun.clear()


def require_same_versions(address: str, client: Any, *packages: ModuleType) -> None:
    for package in packages:
        if mismatch := version_mismatch(address, client, package):
            raise AhnsegError(mismatch)


def version_mismatch(address: str, client: Any, package: ModuleType) -> str | None:
    """Return a message if the scheduler or a worker has another version of `package`.

    It asks through the standard library, as our own tasks kill a worker that lacks ahnseg.
    """
    name, wanted = package.__name__, package.__version__
    question = resolve_name, f"{name}:__version__"
    try:
        answers = client.run(*question, on_error="return")
        answers[address] = _ask_scheduler(client, question)
    except Exception:  # a lost connection is reported by whatever needs it next
        return None
    for place, found in answers.items():
        if found != wanted and isinstance(found, str | ImportError):
            who = "a worker" if place != address else "the scheduler"
            has = f"{name} {found}" if isinstance(found, str) else f"no {name}"
            return f"{address}: {who} has {has}; {install_advice(package)}"
    return None


def install_advice(package: ModuleType) -> str:
    return f"install {package.__name__} {package.__version__} on the scheduler and every worker"


def _ask_scheduler(client: Any, question: tuple[Any, ...]) -> object:
    try:
        return client.run_on_scheduler(*question)
    except ImportError as error:
        return error
