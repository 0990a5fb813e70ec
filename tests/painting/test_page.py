"""The page, in a real browser."""

import json
import threading

import numpy as np
from PIL import Image
from scenes import read_labels, street

import ahnseg
from ahnseg.datasets.paint_folder import PaintFolder

SKY, ROAD = [(20, 12), (270, 12)], [(20, 205), (270, 205)]


def settle(page):
    page.wait_for_selector("#status:not(.busy):not(:empty)")
    page.evaluate("new Promise(requestAnimationFrame)")


def on_screen(page, x, y):
    """Where a point of a street is, while the photo is fitted to the window."""
    box = page.locator("#view").bounding_box()
    zoom = min((box["width"] - 24) / 288, (box["height"] - 24) / 216)
    return (
        box["x"] + box["width"] / 2 + (x - 144) * zoom,
        box["y"] + box["height"] / 2 + (y - 108) * zoom,
    )


def drag(page, points, wait=True):
    page.mouse.move(*on_screen(page, *points[0]))
    page.mouse.down()
    page.mouse.move(*on_screen(page, *points[1]), steps=8)
    page.mouse.up()
    if wait:
        settle(page)


def paint_sky_and_road(page):
    settle(page)
    for key, points in (("1", SKY), ("2", ROAD)):
        page.keyboard.press(key)
        drag(page, points)


def colour_at(page, x, y):
    box, (across, down) = page.locator("#view").bounding_box(), on_screen(page, x, y)
    read = "([x, y]) => [...view.getContext('2d').getImageData(x, y, 1, 1).data]"
    return tuple(page.evaluate(read, [int(across - box["x"]), int(down - box["y"])])[:3])


def states(page):
    return page.locator("#photos .state").all_text_contents()


def stored_strokes(tmp_path, name="a"):
    return json.loads((tmp_path / f"data/strokes/{name}.json").read_text())["strokes"]


def test_paint_undo_reload_accept_and_train(running, open_tab, photos, tmp_path, run):
    before = {path: path.read_bytes() for path in photos.iterdir()}
    page = open_tab(running.url)
    paint_sky_and_road(page)
    blue, orange = running.project.palette.colours
    page.locator("#opacity").fill("100")
    settle(page)
    assert (colour_at(page, 280, 40), colour_at(page, 280, 180)) == (blue, orange)
    page.mouse.move(*on_screen(page, 280, 40))
    assert page.inner_text("#pointed") == "Result here: background"

    drag(page, [(250, 45), (285, 45)])  # a mistake: road in the sky
    assert colour_at(page, 280, 45) == orange
    page.keyboard.press("Control+z")
    settle(page)
    assert colour_at(page, 280, 45) == blue

    page.reload()
    settle(page)
    assert states(page) == ["painted", "new", "new"]
    assert colour_at(page, 100, 205) == orange
    page.click("#redo")
    settle(page)
    assert len(stored_strokes(tmp_path)) == 3
    page.click("#undo")
    settle(page)

    page.keyboard.press("Enter")
    page.wait_for_url("**/#2")
    settle(page)
    assert states(page) == ["accepted", "new", "new"]
    page.locator("#opacity").fill("100")
    settle(page)
    assert (colour_at(page, 280, 20), colour_at(page, 280, 200)) == (blue, orange)  # unpainted
    paint_sky_and_road(page)

    mask, truth = read_labels(tmp_path / "data/masks/a.png"), street(0, 216, 288)[1]
    assert np.mean((mask == truth)[truth < 2]) > 0.97
    assert page.text_content("#command") == f"ahnseg train --root {tmp_path / 'data'}"
    trained = run("train", "--root", tmp_path / "data", "--quick", "-j1")
    assert "1 photos have masks, and 1 only strokes" in trained.stderr
    photo, truth = street(2, 216, 288)
    labels = ahnseg.segment(photo, ahnseg.load_model(tmp_path / "model.npz")).labels
    assert np.mean((labels == truth)[truth < 2]) > 0.9
    assert {path: path.read_bytes() for path in photos.iterdir()} == before


def test_names_stay_text(serve, photos, open_tab, tmp_path):
    markup = "<img src=x onerror=console.error(1)>"
    (photos / "a.png").rename(photos / f"{markup}.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        page.keyboard.press("n")
        page.wait_for_selector("#classes li:nth-child(3) [type=text]:focus")
        page.keyboard.type(f"{markup}\n")
        page.locator("#classes [type=color]").nth(2).fill("#123456")
        settle(page)
        page.reload()
        settle(page)
        assert page.locator("#photos .name").first.text_content() == f"{markup}.png"
        assert page.locator("#classes [type=text]").nth(2).input_value() == markup
        assert page.locator("img").count() == 0
    palette = PaintFolder(tmp_path / "data").read_palette()
    assert (palette.names[2], palette.colours[2]) == (markup, (0x12, 0x34, 0x56))


def test_a_second_tab_neither_loses_strokes_nor_undoes_unseen_ones(running, open_tab, tmp_path):
    first, second = open_tab(running.url), open_tab(running.url)
    settle(first)
    settle(second)
    drag(first, SKY)
    drag(second, ROAD)
    assert "Another tab" in second.inner_text("#notice")
    first.keyboard.press("z")
    settle(first)
    assert "nothing was done" in first.inner_text("#notice")
    assert len(stored_strokes(tmp_path)) == 2


def test_pen_eraser_zoom_and_pan(running, open_tab, tmp_path):
    page = open_tab(running.url)
    settle(page)
    page.mouse.move(*on_screen(page, 60, 50))
    page.mouse.wheel(0, -500)
    page.keyboard.down(" ")
    drag(page, [(60, 50), (100, 90)])
    page.keyboard.up(" ")
    pen, (x, y) = page.context.new_cdp_session(page), on_screen(page, 100, 90)
    for kind in ("mousePressed", "mouseReleased"):
        event = {"type": kind, "x": x, "y": y, "button": "left", "pointerType": "pen"}
        pen.send("Input.dispatchMouseEvent", event)
    settle(page)
    (dot,) = stored_strokes(tmp_path)
    np.testing.assert_allclose(dot["points"], [[60, 50]], atol=0.6)

    page.keyboard.press("0")
    page.keyboard.press("e")
    drag(page, [(50, 50), (70, 50)])
    assert stored_strokes(tmp_path)[1]["label"] is None
    assert stored_strokes(tmp_path)[1]["size"] > dot["size"]
    assert colour_at(page, 60, 50) != running.project.palette.colours[0]


def test_it_says_when_it_computes_and_saves_strokes_meanwhile(
    running, open_tab, tmp_path, monkeypatch
):
    from ahnseg.painting import labelling

    page, go_on, solved = open_tab(running.url), threading.Event(), []
    paint_sky_and_road(page)
    beliefs, overlay = labelling.from_strokes, labelling._overlay
    monkeypatch.setattr(labelling, "from_strokes", lambda *a: go_on.wait(60) and beliefs(*a))
    monkeypatch.setattr(labelling, "_overlay", lambda *a: solved.append(1) or overlay(*a))
    for y in (190, 195, 200):
        with page.expect_response("**/paint"):
            drag(page, [(20, y), (60, y)], wait=False)
    assert len(stored_strokes(tmp_path)) == 5
    assert page.inner_text("#status") == "Computing…"
    go_on.set()
    settle(page)
    assert len(solved) == 1


def test_a_stroke_waits_for_a_lost_connection(running, open_tab, tmp_path):
    page = open_tab(running.url)
    settle(page)
    page.route("**/paint", lambda route: route.abort(), times=1)
    drag(page, SKY, wait=False)
    page.wait_for_selector("#notice:has-text('not saved yet')")
    settle(page)
    assert len(stored_strokes(tmp_path)) == 1
    assert page.is_hidden("#notice")
    assert open_tab.errors.pop() == "Failed to load resource: net::ERR_FAILED"


def test_a_damaged_photo_is_named_and_the_others_open(serve, photos, open_tab):
    (photos / "a.png").write_bytes(b"not a picture")
    Image.new("RGB", (3, 2)).save(photos / "b.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        assert "a.png" in page.inner_text("#notice")
        assert "422" in open_tab.errors.pop()
        page.keyboard.press("ArrowRight")
        settle(page)
        assert "Paint a short stroke" in page.inner_text("#status")
