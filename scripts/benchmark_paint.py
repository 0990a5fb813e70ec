"""How soon `ahnseg paint` answers a stroke, and its memory over many photos.

Usage: python scripts/benchmark_paint.py [time] [memory]
Needs Linux, chromium, the `dev` extra and MSRC (AHNSEG_MSRC_ROOT). The photos are
MSRC's, enlarged to 640×480. Run it on an idle machine.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import psutil
from benchmark_commands import run
from PIL import Image
from playwright.sync_api import Page, sync_playwright

import ahnseg

# Times each stroke in the page: from lifting the brush, to the frame after the new overlay.
_STOPWATCH = """() => {
  window.seconds = [];
  let lifted = null;
  addEventListener("pointerup", () => { lifted = performance.now(); }, true);
  const status = document.getElementById("status");
  new MutationObserver(() => {
    if (lifted === null || status.classList.contains("busy")) return;
    const started = lifted;
    lifted = null;
    requestAnimationFrame(() => setTimeout(() => {
      seconds.push((performance.now() - started) / 1000);
    }));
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
def painting(photos: Path, *flags: str) -> Iterator[tuple[Page, psutil.Process]]:
    """The page in a browser of a laptop's size, and the process that serves it."""
    command = [sys.executable, "-m", "ahnseg", "paint", str(photos), "--no-browser", *flags]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    try:
        assert server.stdout
        with sync_playwright() as playwright:
            quiet = ["--disable-gpu", "--disable-background-networking"]
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=quiet
            )
            page = browser.new_page(viewport={"width": 1366, "height": 700})
            page.goto(server.stdout.readline().split()[-1])
            settle(page)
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


def stroke_seconds(photos: Path, count: int, *flags: str) -> list[float]:
    with painting(photos, "-o", tempfile.mkdtemp(dir="."), *flags) as (page, _):
        page.evaluate(_STOPWATCH)
        for _photo in range(count):
            for key, height in _STROKES:
                stroke(page, key, [(0.35, height), (0.65, height)])
            next_photo(page)
        return list(page.evaluate("seconds"))[1:]  # the very first stroke has no result


def batch_seconds() -> float:
    """Of one more photo in a batch, so without the time to start."""
    few, many = (
        run("segment", write_photos(count), "--config=fast", "-j1", "--force", "-o", "out").seconds
        for count in (4, 44)
    )
    return (many - few) / 40


def time() -> None:
    photos, model = write_photos(12), Path(ahnseg.__file__).parent / "bundled/msrc21.npz"
    run("segment", photos, "--config=fast", "-o", "out")  # compiles the kernels
    for title, flags in (("strokes alone", []), ("with --model", [f"--model={model}"])):
        before, seconds = batch_seconds(), stroke_seconds(photos, 12, *flags)
        batch, median = (before + batch_seconds()) / 2, statistics.median(seconds)
        print(
            f"{title}: median {median:.2f} s and at most {max(seconds):.2f} s over {len(seconds)} "
            f"strokes; a photo in a batch takes {batch:.2f} s; ratio {median / batch:.2f}"
        )


def memory() -> None:
    with painting(write_photos(500), "-o", "data") as (page, server):
        for photo in range(1, 501):
            for key, height in _STROKES[: 2 if photo % 10 == 1 else 1]:
                stroke(page, key, [(0.35, height), (0.65, height)])
            next_photo(page)
            if photo in (10, 50) or photo % 100 == 0:
                print(f"{photo} photos: {server.memory_info().rss / 2**20:.0f} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for part in sys.argv[1:] or ("time", "memory"):
            {"time": time, "memory": memory}[part]()
