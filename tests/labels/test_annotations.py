import base64
import io
import json
import os
import random
from pathlib import Path

import numpy as np
import pytest
from annotation_files import (
    SHAPE,
    SQUARE,
    coco,
    labelme,
    named_labels,
    write_json,
    write_photo,
    write_yolo,
)
from PIL import Image, ImageDraw
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from scenes import street

import ahnseg
from ahnseg import AhnsegError
from ahnseg.datasets import polygons as polygon_sets


def read(root, document, name="a.json", **options):
    write_photo(root / "a.png")
    write_json(root / name, document)
    return ahnseg.open_dataset("folder", root, **options)


def base64_png(array):
    buffer = io.BytesIO()
    Image.fromarray(array).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("seed", range(30))
def test_coco_masks_equal_pycocotools(tmp_path, seed):
    draw = np.random.default_rng(seed)
    polygons = [draw.uniform(-8, 80, 2 * draw.integers(3, 9)).tolist() for _ in range(seed % 2 + 1)]
    expected = coco_mask.decode(coco_mask.merge(coco_mask.frPyObjects(polygons, *SHAPE)))
    text = coco_mask.encode(np.asfortranarray(expected))["counts"].decode()
    flat = np.concatenate([[0], expected.T.ravel(), [2]])
    lengths = np.diff(np.flatnonzero(np.diff(flat)), prepend=0).tolist()
    for given in (polygons, *({"size": SHAPE, "counts": counts} for counts in (text, lengths))):
        labels = named_labels(read(tmp_path, coco([(7, given)])))
        np.testing.assert_array_equal(labels == "door", expected)


def test_smaller_coco_shapes_lie_on_top_and_the_rest_is_background(tmp_path):
    categories = {0: "wall", 1: "unused", 3: "wall", 9: "door"}
    document = coco([(9, [SQUARE]), (3, [0, 0, 10, 0, 10, 10, 0, 10])], categories=categories)
    dataset = read(tmp_path, document)
    assert dataset.classes.names == ("background", "wall", "door")
    assert np.bincount(dataset.samples[0].load(dataset.classes)[1].ravel()).tolist() == [
        3788,
        84,
        16,
    ]
    dataset = read(tmp_path, document, ignore_uncovered=True)
    assert dataset.classes.names == ("wall", "door")
    assert np.count_nonzero(named_labels(dataset) == "-") == 3788


def test_cocos_own_layout_gives_splits_and_draws_only_on_demand(tmp_path, monkeypatch):
    for split, category in (("train2017", 0), ("val2017", 7)):
        write_photo(tmp_path / split / "a.png")
        write_json(tmp_path / f"annotations/instances_{split}.json", coco([(category, [SQUARE])]))
        write_json(tmp_path / f"annotations/captions_{split}.json", coco([]))
    drawn, draw = [], polygon_sets.draw_shapes
    monkeypatch.setattr(polygon_sets, "draw_shapes", lambda *a: drawn.append(1) or draw(*a))
    dataset = ahnseg.open_dataset("folder", tmp_path)
    assert not drawn
    (sample,) = dataset.split("val")
    assert sample.image.path == tmp_path / "val2017/a.png"
    assert dataset.classes.names[sample.load(dataset.classes)[1][3, 3]] == "door"
    file = tmp_path / "annotations/instances_val2017.json"
    for place in ({"root": file}, {"images": tmp_path / "val2017", "masks": file}):
        assert ahnseg.open_dataset("folder", **place).samples[0].image == sample.image


def test_boxes_alone_are_called_that(tmp_path, caplog):
    with pytest.raises(AhnsegError, match=r"a\.json: the annotations are boxes alone"):
        read(tmp_path / "coco", coco([(0, []), (7, None)]))
    read(tmp_path / "some", coco([(0, []), (7, [SQUARE])]))
    assert "boxes with no outline are left out (1 in all)" in caplog.text
    write_yolo(tmp_path / "yolo", "train: train/images\nnames: [a]", "0 0.5 0.5 0.2 0.2")
    with pytest.raises(AhnsegError, match="boxes alone"):
        ahnseg.open_dataset("folder", tmp_path / "yolo")


def test_labelme_shapes_are_drawn_by_pillow_in_order(tmp_path):
    patch = np.eye(3, dtype=np.uint8) * 255
    shapes = [
        ("b", "rectangle", [[70, 50], [1, 30]]),
        ("a", None, [[-5.5, 2.2], [30.7, 8.1], [12.4, 44.9]]),
        ("_background_", "circle", [[50, 40], [53, 44]]),
        ("a", "linestrip", [[40, 8], [60, 8], [64, 22]]),
        ("__ignore__", "point", [[30, 40]]),
        ("b", "mask", [[34, 20], [36, 22]], base64_png(patch)),
    ]
    expected = Image.new("L", SHAPE[::-1])
    pen = ImageDraw.Draw(expected)
    pen.rectangle([1, 30, 70, 50], 2)
    pen.polygon([(-5.5, 2.2), (30.7, 8.1), (12.4, 44.9)], 1, 1)
    pen.ellipse([45, 35, 55, 45], 0, 0)
    pen.line([(40, 8), (60, 8), (64, 22)], 1, 10)
    pen.ellipse([25, 35, 35, 45], 255, 255)
    expected.paste(2, (34, 20), Image.fromarray(patch))
    dataset = read(tmp_path, labelme(shapes))
    np.testing.assert_array_equal(dataset.samples[0].load(dataset.classes)[1], expected)


def test_labelme_numbers_classes_over_the_folder_and_finds_its_photos(tmp_path):
    write_photo(tmp_path / "photos/a.png")
    triangle = [[0, 0], [9, 0], [0, 9]]
    write_json(tmp_path / "json/a.json", labelme([("zebra", None, triangle)], "..\\photos\\a.png"))
    inside = {"imageData": base64_png(street(3)[0])}
    write_json(tmp_path / "json/b.json", labelme([("ant", None, triangle)], "gone.png") | inside)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    assert dataset.classes.names == ("background", "ant", "zebra")
    assert [named_labels(dataset, n)[1, 1] for n in (0, 1)] == ["zebra", "ant"]
    np.testing.assert_array_equal(dataset.samples[1].read_rgb(), street(3)[0])


@pytest.mark.parametrize("names", ["[no, other]", "{0: no, 1: other}"])
def test_yolo_with_stale_paths(tmp_path, names):
    paths = "path: /content/gone\ntrain: [../train/images]\nval: ../valid/images\ntest:\n"
    write_yolo(tmp_path, f"{paths}names: {names}\ndownload: touch {tmp_path / 'ran'}")
    dataset = ahnseg.open_dataset("folder", tmp_path)
    assert dataset.classes.names == ("background", "no")
    assert [len(dataset.split(name)) for name in ("train", "val", "test")] == [2, 2, 0]
    assert [np.count_nonzero(named_labels(dataset, n) == "no") for n in (0, 1)] == [36 * 27, 0]
    assert not (tmp_path / "ran").exists()


def test_every_command_takes_a_photo_with_no_label_file(run, tmp_path, street_model):
    rows = "0 0 0.6 1 0.6 1 1 0 1\n1 0 0 1 0 1 0.2 0 0.2\n"
    write_yolo(
        tmp_path / "data", "train: train/images\nval: valid/images\nnames: [road, sky]", rows
    )
    report = json.loads(run("data", "check", "data", "--json").stdout)
    assert (report["classes"][0]["images"], report["warnings"]) == (4, [])
    flags = "--root=data", f"--model={street_model}", "-j1", "--ignore-uncovered"
    assert "on 2 images" in run("evaluate", *flags).stdout
    assert "icm" in run("compare", *flags, "--methods=icm").stdout


def with_image(**changes):
    document = coco([(0, [SQUARE])])
    document["images"][0] |= changes
    return document


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (lambda: with_image(height=10**6, width=10**6), "limit of 1000 megapixels"),
        (lambda: with_image(height=55), "72×55 but a.png is 72×54"),
        (lambda: coco([(0, {"size": SHAPE, "counts": [5, 5]})]), "do not add up"),
        (lambda: coco([(0, {"size": SHAPE, "counts": "55"})]), "do not add up"),
        (lambda: coco([(0, [[1, 2] * 1_000_001])]), "limit of 1,000,000 vertices"),
        (lambda: coco([(0, [[0, 0, 9e6, 0, 0, 9e6]])]), "limit of 10,000,000 pixels"),
        (lambda: coco([(0, [[0, 0, 1e300, 0, 0, 5]])]), "within ±10,000,000"),
        (lambda: labelme([("a", None, [[1, 2]] * 1_000_001)]), "limit of 1,000,000 vertices"),
        (lambda: with_image(extra=json.loads("[" * 60 + "]" * 60)), "limit of 50 levels"),
    ],
)
def test_limits_are_stated(tmp_path, document, message):
    with pytest.raises(AhnsegError, match=rf"a\.json: .*{message}"):
        read(tmp_path, document())


@pytest.mark.parametrize("name", ["a.json", "data.yaml"])
def test_very_deep_nesting_is_refused(tmp_path, name):
    (tmp_path / name).write_text("[" * 100_000)
    with pytest.raises(AhnsegError, match="limit of 50 levels"):
        ahnseg.open_dataset("folder", tmp_path)


def test_a_path_is_only_opened_as_a_photo(tmp_path):
    (tmp_path / "notes.txt").write_text("private words")
    os.mkfifo(tmp_path / "pipe.png")
    for number, path in enumerate(("../notes.txt", "../pipe.png")):
        for name, document in enumerate((with_image(file_name=path), labelme([], path))):
            document.get("shapes", []).append({"label": "a", "points": [[0, 0], [5, 0], [0, 5]]})
            with pytest.raises(AhnsegError, match=r"not an image|which is not in") as caught:
                read(tmp_path / f"{number}{name}", document, "other.json")
            assert "private" not in str(caught.value)
    write_yolo(tmp_path / "yolo", f"train: {tmp_path}\nnames: [a]")
    with pytest.raises(AhnsegError, match="no folder inside"):
        ahnseg.open_dataset("folder", tmp_path / "yolo")


ODD_VALUES = (None, True, -1, 0, 2**70, 0.5, 1e308, float("nan"), "", "\0", "\ud800", "x" * 999)
ODD_VALUES += ([], [[]], [None], [[1, 2], [3]], [1, 2, 3], {}, {"size": [1], "counts": 1})


def mutated(value, draw):
    """A copy in which one entry, at any depth, is replaced or gone."""
    if not value or not isinstance(value, dict | list) or draw.random() < 0.1:
        return draw.choice(ODD_VALUES)
    copy = value.copy()
    key = draw.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if draw.random() < 0.1:
        del copy[key]
    else:
        copy[key] = mutated(copy[key], draw)
    return copy


def damaged(text, draw):
    start = draw.randrange(len(text))
    return (
        text[:start] + draw.choice(["", *'[]{}":,&*!-\n\0e9']) + text[start + draw.randrange(4) :]
    )


def outcome(root):
    """Anything other than success or our own error fails the test."""
    try:
        dataset = ahnseg.open_dataset("folder", root)
        for sample in dataset.samples:
            assert sample.load(dataset.classes)[1].shape == SHAPE
    except AhnsegError as error:
        assert str(root) in str(error)
        return "refused"
    return "read"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coco", "labelme", "yaml", "rows"])
def test_mutated_files_are_read_or_refused(tmp_path, kind):
    runs = [{"size": list(SHAPE), "counts": counts} for counts in ([8, 3880], "8Xi3")]
    figures = [("a", "circle", [[9, 9], [12, 9]]), ("b", None, [[0, 0], [9, 0], [0, 9]])]
    figures.append(("a", "mask", [[1, 1], [2, 2]], base64_png(np.eye(2, dtype=np.uint8))))
    originals = {
        "coco": ("a.json", coco([(0, [SQUARE]), (7, runs[0]), (7, runs[1])])),
        "labelme": ("a.json", labelme(figures) | {"imageData": None}),
        "yaml": ("data.yaml", {"path": "x", "train": ["train/images"], "names": {"0": "a"}}),
        "rows": ("train/labels/a.txt", [0, 0.1, 0.1, 0.9, 0.1, 0.5, 0.9]),
    }
    (name, original), draw, outcomes = originals[kind], random.Random(0), set()
    write_photo(tmp_path / "a.png")
    if kind in ("yaml", "rows"):
        write_yolo(tmp_path, json.dumps(originals["yaml"][1]))
    for trial in range(300):
        text = json.dumps(mutated(original, draw) if trial % 3 else original)
        text = text.strip("[]").replace(",", "") if kind == "rows" else text
        (tmp_path / name).write_text(damaged(text, draw) if trial and not trial % 3 else text)
        outcomes.add(outcome(tmp_path))
        assert trial or outcomes == {"read"}
    assert outcomes == {"read", "refused"}


@pytest.fixture
def exports():
    if not (root := os.environ.get("AHNSEG_EXPORTS_ROOT")):
        pytest.skip("set AHNSEG_EXPORTS_ROOT to run the tests on real exports")
    return Path(root)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_real_coco_export_equals_pycocotools_outside_overlaps(exports):
    dataset = ahnseg.open_dataset("folder", exports / "facades")
    library = COCO(exports / "facades/train/_annotations.coco.json")
    numbers = {sample.image.path.name: n for n, sample in enumerate(dataset.samples)}
    assert len(numbers) == len(library.imgs) == 21
    for image in list(library.imgs.values())[::4]:
        expected, covers = np.zeros((2, image["height"], image["width"]), np.uint8)
        for annotation in library.imgToAnns[image["id"]]:
            inside = library.annToMask(annotation) > 0
            name = library.cats[annotation["category_id"]]["name"]
            expected[inside] = dataset.classes.names.index(name)
            covers += inside
        labels = dataset.samples[numbers[image["file_name"]]].load(dataset.classes)[1]
        np.testing.assert_array_equal(labels[covers < 2], expected[covers < 2])


def test_a_real_yolo_export(exports):
    dataset = ahnseg.open_dataset("folder", exports / "potholes")
    assert dataset.classes.names == ("background", "Pothole")
    assert [len(dataset.split(name)) for name in ("train", "val")] == [18, 12]
