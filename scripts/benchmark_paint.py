"""How soon `ahnseg paint` answers a stroke, and its memory.

Usage: python scripts/benchmark_paint.py CHECKOUT [time] [large] [memory]

CHECKOUT is the source of release 0.6.0, which gets each stroke in turn with this one. Needs Linux,
chromium, the `dev` extra and MSRC (AHNSEG_MSRC_ROOT). Run it on an idle machine.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

import ahnseg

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
# A class's key, and the heights of its strokes as shares of the view.
_STROKES = (("1", 0.08), ("2", 0.5), ("1", 0.92), ("2", 0.42), ("2", 0.6))


def write_photos(count: int) -> Path:
    samples, folder = ahnseg.open_dataset("msrc").samples, Path(f"photos-{count}")
    folder.mkdir(exist_ok=True)
    for number in range(count):
        photo = Image.fromarray(samples[number * 37 % len(samples)].photo())
        photo.resize((640, 480), Image.Resampling.BICUBIC).save(folder / f"{number:03}.jpg")
    return folder


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextmanager
def painting(
    browser: Browser, photos: Path, *flags: str, release: Path | None = None
) -> Iterator[tuple[Page, psutil.Process]]:
    """The page in a window of a laptop's size, and the process that serves it."""
    command = [sys.executable, "-m", "ahnseg", "paint", str(photos), "--no-browser", *flags]
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
    try:
        assert server.stdout
        with browser.new_page(viewport={"width": 1366, "height": 700}) as page:
            page.goto(server.stdout.readline().split()[-1])
            settle(page)
            page.evaluate(_STOPWATCH)
            yield page, psutil.Process(server.pid)
    finally:
        server.terminate()
        server.wait()


def settle(page: Page) -> None:
    page.wait_for_selector("#status:not(.busy):not(:empty)", timeout=120_000)


def stroke(page: Page, key: str, points: list[tuple[float, float]]) -> None:
    """The `points` are shares of the view's width and height."""
    box = page.locator("#view").bounding_box()
    assert box
    page.keyboard.press(key)
    for number, (across, down) in enumerate(points):
        page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=4)
        if number == 0:
            page.mouse.down()
    page.mouse.up()
    settle(page)


def next_photo(page: Page) -> None:
    page.keyboard.press("ArrowRight")
    settle(page)


def new_folder() -> tuple[str, str]:
    return "-o", tempfile.mkdtemp(dir=".")


def wait_until_idle(server: psutil.Process) -> None:
    """So that what one server computes ahead does not slow the other."""
    while server.cpu_percent(0.2) > 10:
        pass


def seconds(page: Page, stage: str) -> np.ndarray:
    """Of each stroke since the last call but the first, which may have no result."""
    page.wait_for_timeout(100)
    return np.array(page.evaluate(f"seconds.{stage}.splice(0)")[1:])


def scattered_stroke(number: int) -> tuple[str, list[tuple[float, float]]]:
    """Short ones of two classes, one above the view's middle and one below."""
    across, down = np.random.default_rng(number).uniform((0.25, 0.1), (0.7, 0.4))
    return "12"[number % 2], [(across + end, down + 0.5 * (number % 2)) for end in (0, 0.05)]


def time(browser: Browser, release: Path) -> None:
    model = release / "ahnseg/bundled/msrc21.npz"
    lines = [(key, [(0.35, height), (0.65, height)]) for key, height in _STROKES]
    for title, count, strokes, flags in (
        ("20 strokes on one photo", 1, [scattered_stroke(n) for n in range(20)], []),
        ("5 strokes on each of 4 photos", 4, lines, []),
        ("the same with --model", 4, lines, [f"--model={model}"]),
    ):
        photos = write_photos(count)
        with (
            painting(browser, photos, *new_folder(), *flags) as ours,
            painting(browser, photos, *new_folder(), *flags, release=release) as theirs,
        ):
            for _photo in range(count):
                for key, points in strokes:
                    for page, _ in (ours, theirs):
                        wait_until_idle(ours[1])
                        wait_until_idle(theirs[1])
                        stroke(page, key, points)
                for page, _ in (ours, theirs):
                    next_photo(page)
            first, final = (np.median(seconds(ours[0], stage)) for stage in ("first", "final"))
            old = np.median(seconds(theirs[0], "first"))
        print(
            f"{title}: the first answer takes {first:.2f} s, and 0.6.0's {old:.2f} s; "
            f"ratio {first / old:.2f}. Full resolution takes {final:.2f} s"
        )


def large(browser: Browser, release: Path) -> None:
    """A mosaic of 12 megapixels, so that every tile has detail."""
    mosaic, folder = Image.new("RGB", (4000, 3000)), Path("large")
    for number, path in enumerate(sorted(write_photos(49).iterdir())):
        mosaic.paste(Image.open(path), (640 * (number % 7), 480 * (number // 7)))
    folder.mkdir()
    mosaic.save(folder / "mosaic.jpg", quality=95)
    for zoom in (1, 2, 4):
        with (
            painting(browser, folder, *new_folder()) as (page, server),
            painting(browser, folder, *new_folder(), release=release) as (old_page, _),
        ):
            zooming = f"({{ view }}) => view.zoomBy({zoom} / view.zoom)"
            page.evaluate(f"import('./main.js').then({zooming})")
            for number in range(10):
                stroke(page, *scattered_stroke(number))
                server.suspend()  # it is busy with what is out of view
                stroke(old_page, *scattered_stroke(number))
                server.resume()
            first, final = (np.median(seconds(page, stage)) for stage in ("first", "final"))
            old = np.median(seconds(old_page, "first"))
            with page.expect_response("**/accept*", timeout=600_000) as accepted:
                page.keyboard.press("Enter")
            peak = int(Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            print(
                f"at {zoom:.0%}: the first answer takes {first:.2f} s, and 0.6.0's {old:.2f} s; "
                f"the view is final in {final:.2f} s, or {final / old:.1f} times that; "
                f"accepting takes {accepted.value.request.timing['responseStart'] / 1000:.0f} s; "
                f"at most {peak / 1024:.0f} MB"
            )


def memory(browser: Browser, _release: Path) -> None:
    with painting(browser, write_photos(200), *new_folder()) as (page, server):
        for photo in range(1, 201):
            for key, height in _STROKES[: 2 if photo % 10 == 1 else 1]:
                stroke(page, key, [(0.35, height), (0.65, height)])
            next_photo(page)
            if photo in (10, 100, 200):
                print(f"{photo} photos: {server.memory_info().rss / 2**20:.0f} MB", flush=True)


if __name__ == "__main__":
    checkout, parts = Path(sys.argv[1]).resolve(), {"time": time, "large": large, "memory": memory}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), chromium() as opened:
        for part in sys.argv[2:] or parts:
            parts[part](opened, checkout)
