"""Workers on a Dask cluster. Files travel with their task, so no disk need be shared.

Nothing is installed on the cluster: all that a job leaves there goes when its connection ends.
"""

import threading
import time
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import dask
from distributed import Client, KilledWorker

import ahnseg
from ahnseg.errors import AhnsegError
from ahnseg.runtime.messages import repeat_warnings
from ahnseg.workers.tasks import Failure, Item, Result, Task, attempt, attempt_remotely, dead_worker

_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 60
_SECONDS_TO_FETCH = 10


class Cluster:
    def __init__(self, address: str) -> None:
        self._address = address

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        try:
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TimeoutError) as error:
            raise AhnsegError(
                f"{self._address}: no Dask scheduler answers there; check the address"
            ) from error
        # A model is sent once, as a task, so that the scheduler can give it to any new worker.
        with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            briefing = client.submit(_keep, _Parcel((task, shared)), pure=False)
            job = _Job(self._address, client, briefing)
            suspects: list[Item] = []
            yield from job.run(iter(items), suspects)
            # A worker's death takes all its tasks with it, so each gets another try on its own.
            for item in suspects:
                yield from job.run(iter([item]), None)


class _Job:
    def __init__(self, address: str, client: Any, briefing: Any) -> None:
        self._address, self._client, self._briefing = address, client, briefing
        self._news, self._patience = threading.Event(), _SECONDS_TO_FETCH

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
            self._news.wait(2)
            self._news.clear()
            for future in [future for future in running if future.done()]:
                try:
                    result = self._fetch(future)
                except TimeoutError:  # its worker has gone, so it must be computed again
                    self._patience *= 2
                    break
                except KilledWorker:
                    if suspects is not None:
                        suspects.append(running.pop(future))
                        continue
                    result = dead_worker(running[future])
                yield running.pop(future), result

    def _submit(self, item: Any) -> Any:
        arguments = ahnseg.__version__, self._briefing, _Parcel(item)
        future = self._client.submit(_work, *arguments, pure=False)
        future.add_done_callback(lambda _: self._news.set())
        return future

    def _fetch(self, future: Any) -> Any:
        """`future.result` would wait for ever on a result that was lost with the last worker."""
        client = self._client

        async def gather() -> Any:
            return await client.gather(future, asynchronous=True)

        try:
            result, messages = client.sync(gather, callback_timeout=self._patience)
        except (TimeoutError, KilledWorker):
            raise
        except Exception as error:  # a task's own faults come back as results
            self._threads()
            raise AhnsegError(
                f"{self._address}: the cluster could not run the job ({error}); "
                f"install ahnseg {ahnseg.__version__} on the scheduler and every worker"
            ) from error
        repeat_warnings(messages)
        return result

    def _threads(self) -> int:
        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while time.monotonic() < deadline:
            try:
                threads = sum(self._client.nthreads().values())
            except Exception as error:  # Dask raises several kinds once its connection is gone
                raise AhnsegError(
                    f"{self._address}: lost the scheduler; start it and run again to resume"
                ) from error
            if threads:
                return int(threads)
            time.sleep(1)
        raise AhnsegError(f"{self._address}: the cluster has no workers; start some and run again")


class _Parcel:
    """Keeps Dask from taking dataclasses apart in search of futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _work(version: str, briefing: _Parcel, item: _Parcel) -> tuple[Any, list[str]]:
    if version != ahnseg.__version__:
        raise RuntimeError(f"a worker has ahnseg {ahnseg.__version__}")
    task, shared = briefing.content
    return attempt_remotely(task, shared, item.content)
