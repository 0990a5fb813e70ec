"""ahnseg as a guest in other programs and on other machines."""

import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from brute_force import random_network
from scenes import write_photos
from threadpoolctl import threadpool_info, threadpool_limits

import ahnseg
from ahnseg.inference import options
from ahnseg.runtime import limits, timing

KERNEL = """
import json, time, numpy
from numba.core import event
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.classifiers import _row_maxima

class Work(event.Listener):
    'On this made-up clock, a second passes only when Numba has started to compile.'
    seconds = 0.0
    def on_start(self, _): Work.seconds += 1
    def on_end(self, _): pass

event.register("numba:compile", Work())
time.perf_counter, watch = lambda: Work.seconds + 100, Stopwatch()
with watch("call"):
    _row_maxima(numpy.float32([[1, 5, 2]]), found := numpy.zeros(1, numpy.float32))
print(json.dumps([found.tolist(), Work.seconds > 0, watch.seconds["call"]]))
"""


def test_a_kernel_is_compiled_once_and_that_is_not_timed(tmp_path):
    command, env = [sys.executable, "-c", KERNEL], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for compiles in (True, False):
        assert json.loads(subprocess.check_output(command, env=env)) == [[5], compiles, 0]


def test_nested_pauses_are_taken_off_the_clock_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    started = timing.clock()
    for step in (timing.stop_clocks, timing.stop_clocks, *[timing.resume_clocks] * 2):
        step()
        now[0] += 1
    assert timing.clock() - started == pytest.approx(1)


def test_calls_from_threads_leave_warnings_and_thread_pools_as_they_were(tmp_path, street_model):
    write_photos(tmp_path, ["a.png"])
    first = ahnseg.segment(tmp_path / "a.png", street_model, "fast").labels
    with threadpool_limits(2), ThreadPoolExecutor(4) as threads:
        before = list(warnings.filters), threadpool_info()
        calls = [
            threads.submit(ahnseg.segment, tmp_path / "a.png", street_model, "fast")
            for _ in range(16)
        ]
        assert all(np.array_equal(call.result().labels, first) for call in calls)
        assert (warnings.filters, threadpool_info()) == before


def test_the_hosts_numba_still_compiles_functions_with_no_module():
    ahnseg.solve(random_network(0))
    scope = {}
    exec("def double(x): return 2 * x", scope)
    assert numba.njit(scope["double"])(4) == 8


def test_paths_names_and_numpy_numbers_serve_as_arguments(tmp_path):
    ahnseg.save_network(random_network(0), tmp_path / "n.npz")
    assert ahnseg.solve(str(tmp_path / "n.npz")).energy == ahnseg.solve(random_network(0)).energy
    config = ahnseg.Config(
        mirror=np.False_, slic_sizes=np.array([8, 16]), max_iterations=np.int8(3)
    )
    assert config == ahnseg.Config(mirror=False, slic_sizes=[8, 16], max_iterations=3)
    for call in (lambda: ahnseg.solve(7), lambda: ahnseg.segment(None), lambda: ahnseg.train("d")):
        with pytest.raises(ahnseg.AhnsegError, match="it must be"):
            call()


def test_bk_says_how_to_get_pymaxflow(monkeypatch):
    monkeypatch.setattr(options, "find_spec", lambda _: None)
    with pytest.raises(ahnseg.AhnsegError, match="pip install PyMaxflow"):
        ahnseg.solve(random_network(0), maxflow="bk")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 1 << 30, "slurm/job/step/memory.max": "max"},
        ),
        ("4:cpu:/\n3:memory:/", {"memory/memory.stat": f"hierarchical_memory_limit {1 << 30}"}),
        ("0::/", {"memory.max": 1 << 30}),
        ("4:cpu,cpuacct:/d/x\n3:memory:/d/x", {"memory/d/memory.limit_in_bytes": 1 << 30}),
    ],
)
def test_limits_of_containers_are_found(tmp_path, monkeypatch, groups, files):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    assert limits.memory_limit.__wrapped__() == 1 << 30
