import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scenes import read_labels, street, write_photos


@pytest.fixture
def batch(run, street_model):
    def invoke(*arguments, **options):
        result = run(
            "segment", *arguments, "--model", street_model, "-o", "out", "--json", **options
        )
        return {line["input"]: line for line in map(json.loads, result.stdout.splitlines())}

    return invoke


def statuses(lines):
    return {name: line["status"] for name, line in lines.items()}


def start(model, *arguments, **options):
    command = [sys.executable, "-m", "ahnseg", "segment", "--model", model, "-o", "out", *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options)


def test_a_tree_of_photos(batch, tmp_path):
    good = ["a.jpg", "a.png", "=b.png", "sub/a.png"]
    write_photos(tmp_path / "in", [*good, "old.labels.png", "._a.png"])
    Path("in/Thumbs.db").write_text("x")
    Path("in/bad.png").write_text("x")
    Path("in/sub/loop").symlink_to(tmp_path / "in")
    lines = batch("in", "-r", "-j", "2", status=1)
    assert statuses(lines) == {f"in/{name}": "done" for name in good} | {"in/bad.png": "failed"}
    names = ["a.jpg", "a.png", "=b", "sub/a"]
    assert [lines[f"in/{name}"]["labels"] for name in good] == [
        f"out/{n}.labels.png" for n in names
    ]
    parallel = [read_labels(f"out/{name}.labels.png") for name in names]
    assert all((labels == street(100 + n)[1]).mean() > 0.9 for n, labels in enumerate(parallel))
    with open("out/summary.csv") as summary:
        assert {row["input"]: row["status"] for row in csv.DictReader(summary)} == statuses(lines)
    batch("in", "-r", "-j", "1", "--force", status=1)
    for name, labels in zip(names, parallel, strict=True):
        assert np.array_equal(read_labels(f"out/{name}.labels.png"), labels)


def test_a_rerun_redoes_only_what_changed(batch, run, tmp_path):
    def status(*flags):
        return batch("a.png", *flags)["a.png"]["status"]

    write_photos(tmp_path, ["a.png"])
    assert [status(), status(), status("--overlay"), status()] == ["done", "skipped"] * 2
    assert [status("--method", "icm"), status()] == ["done", "done"]
    write_photos(tmp_path, ["other.png", "a.png"])
    assert status() == "done"
    Path("out/a.labels.png").write_bytes(b"damaged")
    assert status() == "done"
    assert "skipped" not in run("segment", "a.png", "-o", "out").stdout


def test_a_list_on_standard_input(batch, tmp_path):
    write_photos(tmp_path, ["x/a b.png", "y/a b.png", "x/a b.labels.png"])
    lines = batch("-", stdin="\ufeffx/a b.png\r\n\r\ny/a b.png\nx/a b.labels.png\nx/../x/a b.png\n")
    assert {line["labels"] for line in lines.values()} == {
        f"out/{f}.a b.png.labels.png" for f in "xy"
    }


def test_a_summary_never_replaces_another_file(run, tmp_path):
    write_photos(tmp_path, ["in/a.png"])
    Path("summary.csv").write_text("my,own\n")
    assert "--summary" in run("segment", "in", status=1).stderr
    assert Path("summary.csv").read_text() == "my,own\n"


@pytest.mark.slow
def test_parallel_calls_keep_each_others_results(batch, tmp_path, street_model):
    names = ["a.png", "a.jpg", "x/a.png"]
    write_photos(tmp_path, names)
    calls = [start(street_model, name, "--summary", "s.csv") for name in names]
    assert [(call.communicate(), call.returncode)[1] for call in calls] == [0, 0, 0]
    lines = batch(*names)
    assert set(statuses(lines).values()) == {"skipped"}
    assert len({line["labels"] for line in lines.values()}) == 3
    assert len(Path("s.csv").read_text().splitlines()) == 4


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_batch_leaves_whole_files_and_resumes(batch, tmp_path, street_model, stop):
    write_photos(tmp_path / "in", [f"{number}.png" for number in range(60)])
    hear_ctrl_c = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    call = start(street_model, "in", "-j", "2", start_new_session=True, **hear_ctrl_c)
    while call.poll() is None and len(list(tmp_path.glob("out/*.json"))) < 2:
        time.sleep(0.01)
    (os.killpg if stop == signal.SIGINT else os.kill)(call.pid, stop)
    # The pipe closes only when the workers have gone too.
    assert b"Traceback" not in call.communicate(timeout=60)[1]
    assert call.returncode == (-9 if stop == signal.SIGKILL else 128 + stop)
    assert stop == signal.SIGKILL or "done" in Path("out/summary.csv").read_text()
    assert all(read_labels(path).shape == (54, 72) for path in tmp_path.glob("out/*.png"))
    assert set(statuses(batch("in", "-j", "2")).values()) == {"skipped", "done"}


def test_a_folder_of_scores_is_paired_by_name(run, tmp_path):
    write_photos(tmp_path / "in", ["a.png", "sub/a.png", "lonely.png"])
    Path("scores/sub").mkdir(parents=True)
    np.save("scores/a.npy", np.eye(4)[street(100)[1]])
    np.savez("scores/sub/a.npz", np.eye(4)[street(101)[1]])
    result = run("segment", "in", "-r", "--unaries", "scores", "-o", "out", status=1)
    assert "lonely.png: has no scores" in result.stderr
    assert np.array_equal(read_labels("out/a.labels.png"), street(100)[1])
    assert np.array_equal(read_labels("out/sub/a.labels.png"), street(101)[1])
