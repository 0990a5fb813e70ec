"""In a real browser: what is seen is what is stored, and no slip costs work."""

from urllib.parse import urlsplit

import numpy as np
import pytest
from paint import client
from paint.user import (
    ROAD,
    SKY,
    accept,
    class_names,
    drag,
    edit_class,
    labels_on_screen,
    paint_sky_and_road,
    press,
    settle,
    slow_link,
    states,
    stored_strokes,
    zoom_in_on,
)
from PIL import Image
from scenes import cells, crack, read_labels, street

import ahnseg

pytestmark = pytest.mark.slow


def stored_mask(tmp_path, name="a"):
    return read_labels(tmp_path / f"data/masks/{name}.png")


def trained_on(tmp_path):
    return [sample.name for sample in ahnseg.open_dataset("folder", tmp_path / "data").samples]


@pytest.mark.parametrize("first_with_model", [False, True])
def test_a_dot_that_agrees_leaves_an_accepted_mask_as_it_is(
    serve, photos, open_tab, street_model, tmp_path, first_with_model
):
    with serve(photos, ahnseg.load_model(street_model) if first_with_model else None) as running:
        client.paint_sky_and_road(running.url)
        client.accept(running.url)
        client.paint(running.url, 1, [[20, 30], [270, 30]], photo=1)
        client.paint(running.url, 0, [[20, 200], [270, 200]], photo=1)
    with serve(photos) as running:
        page = open_tab(running.url + "#1")
        settle(page)
        drag(page, [(150, 25)])
        assert states(page)[0] == "changed"
        shown = labels_on_screen(page, running.project.palette.colours)
    np.testing.assert_array_equal(shown, stored_mask(tmp_path))


def test_what_is_erased_has_no_effect_on_a_large_photo(serve, photos, open_tab):
    Image.fromarray(street(0, 216 * 6, 288 * 6)[0]).save(photos / "a.png")
    with serve(photos) as running:
        client.paint_sky_and_road(running.url, zoom=6)
        before = client.preview(running.url)[0]
        page = open_tab(running.url)
        page.wait_for_selector("#status[data-stage=sharpening], #status[data-stage=ready]")
        zoom_in_on(page, 1400, 300, 4)
        press(page, "2")
        drag(page, [(1200, 300), (1600, 300)])
        rows = np.nonzero(client.preview(running.url)[0] != before)[0]
        assert np.ptp(rows) > 3  # it covers one or two
        press(page, "e", "]", "]")
        drag(page, [(1200, 300), (1600, 300)])
        np.testing.assert_array_equal(client.preview(running.url)[0], before)
        page.close()  # or it would go on asking for tiles


def test_the_stored_mask_is_the_one_on_the_screen(serve, photos, open_tab, tmp_path):
    micrograph = np.tile(cells(0)[0], (5, 3, 1))[:512, :512]
    noise = np.random.default_rng(0).normal(0, 12, (512, 512, 1))
    Image.fromarray(np.clip(micrograph + noise, 0, 255).astype(np.uint8)).save(photos / "a.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        page.set_viewport_size({"width": 1700, "height": 1250})
        settle(page)
        drag(page, [(30, 30), (90, 30)])
        press(page, "2")
        drag(page, [(45, 75)])
        shown = labels_on_screen(page, running.project.palette.colours)
        accept(page)
    assert 0.03 < shown.mean() < 0.5
    np.testing.assert_array_equal(stored_mask(tmp_path), shown)


def test_a_result_that_another_tab_changed_is_shown_and_not_stored(running, open_tab, tmp_path):
    client.paint_sky_and_road(running.url, photo=1)
    page, colours = open_tab(running.url), running.project.palette.colours
    settle(page)
    before = labels_on_screen(page, colours)
    for y in (20, 30, 40):
        client.paint(running.url, 1, [[20, y], [270, y]], photo=2)
    accept(page)
    assert "nothing was done" in page.inner_text("#notice")
    assert not (tmp_path / "data/masks").exists()
    after = labels_on_screen(page, colours)
    assert (after != before).any()
    accept(page)
    np.testing.assert_array_equal(stored_mask(tmp_path), after)


def test_work_follows_its_photo_and_can_be_removed(serve, photos, open_tab, tmp_path):
    with serve(photos) as running:
        for photo in (0, 1):
            client.paint_sky_and_road(running.url, photo)
        client.accept(running.url)
    (photos / "b.png").unlink()
    (photos / "a.png").rename(photos / "z.png")
    (photos / "c.png").rename(photos / "a.png")
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        assert page.locator("#photos .name").all_text_contents() == ["a.png", "z.png", "b.png"]
        assert states(page) == ["new", "accepted", "painted"]
        page.click("#photos :text('only in the output folder')")
        settle(page)
        assert trained_on(tmp_path) == ["a", "b"]
        page.click("#clear")
        settle(page)
        assert trained_on(tmp_path) == ["a"]
        press(page, "z")
        assert trained_on(tmp_path) == ["a", "b"]


def test_painting_is_blocked_while_the_server_is_down(serve, photos, open_tab, tmp_path):
    with serve(photos) as running:
        page = open_tab(running.url)
        settle(page)
        drag(page, SKY)
    page.wait_for_selector("#status[data-stage=stopped]")
    drag(page, [(20, 100), (200, 100)], wait=False)
    assert page.evaluate("import('./main.js').then(({ work }) => work.unsaved)") == 0
    assert "does not answer" in page.inner_text("#notice")
    with serve(photos, port=urlsplit(running.url).port) as running:
        page.wait_for_selector("#notice:not(:has-text('does not answer'))")
        assert "address" in page.inner_text("#notice")
        assert "blocked" in page.inner_text("#status")
    assert len(stored_strokes(tmp_path)) == 1


def test_removing_a_class_and_taking_back_a_mask_can_be_undone(running, open_tab, tmp_path):
    def shown():
        return labels_on_screen(page, running.project.palette.colours)

    page = open_tab(running.url)
    paint_sky_and_road(page)
    two_classes = shown()
    press(page, "n", "Enter")
    drag(page, [(250, 30), (280, 30)])
    three_classes = shown()
    assert three_classes[30, 260] == 2
    edit_class(page, 2, "is removed")
    assert class_names(page) == ["background", "object"]
    np.testing.assert_array_equal(shown(), two_classes)
    page.click("#removed button")
    settle(page)
    np.testing.assert_array_equal(shown(), three_classes)
    accept(page)
    press(page, "ArrowLeft")
    edit_class(page, 2, "is merged into object")
    np.testing.assert_array_equal(shown(), np.minimum(three_classes, 1))
    page.click("#removed button")
    page.click("#withdraw")
    settle(page)
    assert states(page)[0] == "painted"
    press(page, "z")
    assert states(page)[0] == "accepted"
    np.testing.assert_array_equal(stored_mask(tmp_path), three_classes)


def test_choosing_a_class_is_not_renaming_it(running, open_tab):
    page = open_tab(running.url, routed=True)
    settle(page)
    page.click("#classes :text('object')")
    press(page, "e")
    assert page.get_attribute("#eraser", "aria-pressed") == "true"
    page.locator("#classes .edit").first.click()
    page.keyboard.type("oops")
    press(page, "Escape")
    assert running.project.palette.names == ("background", "object")
    with slow_link(page, "**/classes"):
        page.keyboard.type("nhedge\n")
        assert page.get_attribute("#pan", "aria-pressed") == "false"
        page.wait_for_selector("#saved:has-text('not saved yet')")
    settle(page)
    assert class_names(page) == ["background", "object", "hedge"]


def test_a_fine_stroke_on_a_crack_stays_as_wide_as_the_crack(serve, photos, open_tab):
    photo, truth = (np.concatenate([crack(seed, 60)[part] for seed in range(3)]) for part in (0, 1))
    Image.fromarray(photo).save(photos / "a.png")
    along = [(x + 0.5, 80.5 + truth[80:160, x].argmax()) for x in range(4, 16)]
    with serve(photos) as running:
        page = open_tab(running.url)
        page.set_viewport_size({"width": 1366, "height": 1000})
        page.fill("#size", "1")
        page.locator("#size").blur()
        settle(page)
        drag(page, [(50, 90), (80, 90)])
        press(page, "2")
        drag(page, along)
        shown = labels_on_screen(page, running.project.palette.colours)
    assert shown[80:160, :20].sum(axis=0).max() <= 5
    assert np.mean(shown[truth == 1]) > 0.6
    assert shown.sum() < 2.5 * truth.sum()


def test_the_panels_fold_away_in_a_narrow_window(running, open_tab):
    page = open_tab(running.url)
    page.set_viewport_size({"width": 640, "height": 700})
    settle(page)
    assert page.locator("#view").bounding_box()["width"] > 600
    assert page.evaluate("document.documentElement.scrollWidth") <= 640
    assert page.is_hidden("#classes")
    page.click("#show-classes")
    page.click("#classes :text('object')")
    assert page.is_hidden("#classes")
    assert page.inner_text("#chosen-name") == "object"


def test_a_message_goes_with_its_cause(serve, photos, open_tab):
    (photos / "a.png").write_bytes(b"not a picture")
    with serve(photos) as running:
        page = open_tab(running.url, routed=True)
        settle(page)
        assert "a.png" in page.inner_text("#notice")
        assert states(page)[0] == "damaged"
        press(page, "ArrowRight")
        assert page.is_hidden("#notice")
        page.route("**/paint?*", lambda route: route.fulfill(status=422, body="no room"), times=1)
        drag(page, SKY)
        assert page.inner_text("#notice-text") == "Not done: no room"
        drag(page, ROAD)
        assert page.is_hidden("#notice")
        assert all("422" in open_tab.errors.pop() for _ in range(2))


def test_a_click_beside_the_photo_does_nothing(running, open_tab, tmp_path):
    page = open_tab(running.url)
    paint_sky_and_road(page)
    press(page, "z")
    drag(page, [(-15, 100)])
    assert len(stored_strokes(tmp_path)) == 1
    assert page.is_enabled("#redo")
