"""What can go wrong on a loopback cluster. A task is exec(code, item), which any worker has."""

import subprocess
import sys
import threading
import time

import pytest
from scenes import write_photos

from ahnseg import AhnsegError
from ahnseg.workers.tasks import Failure

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("ahnseg.workers.cluster")


class Item:
    """It packs into the globals of its task."""

    def __init__(self, number):
        self.number = number

    def packed(self):
        return {"n": self.number}


@pytest.fixture
def start_worker():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    options |= {"n_workers": 0, "protocol": "tcp"}
    with distributed.LocalCluster(**options) as local:
        workers = []

        def start(prelude="pass", threads=1):
            code = f"{prelude}; from distributed.cli.dask_worker import main; main()"
            command = [sys.executable, "-c", code, local.scheduler_address, "--no-nanny"]
            command += [
                "--nthreads",
                str(threads),
                "--host",
                "127.0.0.1",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            workers.append(subprocess.Popen(command))
            return workers[-1]

        start.scheduler, start.workers = local.scheduler, cluster.Cluster(local.scheduler_address)
        start.cluster = local
        try:
            yield start
        finally:
            for worker in list(workers):
                worker.kill()
                worker.wait()


def test_waiting_does_not_spin_and_nothing_stays_on_the_scheduler(start_worker, monkeypatch):
    start_worker()
    plugins, looks, count = dict(start_worker.scheduler.worker_plugins), [], cluster._Job._threads
    monkeypatch.setattr(cluster._Job, "_threads", lambda job: looks.append(1) or count(job))
    for _, result in start_worker.workers.map(exec, "import time; time.sleep(2)", [Item(0)]):
        assert result is None
        assert start_worker.scheduler.worker_plugins == plugins
    assert len(looks) < 20


def test_losing_the_last_worker_with_results_uncollected_does_not_hang(start_worker, monkeypatch):
    worker = start_worker()
    monkeypatch.setattr(cluster, "_SECONDS_TO_FETCH", 1)
    results = start_worker.workers.map(exec, "pass", map(Item, range(4)))
    next(results)
    time.sleep(0.5)
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 1)
    worker.kill()
    with pytest.raises(AhnsegError, match="has no workers"):
        list(results)


def test_a_worker_with_another_version_does_no_work(start_worker, tmp_path):
    start_worker("import ahnseg; ahnseg.__version__ = '0.0.9'")
    with pytest.raises(AhnsegError, match=r"a worker has ahnseg 0\.0\.9"):
        list(start_worker.workers.map(exec, f"open({str(tmp_path / 'done')!r}, 'w')", [Item(0)]))
    assert not (tmp_path / "done").exists()


def test_a_worker_without_ahnseg_is_named_and_stays_up(start_worker):
    worker = start_worker("import sys; sys.modules['ahnseg'] = None")
    with pytest.raises(AhnsegError, match="a worker has no ahnseg"):
        list(start_worker.workers.map(exec, "pass", [Item(0)]))
    assert worker.poll() is None


OLD_DASK = "import distributed; distributed.__version__ = '2020.1.0'"


def test_another_version_of_dask_that_works_gets_only_a_warning(start_worker, caplog):
    start_worker(OLD_DASK)
    assert [result for _, result in start_worker.workers.map(exec, "pass", [Item(0)])] == [None]
    assert "a worker has distributed 2020.1.0" in caplog.text


def test_another_version_of_dask_is_blamed_when_its_workers_die(start_worker, monkeypatch):
    start_worker(OLD_DASK)
    start_worker.cluster.wait_for_workers(1)
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 1)
    with pytest.raises(AhnsegError, match=r"a worker has distributed 2020\.1\.0"):
        list(start_worker.workers.map(exec, "import os; os._exit(1)", [Item(0)]))


def test_a_scheduler_too_old_to_greet_is_not_called_absent(start_worker, monkeypatch):
    monkeypatch.setitem(start_worker.scheduler.handlers, "identity", lambda: {})
    with pytest.raises(AhnsegError, match="the scheduler has another Dask"):
        list(start_worker.workers.map(exec, "pass", [Item(0)]))


def test_tls_without_certificates_gets_a_message(start_worker):
    address = start_worker.scheduler.address.replace("tcp://", "tls://")
    with pytest.raises(AhnsegError, match="certificates"):
        list(cluster.Cluster(address).map(exec, "pass", [Item(0)]))


def test_a_lost_scheduler_gets_one_message_and_no_traceback(start_worker, tmp_path, street_model):
    write_photos(tmp_path, [f"{number}.png" for number in range(200)])
    start_worker()
    command = [sys.executable, "-m", "ahnseg", "segment", tmp_path, "-o", tmp_path / "out"]
    command += ["--model", street_model, "--scheduler", start_worker.scheduler.address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        process.stdout.readline()
        start_worker.cluster.close()
        said = process.communicate(timeout=120)[1]
    assert "lost the scheduler" in said
    assert "Traceback" not in said


def test_a_workers_death_fails_only_the_task_that_caused_it(start_worker, tmp_path):
    finished, deaths = threading.Event(), tmp_path / "deaths"

    def keep_one_alive():
        while not finished.is_set():
            start_worker(threads=2).wait()

    threading.Thread(target=keep_one_alive, daemon=True).start()
    die = f"print(file=open({str(deaths)!r}, 'a'), flush=True); os._exit(9)"
    code = f"import os, time; time.sleep(0.3 + n)\nif n == 0: {die}"
    try:
        results = list(start_worker.workers.map(exec, code, map(Item, range(2))))
    finally:
        finished.set()
    failed = {item.number: isinstance(result, Failure) for item, result in results}
    assert failed == {0: True, 1: False}
    assert deaths.read_text() == "\n" * 2  # once beside the other task, and once alone
