"""The Object tool, in a real browser."""

import csv
import threading

import numpy as np
import pytest
import tifffile
from paint import client
from paint.user import (
    accept,
    click,
    colour_at,
    drag,
    keep,
    object_count,
    on_screen,
    press,
    proposed,
    settle,
    states,
    stored_objects,
    stored_strokes,
    take_object_tool,
    zoom_in_on,
)
from particles import APART, LEFT, RIGHT, are_same_objects, f1, iou, particles, two_touch
from PIL import Image
from scenes import read_labels
from scipy import ndimage

import ahnseg
from ahnseg.backbones import weights
from ahnseg.backbones.sam import Sam
from ahnseg.errors import BackboneUnavailable
from ahnseg.paint import canvas

pytestmark = pytest.mark.slow
TRUTH = two_touch()[1]


def test_objects_that_touch_stay_two_and_can_be_removed_and_undone(
    serve, discs, open_tab, tmp_path
):
    with serve(discs) as running:
        page = open_tab(running.url)
        take_object_tool(page)
        keep(page, LEFT, RIGHT, APART)
        press(page, "Enter")  # one too many
        assert (object_count(page), states(page)) == (3, ["painted"])
        blues = [colour_at(page, x, 100)[2] for x in np.arange(96, 108, 0.25)]
        assert max(blues) > 180 > 140 > max(blues[0], blues[-1])  # the line between the two
        page.click("#mode-remove")
        click(page, (20, 20))
        click(page, RIGHT)
        assert (object_count(page), len(stored_strokes(tmp_path))) == (2, 4)
        press(page, "z")
        page.reload()
        settle(page)
        assert object_count(page) == 3
        accept(page)
        found = stored_objects(tmp_path)
        assert all(iou(found == n, n == TRUTH) > 0.9 for n in (1, 2, 3))
        np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), found > 0)

        page.mouse.move(*on_screen(page, *LEFT))
        press(page, "Delete")
        assert states(page) == ["changed"]
        accept(page)
        assert are_same_objects(stored_objects(tmp_path), found * (found != 1))
        assert read_labels(tmp_path / "data/masks/a.png")[LEFT[::-1]] == 0
        press(page, "z", "z")
        assert (object_count(page), states(page)) == (3, ["accepted"])
        np.testing.assert_array_equal(stored_objects(tmp_path), found)


def test_a_box_and_further_clicks_shape_the_outline(serve, discs, open_tab, tmp_path):
    with serve(discs) as running:
        page = open_tab(running.url)
        take_object_tool(page)
        drag(page, [(246, 86), (194, 34)])
        assert iou(proposed(page, TRUTH.shape), TRUTH == 3) > 0.9
        assert page.is_disabled("#accept")
        press(page, "Escape")
        click(page, LEFT)
        click(page, RIGHT)
        assert iou(proposed(page, TRUTH.shape), np.isin(TRUTH, (1, 2))) > 0.9
        press(page, "z")
        assert iou(proposed(page, TRUTH.shape), TRUTH == 1) > 0.9
        drag(page, [(54, 74), (150, 126)])
        click(page, (136, 100), button="right")
        click(page, LEFT)
        assert iou(proposed(page, TRUTH.shape), TRUTH == 1) > 0.85
        assert not (tmp_path / "data/strokes").exists()
        press(page, "n")
        page.keyboard.type("grain\n")
        settle(page)
        press(page, "Enter")
    assert [edit["label"] for edit in stored_strokes(tmp_path)] == [2]


def test_clicks_and_enters_need_not_wait_for_their_answers(serve, discs, open_tab, tmp_path):
    with serve(discs) as running:
        page = open_tab(running.url)
        settle(page)
        page.keyboard.press("c")
        settle(page)
        for place in [on_screen(page, *point) for point in (LEFT, RIGHT, APART)]:
            page.mouse.click(*place)
            page.keyboard.press("Enter")
        settle(page)
        accept(page)
    assert f1(TRUTH, stored_objects(tmp_path)) == 1


def test_a_small_object_in_a_large_image_is_outlined_in_the_zoomed_view(serve, discs, open_tab):
    large = np.random.default_rng(0).normal(40, 5, (1500, 2000))
    truth = np.hypot(*(np.mgrid[:1500, :2000] + 0.5 - [[[900]], [[1300]]])) < 6
    Image.fromarray((large + 130 * truth).astype(np.uint8)).save(discs / "a.png")
    with serve(discs) as running:
        page = open_tab(running.url)
        settle(page)
        zoom_in_on(page, 1300, 900, 16)
        take_object_tool(page)
        click(page, (1300, 900))
        assert iou(proposed(page, truth.shape), truth) > 0.85


def test_the_brush_works_while_a_view_is_embedded(serve, discs, open_tab, monkeypatch):
    embed, began, go_on, calls = Sam.embed, threading.Event(), threading.Event(), []

    def slowly(*arguments):
        calls.append(began.set())
        return go_on.wait(60) and embed(*arguments)

    monkeypatch.setattr(Sam, "embed", slowly)
    with serve(discs) as running:
        page = open_tab(running.url)
        settle(page)
        with page.expect_request("**/embed?*"):
            press(page, "c")
        assert began.wait(60)
        press(page, "b")
        drag(page, [APART])
        press(page, "1")
        drag(page, [(20, 180), (200, 180)])
        assert client.labels_of(running.url)[TRUTH == 3].mean() > 0.9
        go_on.set()
        take_object_tool(page)
        keep(page, LEFT, RIGHT)
    assert len(calls) == 1


def test_the_download_shows_its_progress_and_may_fail(
    serve, discs, open_tab, monkeypatch, tmp_path
):
    sam, go_on, tries = weights.load_sam(None), threading.Event(), []
    weights.load_dinov2()  # before the hub is replaced

    def download(_, bar):
        tries.append(bar)
        with bar(total=200, desc="weights", unit="B") as progress:
            progress.update(50)
            assert go_on.wait(60)
        if len(tries) == 1:
            raise BackboneUnavailable("could not be downloaded")

    monkeypatch.setattr(weights, "cached_path", lambda _: tmp_path / "none")
    monkeypatch.setattr(weights, "download_weights", download)
    monkeypatch.setattr(weights, "load_sam", lambda _: sam)
    with serve(discs) as running:
        page = open_tab(running.url)
        settle(page)
        assert not tries
        press(page, "c")
        page.wait_for_selector("#status:has-text('25% of 156 MB')")
        assert page.evaluate("download.value") == 0.25
        go_on.set()
        page.wait_for_selector("#notice:has-text('could not be downloaded')")
        press(page, "b")
        drag(page, [APART])
        assert len(stored_strokes(tmp_path)) == 1
        take_object_tool(page)
        keep(page, LEFT)
        assert object_count(page) == 1


def test_a_click_mends_a_models_merge_and_its_miss(
    serve, discs, open_tab, particle_model, monkeypatch, tmp_path
):
    merged = np.isin(TRUTH, (1, 2)).astype(np.uint8)
    answer = canvas.ModelLabels(merged, np.full_like(merged, 255), merged.astype(np.int32))
    monkeypatch.setattr(canvas, "model_answer", lambda *_: answer)
    with serve(discs, ahnseg.load_model(particle_model)) as running:
        page = open_tab(running.url)
        take_object_tool(page)
        assert object_count(page) == 1
        keep(page, LEFT, APART)
        assert object_count(page) == 3
        accept(page)
    found = stored_objects(tmp_path)
    assert f1(TRUTH, found) == 1
    np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), found > 0)


def test_clicked_objects_train_a_model_that_counts(serve, open_tab, tmp_path, run):
    (folder := tmp_path / "grains").mkdir()
    scenes = [particles(seed, (96, 128), radius=11) for seed in range(6)]
    for number, (grey, _) in enumerate(scenes):
        Image.fromarray(grey).save((folder if number < 3 else tmp_path) / f"{number}.png")
    with serve(folder) as running:
        page = open_tab(running.url)
        for _, truth in scenes[:3]:
            take_object_tool(page)
            for rows, columns in ndimage.find_objects(truth):
                drag(page, [(columns.start, rows.start), (columns.stop, rows.stop)], wait=False)
                page.keyboard.press("Enter")
            settle(page)
            assert object_count(page) == truth.max()
            accept(page)
        told = page.text_content("#command")
    assert client.train_as_told(run, told)[0].object_classes == ("object",)
    run("segment", "3.png", "4.png", "5.png", "--model", "data/model.npz", "-o", "out", "-j1")
    run("measure", "out", "--objects", "objects.csv")
    true = sum(int(truth.max()) for _, truth in scenes[3:])
    assert sum(ndimage.label(truth)[1] for _, truth in scenes[3:]) < 0.6 * true  # they touch
    rows = csv.DictReader((tmp_path / "objects.csv").read_text().splitlines())
    assert abs(sum(row["class"] == "object" for row in rows) - true) <= 0.1 * true
    assert f1(scenes[3][1], tifffile.imread("out/3.objects.tif")) > 0.85
