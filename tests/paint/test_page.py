"""The page, in a real browser."""

import threading

import numpy as np
import pytest
import tifffile
from paint.user import (
    ROAD,
    SKY,
    accept,
    class_names,
    colour_at,
    drag,
    labels_on_screen,
    on_screen,
    paint_sky_and_road,
    press,
    settle,
    states,
    stored_strokes,
    view_of,
    wait_until,
    zoom_in_on,
)
from PIL import Image
from scenes import fields, read_labels, street

import ahnseg
from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.paint import session

pytestmark = pytest.mark.slow


def test_paint_undo_reload_accept_and_train(running, open_tab, photos, tmp_path, run):
    before = {path: path.read_bytes() for path in photos.iterdir()}
    page = open_tab(running.url)
    paint_sky_and_road(page)
    blue, orange = running.project.palette.colours
    page.locator("#opacity").fill("100")
    page.locator("#opacity").blur()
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
    page.locator("#opacity").fill("100")
    page.click("#redo")
    settle(page)
    assert len(stored_strokes(tmp_path)) == 3
    page.click("#undo")
    settle(page)

    accept(page)
    assert page.url.endswith("#2")
    assert states(page) == ["accepted", "new", "new"]
    assert (colour_at(page, 280, 20), colour_at(page, 280, 200)) == (blue, orange)  # unpainted
    paint_sky_and_road(page)

    mask, truth = read_labels(tmp_path / "data/masks/a.png"), street(0, 216, 288)[1]
    assert np.mean((mask == truth)[truth < 2]) > 0.97
    data = tmp_path / "data"
    assert page.text_content("#command") == f"ahnseg train --root {data} -o {data}/model.npz"
    trained = run("train", "--root", tmp_path / "data", "--quick", "-j1")
    assert "Images with a mask: 1; not yet accepted: 1" in trained.stderr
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
        page.keyboard.type(markup)
        page.fill("#class-colour", "#123456")
        page.click("#class-editor .primary")
        settle(page)
        page.reload()
        settle(page)
        assert page.locator("#photos .name").first.text_content() == f"{markup}.png"
        assert class_names(page)[2] == markup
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
    settle(page)
    pen, (x, y) = page.context.new_cdp_session(page), on_screen(page, 100, 90)
    page.keyboard.down(" ")
    drag(page, [(60, 50), (100, 90)])
    page.keyboard.up(" ")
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
    page, go_on, solved = open_tab(running.url), threading.Event(), []
    paint_sky_and_road(page)
    result = session.Result
    monkeypatch.setattr(
        session, "Result", lambda *a: go_on.wait(60) and (solved.append(1) or result(*a))
    )
    for y in (190, 195, 200):
        with page.expect_response("**/paint?*"):
            drag(page, [(20, y), (60, y)], wait=False)
    assert len(stored_strokes(tmp_path)) == 5
    assert page.inner_text("#status") == "Computing…"
    go_on.set()
    settle(page)
    assert len(solved) <= 2  # the first, and the last


def test_a_stroke_waits_for_a_lost_connection_and_is_stored_once(running, open_tab, tmp_path):
    def lose_the_reply(route):
        route.fetch()
        route.abort()

    page = open_tab(running.url, routed=True)
    settle(page)
    for count, lose in enumerate((lambda route: route.abort(), lose_the_reply), 1):
        page.route("**/paint?*", lose, times=1)
        with page.expect_event("requestfailed"):
            drag(page, (SKY, ROAD)[count - 1], wait=False)
        page.wait_for_selector("#saved:has-text('Every stroke is saved')")
        settle(page)
        assert len(stored_strokes(tmp_path)) == count
        assert page.is_hidden("#notice")
        assert open_tab.errors.pop() == "Failed to load resource: net::ERR_FAILED"


def test_a_plain_stroke_changes_only_what_it_covers(running, open_tab):
    page, colours = open_tab(running.url), running.project.palette.colours
    paint_sky_and_road(page)
    before = labels_on_screen(page, colours)
    press(page, "p")
    drag(page, [(250, 25), (280, 25)])
    rows, columns = np.nonzero(labels_on_screen(page, colours) != before)
    width = int(page.inner_text("#size-shown").split()[0])
    assert np.ptp(rows) + 1 == width
    assert abs(np.ptp(columns) - 30 - width) <= 2


def test_shares_and_doubt_are_shown(running, open_tab):
    page = open_tab(running.url)
    paint_sky_and_road(page)
    sky = 100 * np.mean(labels_on_screen(page, running.project.palette.colours) == 0)
    shares = page.locator("#classes .share").all_text_contents()
    assert shares == [f"{sky:.1f}%", f"{100 - sky:.1f}%"]
    lit = colour_at(page, 150, 22)
    with page.expect_response("**/doubt"):
        page.keyboard.press("d")
    wait_until(page, "work.sheet.labels.veil")
    settle(page)
    assert sum(colour_at(page, 150, 22)) < sum(lit) / 2


def test_a_large_photo_gets_sharp_where_it_is_zoomed_into(serve, photos, open_tab):
    photo = np.full((1800, 2400, 3), 200, np.uint8)
    photo[:, 1201:1203] = 20
    Image.fromarray(photo).save(photos / "a.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        zoom_in_on(page, 1202, 900, 30)
        page.mouse.move(0, 0)
        wait_until(page, "work.sheet.picture.isSharp")
        settle(page)
        across = [colour_at(page, x + 0.5, 900)[0] for x in range(1199, 1205)]
        np.testing.assert_allclose(across, [200, 200, 20, 20, 200, 200], atol=8)


def test_bands_and_contrast_can_be_chosen(serve, open_tab, tmp_path):
    def brightness_by_cover(action):
        page.evaluate("import('./main.js').then(m => { window.before = m.work.sheet.picture })")
        action()
        wait_until(page, "work.sheet.picture !== window.before")
        settle(page)
        return [np.mean([colour_at(page, x + n, y)[0] for n in range(6)]) for y, x in places]

    (folder := tmp_path / "scenes").mkdir()
    values, truth = fields(0, 120, 160)
    np.save(folder / "a.npy", values)
    places = [20 + 40 * np.argwhere(truth[20::40, 20::40] == cover)[0] for cover in (0, 2)]
    with serve(folder) as running:
        page = open_tab(running.url)
        settle(page)
        crop, water = brightness_by_cover(lambda: page.select_option("#shown", "grey"))
        assert abs(crop - water) < 70
        crop, water = brightness_by_cover(lambda: page.select_option("#band-0", "4"))
        assert crop - water > 150
        crop, water = brightness_by_cover(lambda: page.fill("#contrast", "-2"))
        assert 30 < crop - water < 70


def test_moving_through_a_stack(serve, open_tab, tmp_path):
    (folder := tmp_path / "stacks").mkdir()
    slices = np.stack([street(seed, 216, 288)[0][..., 2] for seed in range(4)])
    tifffile.imwrite(folder / "a.tif", slices, imagej=True, metadata={"axes": "ZYX"})
    with serve(folder) as running:
        page = open_tab(running.url)
        settle(page)
        press(page, "ArrowDown")
        paint_sky_and_road(page)
        page.fill("#slice", "3")
        settle(page)
        assert page.inner_text("#slice-shown") == "4 of 4"
        assert page.locator("#slices-with-work button").all_text_contents() == ["2"]
        shown = labels_on_screen(page, running.project.palette.colours)
        accept(page)
    truth = street(3, 216, 288)[1]
    assert np.mean((shown == truth)[truth < 2]) > 0.92
    np.testing.assert_array_equal(read_labels(tmp_path / "data/slices/a/3.png"), shown)


def test_the_zoom_outlasts_a_resize_and_keys_work_anywhere(running, open_tab, tmp_path):
    page = open_tab(running.url)
    settle(page)
    zoom_in_on(page, 100, 100, 2)
    zoom = view_of(page)[0]
    page.set_viewport_size({"width": 1100, "height": 650})
    settle(page)
    assert view_of(page)[0] == zoom

    page.focus("#fit")
    page.mouse.move(*on_screen(page, 100, 100))
    page.keyboard.down(" ")
    drag(page, [(100, 100), (120, 110)])
    page.keyboard.up(" ")
    assert view_of(page)[0] == zoom
    assert states(page)[0] == "new"

    cyrillic = {"type": "keyDown", "key": "у", "code": "KeyE"}
    page.context.new_cdp_session(page).send("Input.dispatchKeyEvent", cyrillic)
    assert page.get_attribute("#eraser", "aria-pressed") == "true"
    press(page, "o")
    assert page.input_value("#opacity") == "0"


def test_the_list_is_in_natural_order_and_says_what_is_left_out_and_done(serve, photos, open_tab):
    (photos / "a.png").rename(photos / "cut 10.png")
    (photos / "b.png").rename(photos / "cut 2.png")
    (photos / "c.png").write_bytes((photos / "cut 2.png").read_bytes())
    (photos / "c.png").rename(photos / "twin.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        paint_sky_and_road(page)
        assert page.locator("#photos .name").all_text_contents() == ["cut 2.png", "cut 10.png"]
        assert "the same image as cut 2.png" in page.inner_text("#left-out")
        accept(page)
        accept(page)
        assert "All images are done" in page.inner_text("#status")
