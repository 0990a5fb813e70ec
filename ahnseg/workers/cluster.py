"""Workers on a Dask cluster. Files travel with their task, so no disk need be shared."""

import time
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker, wait

from ahnseg import __version__
from ahnseg.errors import AhnsegError
from ahnseg.runtime.timing import one_thread
from ahnseg.workers.tasks import Failure, Item, Result, Task, attempt, dead_worker

_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 60


class _Briefing(WorkerPlugin):
    """The scheduler keeps this and hands it to every worker, late and restarted ones too."""

    def __init__(self, task: Task[Any, Any], shared: Any) -> None:
        self.task, self.shared, self.version = task, shared, __version__

    def setup(self, worker: Any) -> None:
        if self.version != __version__:
            raise RuntimeError(f"a worker has ahnseg {__version__}")
        # Held throughout: tasks in parallel threads would undo each other's own limits.
        self.limit = one_thread()

    def teardown(self, worker: Any) -> None:
        self.limit.__exit__(None, None, None)


class Cluster:
    def __init__(self, address: str) -> None:
        self._address = address

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        name = f"ahnseg-{uuid.uuid4().hex}"
        try:
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TimeoutError) as error:
            raise AhnsegError(
                f"{self._address}: no Dask scheduler answers there; check the address"
            ) from error
        with client:
            try:
                self._brief(client, _Briefing(task, shared), name)
                yield from self._run(client, name, iter(items))
            finally:
                with suppress(Exception):  # the scheduler may be gone
                    if client.status == "running":
                        client.unregister_worker_plugin(name)

    def _brief(self, client: Any, briefing: _Briefing, name: str) -> None:
        try:
            client.register_plugin(briefing, name=name)
        except Exception as error:  # whatever a worker raised while loading it
            raise AhnsegError(
                f"{self._address}: the cluster could not load the job ({error}); "
                f"install ahnseg {__version__} on the scheduler and every worker"
            ) from error

    def _run(self, client: Any, name: str, waiting: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
        running: dict[Any, Any] = {}
        while True:
            # Only a few files are in flight at a time, so memory stays flat.
            room = 2 * self._threads(client) - len(running)
            for _, item in zip(range(room), waiting, strict=False):
                packed = attempt(lambda _, item: item.packed(), None, item)
                if isinstance(packed, Failure):
                    yield item, packed
                    break
                running[client.submit(_work, name, _Parcel(packed), pure=False)] = item
            else:
                if not running:
                    return
            with suppress(Exception):  # each future's own outcome is read below
                wait(list(running), timeout=2, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                item = running.pop(future)
                yield item, _outcome(future, item)

    def _threads(self, client: Any) -> int:
        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while time.monotonic() < deadline:
            try:
                threads = sum(client.nthreads().values())
            except Exception as error:  # Dask raises several kinds once its connection is gone
                raise AhnsegError(
                    f"{self._address}: lost the scheduler; start it and run again to resume"
                ) from error
            if threads:
                return int(threads)
            time.sleep(0.5)
        raise AhnsegError(f"{self._address}: the cluster has no workers; start some and run again")


class _Parcel:
    """Keeps Dask from taking an item's dataclasses apart in search of futures."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _work(name: str, parcel: _Parcel) -> Any:
    briefing: Any = get_worker().plugins[name]
    return attempt(briefing.task, briefing.shared, parcel.item)


def _outcome(future: Any, item: object) -> Any:
    try:
        return future.result()
    except KilledWorker:
        return dead_worker(item)
    except Exception as error:
        return Failure(f"{item}: the cluster lost this task ({error!r}); run again")
