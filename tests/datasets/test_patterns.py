"""--images and --masks, and the messages that suggest them."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
from PIL import Image
from scenes import street

import ahnseg


def write_files(root, photo, mask, keys=("1", "2", "10")):
    """In the two names, {} stands for each key. The key's place in `keys` is its street's seed."""
    for seed, key in enumerate(keys):
        for name, pixels in zip((photo, mask), street(seed), strict=True):
            path = root / name.replace("{}", key)
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(path)


def assert_rightly_paired(dataset, count=3):
    truths = [street(seed) for seed in range(count)]
    assert len({sample.name for sample in dataset.samples}) == count
    for sample in dataset.samples:
        photo, labels = sample.load(dataset.classes)
        (truth,) = (own for picture, own in truths if np.array_equal(picture, photo))
        np.testing.assert_array_equal(labels, truth)


def suggestions(message):
    return [shlex.split(line) for line in re.findall(r"--images \S+ --masks \S+", message)]


@pytest.mark.parametrize(
    ("photo", "mask", "images", "masks"),
    [
        ("a/{}_photo.tif", "b/{}_gt.gif", "a/*_photo.tif", "b/*_gt.gif"),
        ("a/{}.tif", "b/{}.png", "a", "b"),
        ("a/{}.tif", "b/{}.png", "a/*", "b/*.*"),
        ("a/{}.tif", "b/m{}.png", "a", "b/m*.png"),
        ("a/{}.png", "a/{}-truth.png", "a/*.png", "a/*-truth.png"),
        ("t{}/rgb/x.png", "t{}/gt/x.png", "t*/rgb", "t*/gt"),
        ("t{}/rgb.png", "t{}/gt.png", "*/rgb.png", "*/gt.png"),
        ("a/x/y{}/{}.png", "b/x/y{}/{}.png", "a/**/*.png", "b/**/*.png"),
        ("a [1]/{}.png", "b [1]/{}.png", "a [1]", "b [1]"),
    ],
)
def test_files_are_paired_by_their_wildcards(tmp_path, photo, mask, images, masks):
    write_files(tmp_path, photo, mask)
    dataset = ahnseg.open_dataset("folder", images=tmp_path / images, masks=tmp_path / masks)
    assert_rightly_paired(dataset)


@pytest.mark.parametrize("ending", ["", "/*.png"])
def test_a_wildcard_that_matches_a_split_keeps_it(run, tmp_path, ending):
    write_files(tmp_path, "{}/rgb/a.png", "{}/truth/a.png", keys=("train", "validate", "test"))
    (tmp_path / "classes.csv").write_text("name\nsky\nroad\nhouse\npole")
    flags = "--images", f"*/rgb{ending}", "--masks", f"*/truth{ending}", "--json"
    report = json.loads(run("data", "check", *flags).stdout)
    assert (report["splits_are_drawn"], report["classes"][0]["name"]) == (False, "sky")
    assert report["splits"] == {"train": 1, "val": 1, "test": 1}


def test_what_does_not_pair_is_named(run, tmp_path):
    write_files(tmp_path, "a/{}.png", "b/{}.png")
    (tmp_path / "b/2.png").rename(tmp_path / "b/3.png")
    said = run("data", "check", "--images=a/*.png", "--masks=b/*.png", status=1).stderr
    assert "a/2.png" in said and "b/3.png" in said
    assert "--masks" in run("train", "--images=a", "--masks=c/*.png", status=1).stderr
    assert "wildcard" in run("train", "--images=a/*.png", "--masks=b/?*.png", status=2).stderr
    assert "--masks" in run("train", "--images=a", status=2).stderr


@pytest.mark.parametrize("ending", ["", "/*.png"])
@pytest.mark.parametrize(("gone", "lonely"), [("t2/gt", "t2/rgb"), ("t2/rgb", "t2/gt")])
def test_a_folder_with_no_partner_is_named(run, tmp_path, ending, gone, lonely):
    write_files(tmp_path, "t{}/rgb/x.png", "t{}/gt/x.png")
    shutil.rmtree(tmp_path / gone)
    flags = f"--images=t*/rgb{ending}", f"--masks=t*/gt{ending}"
    assert f"{lonely}/x.png" in run("data", "check", *flags, status=1).stderr


@pytest.mark.parametrize("ending", ["", "/*.png"])
def test_a_test_split_with_no_masks_is_left_out_with_a_warning(run, tmp_path, ending):
    write_files(tmp_path, "{}/rgb/a.png", "{}/gt/a.png", keys=("train", "val", "test"))
    shutil.rmtree(tmp_path / "test/gt")
    said = run("data", "check", f"--images=*/rgb{ending}", f"--masks=*/gt{ending}").stderr
    assert "test/rgb/a.png: has no mask and is left out" in said


@pytest.mark.parametrize(
    ("photo", "mask"),
    [
        ("raw/{}.tif", "truth/{}.png"),
        ("raw/{}_training.tif", "1st_manual/{}_manual1.gif"),
        ("Tile{}/rgb/part_001.png", "Tile{}/drawn/part_001.png"),
        ("case{}/scan.png", "case{}/outline.png"),
        ("images/img_{}.png", "masks/seg_{}.png"),
        ("all/{}.png", "all/{}-drawn.png"),
    ],
)
def test_an_unknown_layout_gets_flags_that_work(run, tmp_path, photo, mask):
    write_files(tmp_path / "data", photo, mask)
    (flags,) = suggestions(run("train", "--root=data", status=1).stderr)
    assert_rightly_paired(ahnseg.open_dataset("folder", images=flags[1], masks=flags[3]))


@pytest.mark.parametrize(("first", "status"), [("annotations", 1), ("masks", 0)])
def test_each_folder_that_could_be_the_masks_gets_its_flags(run, tmp_path, first, status):
    for folder in (first, "labels"):
        write_files(tmp_path / "data", "images/{}.png", folder + "/{}.png")
    said = run("data", "check", "data", status=status).stderr
    expected = {f"data/{folder}/*.png" for folder in (first, "labels")}
    assert {flags[3] for flags in suggestions(said)} == expected
