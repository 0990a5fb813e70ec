import json
import os
import re
import shlex
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from manual.pages import ROOT, code_blocks, prose

import ahnseg
from ahnseg.runtime.places import cache_folder

TUTORIAL = ROOT / "docs/tutorial.md"


def start(line):
    program, *arguments = shlex.split(line)
    assert program == "ahnseg"
    return subprocess.Popen(
        [sys.executable, "-m", "ahnseg", *arguments],
        stdout=subprocess.PIPE,
        text=True,
        # A shell that runs the tests in the background makes them ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def open_page(address):
    assert address.startswith("http://127.0.0.1:")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(address, timeout=120) as page:
        assert b"Accept" in page.read()


def run_line(line):
    """What it printed. The painting page is left with Ctrl-C, as the tutorial says."""
    if line.startswith("cd "):
        os.chdir(line.removeprefix("cd "))
        return ""
    with start(line) as process:
        if line.startswith("ahnseg paint"):
            try:
                open_page(process.stdout.readline().split()[-1])
            finally:
                process.send_signal(signal.SIGINT)
        printed = process.stdout.read()
    assert process.returncode == 0, line
    return printed


def figures(table):
    return np.array(re.findall(r"\d+\.\d\b", table), float)


@pytest.mark.parametrize("online", [True, False], ids=["online", "offline"])
def test_the_tutorial_works_as_written(online, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BROWSER", "true")  # a program that opens nothing
    if not online:
        (tmp_path / "cache/ahnseg").mkdir(parents=True)
        kernels = cache_folder() / "kernels"  # shared, as compiling again would only take time
        kernels.mkdir(parents=True, exist_ok=True)
        (tmp_path / "cache/ahnseg/kernels").symlink_to(kernels)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    for language, text in code_blocks(TUTORIAL):
        if language == "sh":
            printed = [run_line(line) for line in text.splitlines()][-1]
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True)
        elif online:
            assert figures(printed) == pytest.approx(figures(text), abs=5)
    named = re.findall(r"`(results/[\w.-]+|[\w-]+/)`", prose(TUTORIAL))
    assert len(named) > 8 and [name for name in named if not Path(name).exists()] == []
    report = json.loads(Path("results/new-1.report.json").read_text())
    assert (report["model"]["backbone"] is not None) == online
    assert set(report["class_shares"]) == {"brick", "grass", "gravel"}
    assert len(ahnseg.open_dataset("folder", "results/ahnseg-coco.json").samples) == 6


def test_the_examples_strokes_are_right_and_it_overwrites_nothing(run, tmp_path):
    run("data", "example", "example")
    painted = ahnseg.open_dataset("folder", "example/my-data")
    assert len(painted.samples) == 3
    for sample in painted.samples:
        photo, strokes = sample.load(painted.classes)
        brick, grass, gravel = (photo[strokes == label].std() for label in range(3))
        assert 0 < brick < min(grass, gravel)  # brick is the smooth one
    (tmp_path / "example/my-data/paint.json").write_text("my work")
    assert "give a new name" in run("data", "example", "example", status=1).stderr
    assert (tmp_path / "example/my-data/paint.json").read_text() == "my work"


def test_the_diagrams_network_has_the_energy_that_it_shows():
    ((_, program),) = code_blocks(ROOT / "docs/idea.md")
    names = {}
    exec(program, names)
    diagram = (ROOT / "docs/images/idea.svg").read_text()
    assert f"(free regions) = {names['solution'].energy:g}<" in diagram
    # Without its region, the third pixel stays wrong.
    assert ahnseg.solve(names["pixels"], "exact").labels[2] == 1
