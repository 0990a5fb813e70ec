import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from brute_force import energies, random_network
from PIL import Image
from scenes import COLOURS, fields, read_labels, street, write_photos

from ahnseg import METHODS, load_network, save_network
from ahnseg.errors import quote_for_shell


def test_segment_writes_what_was_asked_for(run, tmp_path, street_model):
    write_photos(tmp_path, ["a b é.PNG"])
    extras = "--overlay", "--explain", "--save-network", "--certify"
    assert "sky" in run("segment", "a b é.PNG", "--model", street_model, *extras).stdout
    assert (read_labels("a b é.labels.png") == street(100)[1]).mean() > 0.95
    assert Image.open("a b é.labels.png").getpalette()[:12] == COLOURS.ravel().tolist()
    assert Image.open("a b é.overlay.png").width > 72
    assert Image.open("a b é.explain.png").width > 1000
    report = json.loads(Path("a b é.report.json").read_text())
    assert report["gap"] == pytest.approx(report["energy"] - report["lower_bound"], abs=1e-6)
    solved = json.loads(run("solve", "a b é.network.npz", "--json").stdout)
    assert solved["energy"] == report["energy"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs_from_segment_and_solve(run, tmp_path, street_model, method):
    write_photos(tmp_path, ["a.png"])
    run("segment", "a.png", "--model", street_model, "--method", method, "--maxflow", "bk")
    assert json.loads(Path("a.report.json").read_text())["method"] == method
    save_network(random_network(0), "n.npz")
    report = json.loads(run("solve", "n.npz", "--method", method, "--json").stdout)
    assert report["energy"] == energies(load_network("n.npz"), np.load("n.solution.npz")["labels"])


def test_solve_goes_on_after_a_bad_file_and_keeps_names_apart(run):
    for folder in "ab":
        save_network(random_network(1), f"{folder}/n.npz")
    result = run("solve", "a/n.npz", "missing.npz", "b/n.npz", "-o", "out", status=1)
    assert len(list(Path("out").iterdir())) == 2
    assert "only an upper bound" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["missing.png"], 1, "missing.png: no such file"),
        (["cut.png"], 1, "cut.png: the image is truncated"),
        (["cut.jpg"], 1, "cut.jpg: the image is truncated"),
        (["text.png"], 1, "text.png: not an image"),
        (["empty"], 1, "empty: holds no images"),
        (["a.png", "--model", "cut.npz"], 1, "cut.npz: damaged"),
        (["a.png", "--model", "edited.npz"], 1, "edited.npz: the model is damaged"),
        (["a.png", "--model", "newer.npz"], 1, "upgrade ahnseg"),
        (["a.png", "--model", "a.png"], 1, "a.png: not a NumPy file"),
        (["a.png", "--config", "typo.toml"], 2, "typo.toml: unknown key 'strcture'"),
        (["a.png", "--config", "fastest"], 2, "the presets are fast,"),
        (["a.png", "-o", "text.png"], 1, "text.png: cannot be written"),
        (["a.png", "--unaries", "missing.npy"], 1, "missing.npy: no such file"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, street_model, arguments, status, message):
    write_photos(tmp_path, ["a.png", "a.jpg"])
    for source in (tmp_path / "a.png", tmp_path / "a.jpg", street_model):
        Path("cut").with_suffix(source.suffix).write_bytes(source.read_bytes()[:1000])
    arrays = dict(np.load(street_model))
    np.savez("edited.npz", **(arrays | {"learned.stack.blend.bias": np.zeros(2)}))
    np.savez("newer.npz", **(arrays | {"format_version": 99}))
    Path("text.png").write_text("hello")
    Path("typo.toml").write_text('strcture = "full"')
    Path("empty").mkdir()
    (line,) = run("segment", *arguments, status=status).stderr.splitlines()
    assert message in line
    assert not list(tmp_path.glob("*.labels.png"))


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "ahnseg", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_slow_libraries_load_only_when_needed(tmp_path):
    write_photos(tmp_path, ["a.png"])
    assert imported_by("--help") & {"click", "numpy", "numba"} == {"click"}
    loaded = imported_by("segment", tmp_path / "a.png", "-o", tmp_path)
    assert loaded & {"numba", "sklearn", "matplotlib"} == {"numba"}


def test_the_remedy_for_six_bands_works(run):
    np.save("six.npy", fields(0)[0])
    command = "segment", "six.npy", "--features=textons", "--config=unaries"
    assert "with --bands" in run(*command, status=1).stderr
    run(*command, "--bands=3,2,1")
    assert read_labels("six.labels.png").shape == fields(0)[1].shape


def test_a_pattern_that_the_shell_left_alone_is_expanded(run):
    for name in ("a", "b"):
        np.save(name, np.eye(8, dtype=np.uint8))
    assert run("measure", "*.npy").stdout.count("class 1") == 3  # two tables and a summary


@pytest.mark.parametrize(
    ("word", "quoted"), [("a b/*.tif", '"a b/*.tif"'), ("C:\\data\\a.tif", "C:\\data\\a.tif")]
)
def test_suggested_commands_have_windows_own_quotes(monkeypatch, word, quoted):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        found = quote_for_shell(word)
    assert found == quoted
