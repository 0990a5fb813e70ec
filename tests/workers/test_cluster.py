"""A real Dask cluster on loopback. Its workers run in another folder, so relative paths that
were read on a worker would fail."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import read_labels, street_mosaic, write_photos, write_streets
from stacks import balls, read_zarr, write_zarr

import ahnseg
from ahnseg.pipeline import parallel
from ahnseg.runtime.folders import cache_folder

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **options) as local:
        address = local.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        elsewhere = tmp_path_factory.mktemp("worker")
        # They have no weights of their own, and may not download any.
        offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(elsewhere)}
        offline |= {"XDG_CACHE_HOME": str(elsewhere), "NUMBA_CACHE_DIR": str(cache_folder())}
        workers = [subprocess.Popen(command, cwd=elsewhere, env=offline) for _ in range(2)]
        try:
            with distributed.Client(address) as client:
                client.wait_for_workers(2, timeout=60)
            yield address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_commands_on_a_cluster_that_loses_a_worker(run, tmp_path, street_model, cluster):
    address, workers = cluster
    write_photos(tmp_path / "in", [f"{number}.png" for number in range(30)])
    done_at_kill = []

    def kill_one_midway():
        while len(done := list(tmp_path.glob("far/*.json"))) < 3:
            time.sleep(0.01)
        workers[0].kill()
        done_at_kill.append(len(done))

    threading.Thread(target=kill_one_midway, daemon=True).start()
    model, far = ("--model", street_model), ("--scheduler", address)
    result = run("segment", "missing.png", "in", "-o", "far", *model, *far, status=1)
    assert "30 done, 0 skipped, 1 failed" in result.stderr
    assert done_at_kill[0] < 30
    run("segment", "in", "-o", "near", *model)
    for path in Path("near").glob("*.png"):
        assert np.array_equal(read_labels(path), read_labels(Path("far", path.name)))

    write_streets(tmp_path / "data/test", range(30, 33))
    data = "--dataset", "folder", "--root", "data", "--json", *model
    here, there = (json.loads(run("evaluate", *data, *how).stdout) for how in (("-j", "1"), far))
    assert here["per_class"] == there["per_class"]
    assert json.loads(run("compare", *data, *far, "--methods", "icm").stdout)["inputs"] == 3


def test_one_large_image_is_spread_over_a_cluster(run, street_model, cluster, monkeypatch):
    photo = street_mosaic(2, 3)[0]
    Image.fromarray(photo).save("big.png")
    expected = ahnseg.segment(photo, street_model, scale="native").labels
    monkeypatch.setattr(parallel, "_LEAST_PIXELS", 0)
    # Only the workers can now solve a window.
    monkeypatch.setattr("ahnseg.pipeline.windows.Stopwatch", None)
    run("segment", "big.png", "--model", street_model, "--scale=native", "--scheduler", cluster[0])
    assert np.array_equal(read_labels("big.labels.png"), expected)


def test_a_cluster_takes_whole_stacks_or_their_blocks(run, ball_model, cluster, monkeypatch):
    write_zarr("a.zarr", balls(12, (90, 36, 44))[0])
    for in_blocks in (False, True):
        if in_blocks:
            monkeypatch.setattr(parallel, "_LEAST_PIXELS", 1)
            monkeypatch.setattr("ahnseg.pipeline.scale._BYTES_IN_A_BLOCK", 1)
        flags = "a.zarr", "--model", ball_model, "--force"
        run("segment", *flags, "-o", "far", "--scheduler", cluster[0])
        run("segment", *flags, "-o", "near", "-j", 1)
        assert np.array_equal(read_zarr("far/a.labels.zarr")[0], read_zarr("near/a.labels.zarr")[0])
        assert (json.loads(Path("far/a.report.json").read_text())["windows"] > 1) == in_blocks
