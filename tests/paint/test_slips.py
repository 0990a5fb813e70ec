"""In a real browser: no stroke goes astray, with a mouse, a finger or a pen."""

import numpy as np
import pytest
import tifffile
from paint import client
from paint.user import (
    ROAD,
    SKY,
    accept,
    class_names,
    colour_at,
    drag,
    edit_class,
    labels_on_screen,
    object_count,
    on_screen,
    paint_sky_and_road,
    press,
    settle,
    slow_link,
    states,
    stored_strokes,
    take_object_tool,
    view_of,
)
from particles import APART, LEFT
from PIL import Image
from released.page import paint_command
from scenes import fields, read_labels, street
from scipy import ndimage

import ahnseg

pytestmark = pytest.mark.slow


def chosen(page):
    return page.text_content("#chosen-name")


class Hand:
    """Fingers and a pen, at points of the image as it lay when the hand came."""

    def __init__(self, page):
        self.page, self.browser = page, page.context.new_cdp_session(page)
        self.corner, self.zoom = np.array(on_screen(page, 0, 0)), view_of(page)[0]

    def place(self, point):
        return dict(zip("xy", self.corner + self.zoom * np.array(point), strict=True))

    def touch(self, kind, *points):
        fingers = [self.place(point) | {"id": number} for number, point in enumerate(points)]
        self.browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        settle(self.page)

    def swipe(self, *points, end="touchEnd"):
        for number, point in enumerate(points):
            self.touch("touchMove" if number else "touchStart", point)
        self.touch(end)

    def pen(self, kind, point):
        event = {"type": kind, "button": "left", "pointerType": "pen", "force": 0.5}
        buttons = {"buttons": int(kind != "mouseReleased")}
        self.browser.send("Input.dispatchMouseEvent", event | buttons | self.place(point))
        settle(self.page)


def test_strokes_work_after_something_was_selected(running, open_tab, tmp_path):
    page = open_tab(running.url)
    settle(page)
    box = page.locator("#view").bounding_box()
    page.mouse.move(box["x"] - 4, 400)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 60, 300, steps=5)
    page.mouse.up()
    drag(page, SKY)
    press(page, "Control+a")
    drag(page, ROAD)
    page.evaluate("getSelection().selectAllChildren(document.body)")
    drag(page, SKY)
    ends = [stroke["points"][-1] for stroke in stored_strokes(tmp_path)]
    np.testing.assert_allclose(ends, [SKY[1], ROAD[1], SKY[1]], atol=1)


def test_a_finger_paints_and_neither_a_pinch_nor_a_cancelled_stroke_is_saved(
    running, open_tab, tmp_path
):
    page = open_tab(running.url, has_touch=True)
    settle(page)
    hand = Hand(page)
    hand.swipe(*ROAD, end="touchCancel")
    hand.swipe(SKY[0], (100, 12), SKY[1])
    hand.touch("touchStart", (120, 100))
    hand.touch("touchStart", (120, 100), (160, 100))
    hand.touch("touchMove", (100, 100), (180, 100))
    hand.touch("touchEnd")
    assert view_of(page)[0] == pytest.approx(2 * hand.zoom, rel=0.02)
    np.testing.assert_allclose(
        on_screen(page, 140, 100), [*hand.place((140, 100)).values()], atol=2
    )
    (stroke,) = stored_strokes(tmp_path)
    np.testing.assert_allclose(stroke["points"], [SKY[0], (100, 12), SKY[1]], atol=1)


def test_a_hand_that_rests_beside_a_pen_paints_nothing(running, open_tab, tmp_path):
    page = open_tab(running.url, has_touch=True)
    settle(page)
    hand = Hand(page)
    hand.touch("touchStart", (200, 150))
    hand.pen("mousePressed", SKY[0])
    hand.touch("touchMove", (220, 160))
    hand.pen("mouseMoved", SKY[1])
    hand.pen("mouseReleased", SKY[1])
    hand.touch("touchEnd")
    hand.swipe((200, 150), (230, 150))
    (stroke,) = stored_strokes(tmp_path)
    np.testing.assert_allclose(stroke["points"], SKY, atol=1)


def test_a_finger_and_a_pen_outline_objects_with_no_keyboard(serve, discs, open_tab):
    with serve(discs) as running:
        page = open_tab(running.url, has_touch=True)
        take_object_tool(page)
        hand = Hand(page)
        hand.swipe(LEFT)
        page.tap("#mode-subtract")
        hand.swipe((130, 100))
        clicks = page.evaluate("import('./main.js').then(m => m.objectTool.proposal.points)")
        assert [inside for *_, inside in clicks] == [1, 0]
        page.tap("#keep")
        for kind in ("mousePressed", "mouseReleased"):
            hand.pen(kind, APART)
        page.tap("#keep")
        settle(page)
        assert object_count(page) == 2


def test_arrays_and_pictures_in_one_project_are_all_trained_on(photos, open_tab, tmp_path, run):
    for seed, name in enumerate("ab"):
        np.save(photos / f"{name}.npy", street(seed, 216, 288)[0])
    files = [photos / name for name in ("a.npy", "b.npy", "c.png")]
    with paint_command(*files, "-o", tmp_path / "data") as url:
        page = open_tab(url)
        paint_sky_and_road(page)
        for _ in files:
            accept(page)
        assert page.inner_text("#progress") == "3 of 3 accepted"
        told = page.text_content("#command")
    model = client.train_as_told(run, told, "--features", "textons")[0]
    assert sorted(model.seen_images) == ["a", "b", "c"]


def test_an_image_that_is_overwritten_is_shown_again_and_gets_no_old_work(
    running, open_tab, photos, tmp_path
):
    client.paint_sky_and_road(running.url, photo=1)
    painter, accepter = open_tab(running.url), open_tab(running.url)
    settle(painter)
    settle(accepter)
    Image.fromarray(street(0, 216, 288)[0][::-1]).save(photos / "a.png")
    for page in (painter, accepter):
        press(page, "o")
    sky = colour_at(painter, 280, 5)
    drag(painter, SKY)
    accept(accepter)
    for page in (painter, accepter):
        assert "file has changed" in page.inner_text("#notice")
        assert np.abs(np.subtract(colour_at(page, 280, 210), sky)).max() < 40
    assert not list(tmp_path.glob("data/[!.]*/a.*"))
    accept(accepter)
    mask, old = read_labels(tmp_path / "data/masks/a.png"), street(0, 216, 288)[1]
    assert client.accuracy(mask, old[::-1]) > 0.75 > 0.4 > client.accuracy(mask, old)


@pytest.mark.parametrize("fate", ["is merged into object", "is removed"])
def test_restoring_a_class_brings_it_back_into_a_mask_that_was_accepted_without_it(
    running, open_tab, tmp_path, fate
):
    client.set_classes(running.url, lambda rows: rows.append({"name": "c", "color": "#00ff00"}))
    client.paint_sky_and_road(running.url)
    client.paint(running.url, 2, [[250, 30], [280, 30]])
    page, three = open_tab(running.url), client.labels_of(running.url)
    settle(page)
    edit_class(page, 2, fate)
    shown = labels_on_screen(page, running.project.palette.colours)
    accept(page)
    np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), shown)
    press(page, "ArrowLeft")
    page.click("#removed button")
    settle(page)
    restored = labels_on_screen(page, running.project.palette.colours)
    assert shown.max() == 1 and restored[three == 2].mean() > 1.95
    np.testing.assert_array_equal(restored[three != 2], shown[three != 2])
    dataset = ahnseg.open_dataset("folder", tmp_path / "data")
    np.testing.assert_array_equal(dataset.samples[0].load(dataset.classes)[1], restored)


def test_shortcuts_work_after_a_band_is_chosen_or_the_dialog_is_cancelled(running, open_tab):
    page = open_tab(running.url)
    settle(page)
    page.focus("#shown")
    page.select_option("#shown", "grey")
    press(page, "2")
    assert chosen(page) == "object"
    page.locator("#classes .edit").first.click()
    page.focus("#class-fate")
    page.click("#class-cancel")
    press(page, "1", "e", "ArrowRight")
    assert chosen(page) == "background"
    assert page.get_attribute("#eraser", "aria-pressed") == "true"
    assert page.url.endswith("#2")
    page.locator("#classes .edit").first.click()
    press(page, "Escape", "ArrowLeft")
    assert page.url.endswith("#1")


def test_the_dialog_stays_with_its_error_and_the_brush_follows_a_merge(running, open_tab):
    page = open_tab(running.url)
    settle(page)
    page.keyboard.type("2nObject\n")
    page.wait_for_selector("#class-error:has-text('two classes are named')")
    assert chosen(page) == "object"
    assert "422" in open_tab.errors.pop()
    page.keyboard.type("hedge\n")
    settle(page)
    assert page.is_hidden("#class-editor")
    assert (class_names(page), chosen(page)) == (["background", "object", "hedge"], "hedge")
    edit_class(page, 2, "is merged into object")
    assert chosen(page) == "object"


def test_the_state_is_true_after_erasing(running, open_tab, tmp_path):
    page = open_tab(running.url)
    paint_sky_and_road(page)
    accept(page)
    drag(page, [(-10, 12), (100, 12)])
    assert states(page)[:2] == ["accepted", "painted"]
    press(page, "e", "]", "]")
    drag(page, [(0, 12), (100, 12)])
    press(page, "ArrowLeft")
    drag(page, SKY)
    assert states(page)[:2] == ["accepted", "new"]
    assert len(ahnseg.open_dataset("folder", tmp_path / "data").samples) == 1


def test_a_stroke_that_is_covered_with_plain_has_no_effect(running, open_tab):
    page, wrong = open_tab(running.url), [(200, 30), (270, 30)]
    paint_sky_and_road(page)
    before, colour = client.labels_of(running.url), colour_at(page, 230, 30)
    drag(page, wrong)
    assert np.sum(client.labels_of(running.url) != before) > 600
    press(page, "1", "p", "]", "]")
    drag(page, wrong)
    page.mouse.move(0, 0)
    settle(page)
    np.testing.assert_array_equal(client.labels_of(running.url), before)
    assert colour_at(page, 230, 30) == colour


def faint_crack():
    """A line that is little darker than the grain around it, in a wide stain."""
    random, (rows, columns) = np.random.default_rng(0), np.mgrid[:240, :320]
    away = np.abs(rows - 130 - 18 * np.sin(columns / 40))
    grain = ndimage.gaussian_filter(random.normal(0, 30, rows.shape), 0.8)
    grey = 140 + grain - 18 * (away < 1.2) - 14 * np.exp(-((away / 25) ** 2))
    return grey.astype(np.uint8), away < 1.2


def test_a_two_pixel_stroke_on_a_faint_crack_stays_narrow(serve, photos, open_tab):
    grey, truth = faint_crack()
    Image.fromarray(grey).save(photos / "a.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        drag(page, [(30, 30), (130, 50)])
        press(page, "2", "[", "[", "[")
        assert page.inner_text("#size-shown") == "2 px"
        drag(page, [(x, 130 + 18 * np.sin(x / 40)) for x in range(100, 180, 8)])
        shown = client.labels_of(running.url) == 1
    assert shown.sum() < 2.5 * truth.sum()
    assert shown[truth].mean() > 0.6


def precipitates():
    """Dark blobs with narrow channels between them. Contrast fades away from each outline."""
    rows, columns = np.mgrid[:240, :320]
    middles = [(x, y) for x in (42, 122, 202) for y in (40, 120, 200)]
    distances = [(np.abs(columns - x) ** 4 + np.abs(rows - y) ** 4) ** 0.25 for x, y in middles]
    truth = np.min(distances, axis=0) < 35
    relief = ndimage.gaussian_filter(1.0 - truth, 1) - 0.9 * ndimage.gaussian_filter(
        1.0 - truth, 16
    )
    return np.random.default_rng(0).normal(130 + 45 * relief, 8).astype(np.uint8), truth


def test_the_result_follows_the_outlines_of_two_phases(serve, photos, open_tab):
    grey, truth = precipitates()
    Image.fromarray(grey).save(photos / "a.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        for key, x in (("2", 112), ("1", 275)):
            press(page, key)
            for y in (40, 120, 200):
                drag(page, [(x, y), (x + 20, y)], wait=False)
        settle(page)
        shown = client.labels_of(running.url) == 1
    assert shown[:, :230][~truth[:, :230]].mean() < 0.15  # the channels
    assert shown[truth].mean() > 0.9


def test_redo_straight_after_undo_is_done(running, open_tab, tmp_path):
    page = open_tab(running.url, routed=True)
    paint_sky_and_road(page)
    with slow_link(page, "**/undo?*"):
        page.keyboard.type("zy")
        page.wait_for_selector("#saved:has-text('not saved yet')")
    settle(page)
    assert len(stored_strokes(tmp_path)) == 2


def test_only_nine_classes_show_keys(running, open_tab):
    more = [{"name": f"c{n}", "color": f"#00000{n}"} for n in range(9)]
    client.set_classes(running.url, lambda rows: rows.extend(more))
    page = open_tab(running.url)
    settle(page)
    assert page.locator("#classes kbd:visible").all_text_contents() == list("123456789")


def test_three_bands_start_as_red_green_and_blue_and_outlast_a_reload(serve, open_tab, tmp_path):
    def bands():
        return [page.input_value(f"#band-{number}") for number in range(3)]

    (folder := tmp_path / "scenes").mkdir()
    said = {"axes": "CYX", "Channel": {"Name": ["blue", "green", "red", "nir", "a", "b"]}}
    tifffile.imwrite(folder / "a.ome.tif", np.moveaxis(fields(0)[0], 2, 0), metadata=said)
    with serve(folder) as running:
        page = open_tab(running.url)
        settle(page)
        page.select_option("#shown", "colour")
        assert bands() == ["3", "2", "1"]
        page.select_option("#band-0", "4")
        with page.expect_request("**/picture?*bands=4%2C2%2C1*"):
            page.reload()
        settle(page)
        assert (page.input_value("#shown"), bands()) == ("colour", ["4", "2", "1"])
