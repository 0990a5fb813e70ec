"""How soon the page of `ahnseg paint` answers a stroke and a click.

A release gets each stroke in turn.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from playwright.sync_api import Browser, Page

from ahnseg.image.resample import resize_bytes
from common.bench import Bench
from common.browser import chromium, painting, settle, stroke
from common.mosaic import mosaic_of_shape
from common.racing import memory_of
from common.table import Table

# Times each stroke in the page: from lifting the brush to the frame after the first answer, and to
# the frame after all that is in view is final. The page of 0.6.0 has no stages.
_STOPWATCH = """() => {
  window.seconds = { first: [], final: [] };
  let lifted, awaited = new Set();
  addEventListener("pointerup", () => {
    [lifted, awaited] = [performance.now(), new Set(["first", "final"])];
  }, true);
  const status = document.getElementById("status");
  new MutationObserver(() => {
    const final = !status.classList.contains("busy");
    const reached = { final, first: final || status.dataset.stage === "sharpening" };
    for (const stage of [...awaited].filter((each) => reached[each])) {
      awaited.delete(stage);
      requestAnimationFrame(() => setTimeout(() => {
        seconds[stage].push((performance.now() - lifted) / 1000);
      }));
    }
  }).observe(status, { attributes: true });
}"""


def run(bench: Bench) -> Iterator[Table]:
    table, samples = Table("Median seconds"), bench.msrc().samples
    shape = bench.sized((480, 640), (96, 128))
    tiles = [resize_bytes(samples[37 * n % len(samples)].read_rgb(), shape) for n in range(49)]
    large = mosaic_of_shape(tiles, *bench.sized((3000, 4000), (600, 1000)))
    cases: dict[str, tuple[np.ndarray, int | None]] = {"640×480": (tiles[0], None)}
    for zoom in bench.sized([1, 4], [1]):
        cases[f"12 megapixels, at {zoom:.0%}"] = large, zoom
    with chromium() as browser:
        for row, (photo, own_zoom) in cases.items():
            table.add_row(row, _paint(bench, browser, photo, own_zoom))
    yield table


def _paint(bench: Bench, browser: Browser, photo: np.ndarray, zoom: int | None) -> dict[str, float]:
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    (photos := folder / "photos").mkdir()
    Image.fromarray(photo).save(photos / "photo.jpg", quality=95)
    with ExitStack() as stack:
        page, server = stack.enter_context(painting(browser, photos, folder / "ours"))
        page.evaluate(_STOPWATCH)
        if zoom:
            zooming = f"({{ view }}) => view.zoomBy({zoom} / view.zoom)"
            page.evaluate(f"import('./main.js').then({zooming})")
        if bench.release:
            old, _ = stack.enter_context(painting(browser, photos, folder / "old", bench.release))
            old.evaluate(_STOPWATCH)
        for number in range(bench.sized(20, 2)):
            stroke(page, *_scattered_stroke(number))
            if bench.release:
                psutil.Process(server).suspend()  # it is busy with what is out of view
                stroke(old, *_scattered_stroke(number))
                psutil.Process(server).resume()
        figures = {"First answer": _seconds(page, "first"), "Final view": _seconds(page, "final")}
        if bench.release:
            figures["The release's answer"] = _seconds(old, "first")
        with page.expect_response("**/accept*", timeout=600_000) as accepted:
            page.keyboard.press("Enter")
        figures["Accepting"] = accepted.value.request.timing["responseStart"] / 1000
        figures["MB"] = memory_of(server, "VmHWM")
        return figures | _click(bench, page) | {"MB with SAM": memory_of(server, "VmHWM")}


def _click(bench: Bench, page: Page) -> dict[str, float]:
    """Time clicks, three to an object, and then strokes while a new view is being embedded."""
    page.keyboard.press("z")  # the mask is taken back
    page.keyboard.press("c")
    page.wait_for_selector("#object-bar[data-ready=true]", timeout=600_000)
    settle(page)
    page.evaluate("seconds.first = []")
    for number in range(bench.sized(21, 3)):
        across, down = _scattered_stroke(number // 3)[1][0]
        stroke(page, "2", [(across + 0.02 * (number % 3), down)])
        if number % 3 == 2:
            page.keyboard.press("Escape")
    figures, embeddings = {"A click": _seconds(page, "first")}, []
    page.evaluate("seconds.first = []")
    for number in range(bench.sized(8, 2)):
        with page.expect_request("**/embed?*") as embedding:
            page.keyboard.press("c")
            page.fill("#brightness", str((number + 1) / 50))  # which makes the view a new one
        page.keyboard.press("b")
        stroke(page, *_scattered_stroke(100 + number))
        assert embedding.value.response()
        embeddings.append(embedding.value.timing["responseStart"] / 1000)
    figures["A stroke while embedding"] = _seconds(page, "first")
    return figures | {"Embedding": float(np.median(embeddings))}


def _scattered_stroke(number: int) -> tuple[str, list[tuple[float, float]]]:
    """Short ones of two classes, one above the view's middle and one below."""
    across, down = np.random.default_rng(number).uniform((0.25, 0.1), (0.7, 0.4))
    return "12"[number % 2], [(across + end, down + 0.5 * (number % 2)) for end in (0, 0.05)]


def _seconds(page: Page, stage: str) -> float:
    """The first stroke is left out, as it has no result."""
    page.wait_for_function(f"seconds.{stage}.length > 1")
    return float(np.median(page.evaluate(f"seconds.{stage}")[1:]))
