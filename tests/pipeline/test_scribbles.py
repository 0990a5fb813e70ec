"""Segmenting from brush strokes, and correcting a result with them."""

import json
from pathlib import Path

import numpy as np
import pytest
from particles import iou
from PIL import Image
from scenes import COLOURS, cells, crack, read_labels, street, strokes_on

import ahnseg

PHOTO, TRUTH = street(3, 108, 144)
STROKES = strokes_on(TRUTH)
PAINTED = STROKES != 255
FILTERS = ("--features", "textons")


def save(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def as_layer(strokes):
    return np.dstack([COLOURS[strokes % 255], np.uint8(255) * (strokes != 255)])


def test_a_scene_is_filled_in_with_the_values_of_its_strokes():
    strokes = np.where(PAINTED, 10 + 20 * TRUTH, 0).astype(np.uint8)
    labels = ahnseg.segment_scribbles(PHOTO, strokes).labels
    assert np.array_equal(labels[PAINTED], strokes[PAINTED])
    assert np.mean(labels == 10 + 20 * TRUTH) > 0.95


@pytest.mark.parametrize("scene", [cells(0), crack(0, depth=50)], ids=["cells", "crack"])
def test_things_that_no_stroke_touches_are_found(scene):
    photo, truth = scene
    strokes = strokes_on(truth)
    found = ahnseg.segment_scribbles(photo, strokes).labels == 1
    assert np.mean(strokes[truth == 1] == 1) < 0.2
    assert found[truth == 1].mean() > 0.85
    assert iou(found, truth == 1) > 0.5


@pytest.mark.parametrize(
    "method",
    ["range-expansion", "range-swap", "alpha-expansion", "alpha-beta-swap", "trws", "bp", "icm",
     "exact"],
)  # fmt: skip
def test_every_method_keeps_a_painted_pixel_against_all_evidence(method):
    photo, truth = street(3)
    strokes = strokes_on(truth)
    strokes[2, 2] = 1
    config = ahnseg.Config(method=method, features="textons", max_iterations=20)
    labels = ahnseg.segment_scribbles(photo, strokes, config=config).labels
    assert np.array_equal(labels[strokes != 255], strokes[strokes != 255])
    assert np.mean(labels == truth) > 0.85


def test_the_command_keeps_the_colours_and_says_what_was_unpainted(run):
    save("a.png", PHOTO)
    save("strokes.png", as_layer(STROKES))
    result = run("segment", "a.png", "--scribbles", "strokes.png", *FILTERS)
    assert "unpainted is transparent" in result.output
    shown = np.asarray(Image.open("a.labels.png").convert("RGB"))
    assert np.mean((shown == COLOURS[TRUTH]).all(axis=2)) > 0.9
    report = json.loads(Path("a.report.json").read_text())
    assert report["scribbles"]["pixels"]["#464646"] == np.count_nonzero(STROKES == 2)


@pytest.mark.slow
def test_folders_are_paired_by_name_and_new_strokes_redo_a_result(run):
    for name, ending in (("a", ""), ("b", "_strokes")):
        save(f"photos/{name}.png", PHOTO)
        save(f"strokes/{name}{ending}.png", STROKES)
    command = "segment", "photos", "--scribbles", "strokes", "-o", "out", "-j", 1, *FILTERS
    run(*command)
    untouched = Path("out/a.labels.png").stat().st_mtime_ns
    save("strokes/b_strokes.png", np.where(PAINTED, 3 - TRUTH, 255).astype(np.uint8))
    run(*command)
    assert Path("out/a.labels.png").stat().st_mtime_ns == untouched
    assert np.mean(read_labels("out/a.labels.png") == TRUTH) > 0.9
    assert np.mean(read_labels("out/b.labels.png") == 3 - TRUTH) > 0.9


@pytest.mark.parametrize(
    ("strokes", "cause"),
    [
        (np.where(STROKES == 1, 1, 0).astype(np.uint8), "has strokes of only one class"),
        (np.zeros_like(STROKES), "has no strokes"),
        (PHOTO, "has no strokes"),
        (STROKES[:, :60], "proportions"),
    ],
)
def test_unusable_strokes_get_one_message(run, strokes, cause):
    save("a.png", PHOTO)
    save("strokes.png", strokes)
    result = run("segment", "a.png", "--scribbles", "strokes.png", *FILTERS, status=1)
    assert "strokes.png" in result.stderr
    assert cause in result.stderr
    assert not Path("a.labels.png").exists()


def test_a_correction_spreads_over_the_wrong_region_and_no_further():
    wrong = np.where(TRUTH == 2, 0, TRUTH)
    strokes = np.where(STROKES == 2, 2, 255).astype(np.uint8)
    labels = ahnseg.segment_scribbles(PHOTO, strokes, scores=0.02 + 0.92 * np.eye(4)[wrong]).labels
    assert np.mean(strokes[TRUTH == 2] == 2) < 0.2
    assert np.mean(labels[TRUTH == 2] == 2) > 0.9
    assert np.mean(labels[TRUTH != 2] == TRUTH[TRUTH != 2]) > 0.97


@pytest.mark.parametrize("scene", [crack, cells])
def test_right_strokes_do_not_flood_thin_or_scattered_things(scene):
    photo, truth = scene(0)
    scores = 0.05 + 0.9 * np.eye(2)[truth]
    labels = ahnseg.segment_scribbles(photo, strokes_on(truth), scores=scores).labels
    assert iou(labels == 1, truth == 1) > 0.9


def test_a_correction_completes_an_object_that_was_only_glimpsed():
    rows, columns = np.indices(TRUTH.shape)
    distance = np.hypot(rows - 54, columns - 72)
    truth, glimpse = (np.uint8(distance < radius) for radius in (30, 4))
    photo = np.random.default_rng(0).normal(70.0 + 90 * truth, 8).astype(np.uint8)
    strokes = np.where((abs(rows - 66) <= 1) & (abs(columns - 72) < 12), 1, 255).astype(np.uint8)
    scores = 0.001 + 0.998 * np.eye(2)[glimpse]
    labels = ahnseg.segment_scribbles(photo, strokes, scores=scores).labels
    assert iou(labels == 1, truth == 1) > 0.8


def test_strokes_in_a_models_colours_overrule_it(run, street_model):
    save("a.png", PHOTO)
    save("strokes.png", as_layer(np.where(STROKES == 2, 1, 255).astype(np.uint8)))
    run("segment", "a.png", "--model", street_model, "--scribbles=strokes.png", "--scale=fit")
    labels = read_labels("a.labels.png")
    assert np.mean(labels[TRUTH == 2] == 1) > 0.8
    assert np.mean(labels[TRUTH == 0] == 0) > 0.9


def test_a_correction_in_an_unknown_colour_lists_the_classes(run, street_model):
    save("a.png", PHOTO)
    save("strokes.png", np.uint8([255, 0, 255, 255]) * (STROKES == 2)[..., None])
    command = "segment", "a.png", "--model", street_model, "--scribbles", "strokes.png"
    assert "house (2 or #464646)" in run(*command, status=1).stderr
