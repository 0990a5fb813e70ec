"""Painting on the page of `ahnseg paint`, in headless Chromium."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

from common.racing import Command


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextmanager
def painting(
    browser: Browser, photos: Path, output: Path, release: Path | None = None
) -> Iterator[tuple[Page, int]]:
    """The page in a window of a laptop's size, and the number of the process that serves it."""
    command = Command(["paint", photos, "-o", output.name, "--no-browser"], release)
    server = subprocess.Popen(
        command.words, stdout=subprocess.PIPE, text=True, cwd=output.parent, env=command.environment
    )
    with server:
        try:
            assert server.stdout
            with browser.new_page(viewport={"width": 1366, "height": 700}) as page:
                page.goto(server.stdout.readline().split()[-1])
                settle(page)
                yield page, server.pid
        finally:
            server.kill()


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
