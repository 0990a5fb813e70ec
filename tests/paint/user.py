"""Working the page in a browser, as a person does."""

import base64
import json
from contextlib import contextmanager

import numpy as np
import tifffile

from ahnseg.labels.edits import Outline

SKY, ROAD = [(20, 12), (270, 12)], [(20, 205), (270, 205)]

# What the canvas shows at the middle of each of the image's pixels.
_READ_SCREEN = """async () => {
  const { view, work } = await import("./main.js");
  const { width, height } = work.sheet.image;
  const { canvas } = view;
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let text = "";
  for (let y = 0.5; y < height; y += 1) {
    for (let x = 0.5; x < width; x += 1) {
      const row = Math.floor(view.top + y * view.zoom);
      const start = 4 * (row * canvas.width + Math.floor(view.left + x * view.zoom));
      text += String.fromCharCode(...data.subarray(start, start + 3));
    }
  }
  return [height, width, btoa(text)];
}"""

# Playwright's `wait_for_function` takes a promise for true, so it cannot wait on an import.
_WAIT_UNTIL = """async () => {
  const { work } = await import("./main.js");
  for (const end = Date.now() + 120000; !(CONDITION); await new Promise(requestAnimationFrame)) {
    if (Date.now() > end) throw new Error("It never came true.");
  }
}"""


def wait_until(page, condition):
    """The `condition` is JavaScript, and may name the page's `work`."""
    page.evaluate(_WAIT_UNTIL.replace("CONDITION", condition))


@contextmanager
def slow_link(page, pattern):
    """Holds back the change that is sent within the block, until the block ends."""
    held = []
    page.route(pattern, lambda route: held.append(route))
    yield
    while not held:
        page.wait_for_selector("#saved:has-text('not saved yet')")
    held[0].continue_()


def settle(page):
    page.evaluate("new Promise(requestAnimationFrame)")
    page.wait_for_selector("#status[data-stage=ready]")
    page.evaluate("new Promise(requestAnimationFrame)")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    settle(page)


def view_of(page):
    """The zoom, and where the image's corner is."""
    return page.evaluate("import('./main.js').then(({ view }) => [view.zoom, view.left, view.top])")


def on_screen(page, x, y):
    box, (zoom, left, top) = page.locator("#view").bounding_box(), view_of(page)
    return box["x"] + left + x * zoom, box["y"] + top + y * zoom


def drag(page, points, wait=True):
    """The `points` are in the image's pixels."""
    first, *others = [on_screen(page, *point) for point in points]
    page.mouse.move(*first)
    page.mouse.down()
    for point in others:
        page.mouse.move(*point, steps=4)
    page.mouse.up()
    if wait:
        settle(page)


def zoom_in_on(page, x, y, factor):
    page.mouse.move(*on_screen(page, x, y))
    page.mouse.wheel(0, -500 * np.log(factor))
    settle(page)


def paint_sky_and_road(page, zoom=1):
    settle(page)
    for key, points in (("1", SKY), ("2", ROAD)):
        page.keyboard.press(key)
        drag(page, [(x * zoom, y * zoom) for x, y in points])


def accept(page):
    """It opens the next photo."""
    with page.expect_response("**/accept*"):
        page.keyboard.press("Shift+Enter" if page.is_visible("#object-bar") else "Enter")
    settle(page)


def colour_at(page, x, y):
    box, (across, down) = page.locator("#view").bounding_box(), on_screen(page, x, y)
    read = "([x, y]) => [...view.getContext('2d').getImageData(x, y, 1, 1).data]"
    return tuple(page.evaluate(read, [int(across - box["x"]), int(down - box["y"])])[:3])


def labels_on_screen(page, colours):
    """From the canvas's own pixels. The whole image must be in view, at a zoom of 2 or more."""
    assert view_of(page)[0] >= 2
    page.locator("#opacity").fill("100")
    page.locator("#opacity").blur()
    page.mouse.move(0, 0)
    press(page, "s")
    height, width, text = page.evaluate(_READ_SCREEN)
    press(page, "s")
    is_colour = (
        np.frombuffer(base64.b64decode(text), np.uint8).reshape(height, width, 1, 3) == colours
    )
    assert is_colour.all(axis=3).any(axis=2).all()
    return is_colour.all(axis=3).argmax(axis=2)


def states(page):
    return page.locator("#photos .state").all_text_contents()


def class_names(page):
    return page.locator("#classes .name").all_text_contents()


def stored_strokes(tmp_path, name="a"):
    return json.loads((tmp_path / f"data/strokes/{name}.json").read_text())["strokes"]


def take_object_tool(page):
    settle(page)
    page.keyboard.press("c")
    page.wait_for_selector("#object-bar[data-ready=true]")


def click(page, point, **options):
    page.mouse.click(*on_screen(page, *point), **options)
    settle(page)


def keep(page, *points):
    """One object for each of the points."""
    for point in points:
        click(page, point)
        press(page, "Enter")


def proposed(page, shape):
    outline = Outline(
        **page.evaluate("import('./main.js').then(m => m.objectTool.proposal.outline)")
    )
    inside = np.zeros(shape, bool)
    inside[outline.slices] = outline.inside()
    return inside


def object_count(page):
    return int(page.text_content("#object-count").partition(" ")[0] or 0)


def stored_objects(tmp_path, name="a"):
    return tifffile.imread(tmp_path / f"data/instances/{name}.tif")


def edit_class(page, place, fate):
    page.locator("#classes .edit").nth(place).click()
    page.select_option("#class-fate", label=fate)
    page.click("#class-save")
    settle(page)
