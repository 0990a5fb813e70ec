import json
import re
from pathlib import Path

import pytest
from manual.following import figures, follow
from manual.pages import ROOT, code_blocks, prose

import ahnseg
from ahnseg.runtime.folders import cache_folder

pytestmark = pytest.mark.slow

TUTORIAL = ROOT / "docs/tutorial.md"


def as_advised_offline(line):
    return line + " --features textons" * line.startswith(("ahnseg paint", "ahnseg train"))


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
    ((printed, shown),) = follow(TUTORIAL, str if online else as_advised_offline)
    assert not online or figures(printed) == pytest.approx(figures(shown), abs=5)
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
