import json
from pathlib import Path

import numpy as np
import pytest
from labels.forms import paletted
from PIL import Image
from scenes import COLOURS, NAMES, street, write_streets

from ahnseg import AhnsegError, open_dataset

SPLITS = {"train": (0, 1, 2), "val": (3,), "test": (4,)}
LINES = list(zip(NAMES, COLOURS.tolist(), strict=True))
CVAT = "# label:color_rgb:parts:actions\n" + "".join(
    f"{n}:{r},{g},{b}::\n" for n, (r, g, b) in LINES
)
LISTS = {
    f"ImageSets/Segmentation/{s}.txt": "".join(f"s{n}\n" for n in own) for s, own in SPLITS.items()
}
ROBOFLOW = "Pixel Value, Class\n" + "\n".join(f"{n}, {name}" for n, name in enumerate(NAMES))
ADE = "Idx\tRatio\tTrain\tVal\tName\n" + "".join(
    f"{n}\t0.1\t9\t2\t{x}\n" for n, x in enumerate(NAMES, 1)
)
TABLE = {"classes.csv": "\n".join(["name", *NAMES])}
LONG = {"train": "training", "val": "validation", "test": "testing"}


def write(root, photo, mask, form=lambda truth: truth, texts=TABLE):
    for split, seeds in SPLITS.items():
        for seed in seeds:
            for pattern, pixels in zip(
                (photo, mask), (street(seed)[0], form(street(seed)[1])), strict=True
            ):
                path = root / pattern.format(n=f"s{seed}", split=split, long=LONG[split])
                path.parent.mkdir(parents=True, exist_ok=True)
                (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path)
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


EXPORTS = {
    "Pascal VOC": (
        "JPEGImages/{n}.jpg",
        "SegmentationClass/{n}.png",
        COLOURS.__getitem__,
        {"labelmap.txt": CVAT, **LISTS},
    ),
    "Pascal VOC, by labelme": (
        "out/JPEGImages/{n}.jpg",
        "out/SegmentationClassPNG/{n}.png",
        lambda t: paletted(t, COLOURS),
        {"out/class_names.txt": "\n".join(["__ignore__", *NAMES])}
        | {f"out/{k}": v for k, v in LISTS.items()},
    ),
    "Roboflow": (
        "{split}/{n}_png.rf.9f.jpg",
        "{split}/{n}_png.rf.9f_mask.png",
        np.uint8,
        {f"{split}/_classes.csv": ROBOFLOW for split in SPLITS},
    ),
    "ADE20K": (
        "images/{long}/{n}.jpg",
        "annotations/{long}/{n}.png",
        lambda t: t + 1,
        {"objectInfo150.txt": ADE},
    ),
    "CamVid": (
        "{split}/{n}.png",
        "{split}_labels/{n}_L.png",
        COLOURS.__getitem__,
        {
            "class_dict.csv": "name,r,g,b\nVoid,0,0,0\n"
            + "".join(f"{n},{r},{g},{b}\n" for n, (r, g, b) in LINES)
        },
    ),
    "CamVid, as published": (
        "701_StillsRaw_full/{n}.png",
        "LabeledApproved_full/{n}_L.png",
        COLOURS.__getitem__,
        {"label_colors.txt": "".join(f"{r} {g} {b}\t{n}\n" for n, (r, g, b) in LINES)}
        | {Path(k).name: v for k, v in LISTS.items()},
    ),
    "images and masks": ("{long}/images/{n}.png", "{long}/masks/{n}_mask.gif"),
    "splits inside": ("images/{split}/town/{n}.png", "masks/{split}/town/{n}_gt.png"),
}


def summary(dataset):
    names = np.array([*dataset.classes.names, *["void"] * 256])
    return {
        split: [names[sample.load(dataset.classes)[1]].tolist() for sample in samples]
        for split, samples in dataset.splits.items()
    }


def expected(names=NAMES):
    return {s: [np.array(names)[street(n)[1]].tolist() for n in own] for s, own in SPLITS.items()}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_are_read_as_they_are(tmp_path, export, caplog):
    write(tmp_path, *EXPORTS[export])
    caplog.set_level("INFO")
    assert summary(open_dataset("folder", tmp_path)) == expected()
    assert f"Layout: {export.split(',')[0]}" in caplog.text
    assert "WARNING" not in caplog.text


def test_cityscapes_takes_its_label_ids_and_knows_their_names(tmp_path):
    photo, stem = "leftImg8bit/{split}/ulm/{n}_leftImg8bit.png", "gtFine/{split}/ulm/{n}_gtFine_"
    write(tmp_path, photo, stem + "labelIds.png", np.uint8([23, 7, 4, 17]).__getitem__, {})
    write(tmp_path, photo, stem + "color.png", COLOURS.__getitem__, {})
    write(tmp_path, photo, stem + "instanceIds.png", np.uint16, {})
    dataset = open_dataset("folder", tmp_path)
    assert summary(dataset) == expected(["sky", "road", "void", "pole"])
    assert len(dataset.classes) == 19


def test_suffixes_that_may_name_classes_are_refused(tmp_path):
    write(tmp_path, "images/{n}.png", "masks/{n}_cat.png")
    (tmp_path / "masks/s1_cat.png").rename(tmp_path / "masks/s1_dog.png")
    with pytest.raises(AhnsegError, match=r"s1_dog\.png: its name ends in '_dog'"):
        open_dataset("folder", tmp_path)


def test_folders_and_lists_that_are_not_read_are_named(tmp_path, caplog):
    for folder in ("train", "holdout", "train/extra"):
        write_streets(tmp_path / folder, range(3))
    write_streets(tmp_path / "train/images/old", [4])
    (tmp_path / "labelmap.txt").write_text(CVAT)
    assert len(open_dataset("folder", tmp_path).samples) == 3
    assert all(name in caplog.text for name in ("holdout/", "train/extra/", "old", "labelmap.txt"))


def test_a_listed_image_that_is_missing_is_a_problem(tmp_path):
    write(tmp_path, *EXPORTS["Pascal VOC"])
    (tmp_path / "SegmentationClass/s1.png").unlink()
    with pytest.raises(AhnsegError, match=r"train\.txt: line 2 names 's1'"):
        open_dataset("folder", tmp_path)


def test_data_check_shows_the_reading_and_every_problem(run):
    write(Path("d"), *EXPORTS["ADE20K"])
    report = json.loads(run("data", "check", "d", "--json").stdout)
    assert (report["layout"], report["splits"]) == ("ADE20K", {"train": 3, "val": 1, "test": 1})
    road = report["classes"][1]
    assert (road["name"], road["values"], road["images"]) == ("road", ["2"], 5)
    assert road["share"] == pytest.approx(np.mean([street(n)[1] == 1 for n in range(5)]))
    assert Image.open("data-check.png").width > 1200
    Path("d/annotations/training/s0.png").write_text("x")
    Path("d/images/testing/s4.jpg").unlink()
    result = run("data", "check", "--dataset", "folder", "--root", "d", status=1)
    assert "road" in result.stdout
    assert result.stderr.count("error: ") == 2


@pytest.mark.slow
def test_train_prints_the_same_table_first(run):
    write_streets(Path("d/train"), range(2))
    table = run("data", "check", "d").stdout.splitlines()[2:-1]
    printed = run("train", "--root", "d", "--quick", "-j", "1").stdout.splitlines()
    assert printed[: len(table)] == table
