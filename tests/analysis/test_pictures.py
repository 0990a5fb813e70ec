"""The pictures by which a result is checked."""

import io
import json
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from particles import particles
from PIL import Image
from scenes import write_scores
from stacks import balls, write_imagej

import ahnseg
from ahnseg.analysis import drawing, overlays
from ahnseg.geometry import Grid
from ahnseg.image.classes import ClassTable, numbered_classes
from ahnseg.image.colour import to_lab
from ahnseg.image.image import Image as Picture


def test_a_dim_image_is_stretched_but_its_label_map_keeps_its_palette(run):
    grey, objects = particles(0)
    dim = grey // 12
    dim[0, 0] = 255  # a hot pixel
    Image.fromarray(dim).save("a.png")
    Image.fromarray(np.zeros_like(dim) + (np.arange(96) > 90).astype(np.uint8)).save("rough.png")
    run("segment", "a.png", "--labels=rough.png", "--config=unaries", "--overlay")
    shown = np.array(Image.open("a.overlay.png"))[:72, :88, 0]
    assert np.median(shown[objects[:, :88] > 0]) > 150 > 60 > np.median(shown[objects[:, :88] == 0])
    assert Image.open("a.labels.png").getpalette()[3:6] == [1, 1, 1]


@pytest.mark.parametrize("classes", [numbered_classes(7), ahnseg.load_model().classes])
def test_overlay_colours_can_be_told_apart(classes):
    lab = to_lab(np.array([[*filter(None, drawing.overlay_colours(classes))]], np.uint8))[0]
    assert min(np.linalg.norm(a - b) for a, b in combinations(lab, 2)) > 20
    assert lab[:, 0].min() >= 40 and np.hypot(lab[:, 1], lab[:, 2]).min() >= 25


def test_a_users_own_clear_colours_stay():
    colours = (0, 0, 0), (63, 127, 217), (64, 128, 220)
    chosen = drawing.overlay_colours(
        ClassTable(("background", "lake", "river"), colours, (0, 1, 2))
    )
    assert chosen[:2] == (None, colours[1]) and chosen[2] != colours[2]


@pytest.mark.parametrize(
    ("step", "unit", "pixels"), [(0.4, "µm", 50), (3, "nm", 67), (None, None, 50)]
)
def test_the_scale_bar_has_its_true_length(step, unit, pixels):
    grid = Grid((100, 300), step and (9 * step, step), unit)
    image = Picture(np.zeros((100, 300, 3), np.uint8), grid)
    png = overlays.overlay_png(image, np.zeros((100, 300), np.uint8), numbered_classes(2))
    is_black = np.array(Image.open(io.BytesIO(png)))[112, 6:, 0] == 0
    assert is_black.argmin() == pixels


def test_the_numbers_drawn_are_those_of_the_table(run, monkeypatch):
    drawn, write = [], drawing.write_numbers
    monkeypatch.setattr(
        overlays, "write_numbers", lambda rgb, own: drawn.append(own) or write(rgb, own)
    )
    grey, objects = particles(0)
    Image.fromarray(grey).save("image.png")
    Image.fromarray(objects > 0).save("a.png")
    run("measure", "a.png", "--images=image.png", "--split", "--picture=a.numbered.png")
    found = ahnseg.measure("a.png", split=True)
    zoom = len(drawn[0]) // len(objects)
    assert np.array_equal(drawn[0][::zoom, ::zoom], found.object_numbers * (objects > 0))
    write_imagej("v.tif", balls(0)[1])
    run("measure", "v.tif", "--picture=pictures")
    assert Image.open("pictures/v.numbered.png").height > 600 and len(drawn) == 16


def test_errors_are_shown_worst_first(run):
    write_scores(Path("data"), Path("scores"), range(3))
    np.save("scores/s1.npy", np.roll(np.load("scores/s1.npy"), 1, axis=-1))
    for old in (*Path().glob("data/*/s1.png"), Path("scores/s1.npy")):
        old.rename(old.with_stem("<b>#1"))
    scoring = "--root=data", "--unaries=scores", "--unary-kind=logits", "-j1", "--json"
    listed = json.loads(run("evaluate", *scoring, "--errors=out").stdout)["per_image"]
    assert listed[0]["image"] == "<b>#1" and listed[0]["mean_iou"] < listed[1]["mean_iou"] / 2
    page = Path("out/errors.html").read_text()
    assert "<b>" not in page and re.findall('src="(.*?)"', page)[0] == "%3Cb%3E%231.errors.png"
    red = [
        np.all(
            np.array(Image.open(f"out/{row['image']}.errors.png")) == (255, 40, 40), axis=2
        ).sum()
        for row in listed
    ]
    wrong = [420 * 315 * (1 - row["global_accuracy"]) for row in listed]
    assert red == pytest.approx(wrong, rel=0.1)


def test_a_loss_on_msrcs_rough_masks_is_explained(msrc_root, run):
    printed = run("evaluate", "--dataset=msrc", "--every=64", "-j1").stdout
    assert "on 4 images" in printed and "MSRC's masks are rough" in printed
