import json
from pathlib import Path

import pytest
from commands import commands
from PIL import Image
from scenes import street, strokes_on

import ahnseg

LAYOUTS = {
    "splits outside": ("train/images", "test/images", "test/masks"),
    "splits inside": ("images/train", "images/test", "masks/test"),
    "bare training folder": ("train", "test/images", "test/masks"),
}


@pytest.mark.parametrize("folders", LAYOUTS.values(), ids=LAYOUTS)
def test_strokes_train_and_the_test_splits_masks_score(run, folders):
    train, test, masks = folders
    files = {f"{test}/s2.png": street(2)[0], f"{masks}/s2.png": street(2)[1]}
    for seed in (0, 1):
        photo, labels = street(seed)
        files |= {f"{train}/s{seed}.png": photo, f"scribbles/s{seed}.png": strokes_on(labels)}
    for name, pixels in files.items():
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(Path("data", name))
    assert "pass their brush strokes as --scribbles" in run("train", "--root=data", status=1).stderr
    report = json.loads(run("data", "check", "data", "--scribbles=data/scribbles", "--json").stdout)
    assert (report["splits"]["train"], len(report["classes"])) == (2, 4)
    scored = ahnseg.open_dataset("folder", "data").split("test")
    assert [sample.image.path.name for sample in scored] == ["s2.png"]


def test_data_check_takes_every_flag_by_which_train_finds_its_data(run, streets):
    wanted = commands()["train",].sections["The labelled images"].split()
    assert set(wanted) <= {
        flag for each in commands()["data", "check"].params for flag in each.opts
    }
    assert "learns from 10 images" in run("data", "check", streets, "--no-hold-out").stdout
    both = run("data", "check", streets, "--both-masks", "--masks", streets / "val/masks")
    assert "s0.png: no such file" in both.stderr
