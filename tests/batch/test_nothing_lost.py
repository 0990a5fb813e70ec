import csv
import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from brute_force import random_network
from scenes import write_photos, write_streets

from ahnseg import save_network
from ahnseg.batch import inputs
from ahnseg.errors import AhnsegError
from ahnseg.io.write import sharing


@pytest.fixture
def segment(run, tmp_path, street_model):
    write_photos(tmp_path / "in", ["a.png", "é.png"])
    return lambda *arguments, **options: run(
        "segment", *arguments, "--model", street_model, "-o", "out", "-j", "1", **options
    )


def summary():
    return list(csv.DictReader(Path("out/summary.csv").read_text("utf-8").splitlines()))


def test_networks_of_one_name_keep_their_solutions_across_calls(run):
    def solved(path):
        return json.loads(run("solve", path, "--json").stdout)["solution"]

    for seed, folder in enumerate("ab"):
        save_network(random_network(seed), f"{folder}/n.npz")
    names = [solved(f"{folder}/n.npz") for folder in "abba"]
    assert names[0] == names[3] == "n.solution.npz" != names[1] == names[2]
    assert not np.array_equal(*(np.load(name)["labels"] for name in names[:2]))


def test_extras_of_an_earlier_result_go_with_it(segment, tmp_path):
    segment("in/a.png", "--overlay", "--save-network")
    segment("in/a.png", "--force")
    assert len(list(Path("out").iterdir())) == 4
    write_photos(tmp_path / "in", ["b.png", "a.png"])
    assert "a.overlay.png: removed" in segment("in/a.png").stderr
    assert sorted(os.listdir("out")) == ["a.labels.png", "a.report.json"]


def test_a_summary_survives_a_spreadsheet_and_another_spelling_of_the_folder(segment, tmp_path):
    segment("in")
    rows = [{**row, "checked": "déjà"} for row in summary()]
    with open("out/summary.csv", "w", encoding="cp1252", newline="") as saved:
        csv.writer(saved, delimiter=";").writerows([rows[0], *(row.values() for row in rows)])
    segment(tmp_path / "in")
    assert [(Path(row["input"]).name, row["status"], row["checked"]) for row in summary()] == [
        ("a.png", "skipped", "déjà"),
        ("é.png", "skipped", "déjà"),
    ]


def test_a_full_disk_ends_the_batch_at_once(segment, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    (line,) = [n for n in segment("in", status=1).stderr.splitlines() if n.startswith("error")]
    assert "labels.png: cannot be written (No space" in line


def test_an_empty_folder_is_reported_after_another_has_failed(segment, monkeypatch):
    def listing(folder):
        if folder.name == "in":
            raise AhnsegError("in: cannot be listed")
        return []

    Path("empty").mkdir()
    monkeypatch.setattr(inputs.listing, "image_files", listing)
    assert "empty: holds no images" in segment("in", "empty", status=1).stderr


def test_shared_stages_go_only_with_their_last_user(tmp_path):
    with sharing(tmp_path / "stages", remove_after=True):
        with sharing(tmp_path / "stages", remove_after=True):
            (tmp_path / "stages/.in-use-by-a-killed-run").touch()
        assert (tmp_path / "stages").exists()
    assert not (tmp_path / "stages").exists()


@pytest.mark.parametrize("content", ["{}", "[]", '{"runs": {"icm": {"energy": null}}}'])
def test_a_damaged_run_file_is_computed_again(run, content):
    save_network(random_network(0), "n.npz")
    first = json.loads(run("compare", "n.npz", "--methods", "icm", "--json").stdout)
    next(Path("comparison/runs").iterdir()).write_text(content)
    again = json.loads(run("compare", "n.npz", "--methods", "icm", "--json").stdout)
    assert again["converged"] == first["converged"] == 1


@pytest.mark.skipif(not shutil.which("sh"), reason="needs a shell")
def test_closed_standard_streams_do_no_harm(segment, street_model):
    command = [sys.executable, "-m", "ahnseg", "segment", "in/a.png", "--model", street_model]
    subprocess.run(["sh", "-c", '"$@" >&- 2>&- <&-', "sh", *command], check=True)
    assert Path("a.labels.png").exists()


def test_a_partner_that_no_photo_of_a_folder_takes_is_named(run, tmp_path):
    write_streets(tmp_path, range(2))
    (tmp_path / "images/s1.png").unlink()
    assert "masks/s1.png: belongs to no image" in run("segment", "images", "--labels=masks").stderr
    assert "s1.png" not in run("segment", "images/s0.png", "--labels=masks").stderr
