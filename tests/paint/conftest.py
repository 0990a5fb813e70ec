import shutil
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from particles import two_touch
from PIL import Image
from scenes import street

from ahnseg.backbones.weights import load_dinov2
from ahnseg.config import Config
from ahnseg.paint.canvas import Tools
from ahnseg.paint.image_list import ListedImage
from ahnseg.paint.server import serving

# So that the browser calls no one but the test's own server.
QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def photos(tmp_path):
    """A folder of three streets, of 288×216 pixels."""
    folder = tmp_path / "photos"
    folder.mkdir()
    for seed, name in enumerate("abc"):
        Image.fromarray(street(seed, 216, 288)[0]).save(folder / f"{name}.png")
    return folder


@pytest.fixture
def serve(tmp_path):
    """`with serve(folder) as running` paints its photos into tmp_path/data, on a free port."""

    @contextmanager
    def start(folder, model=None, rgb=(), port=0):
        listed = [ListedImage(path, Path(path.name)) for path in sorted(folder.iterdir())]
        config = Config(scale="fit" if model else None)  # the photos are larger than the model's
        tools = Tools(config, load_dinov2(), model, rgb=rgb).suited_to(
            [each.path for each in listed]
        )
        with serving(listed, tmp_path / "data", tools, port) as running:
            thread = threading.Thread(target=running.server.serve_forever, args=[0.02])
            thread.start()
            try:
                yield running
            finally:
                running.server.shutdown()
                thread.join()

    return start


@pytest.fixture
def discs(tmp_path):
    """A folder with one picture of `two_touch`."""
    (folder := tmp_path / "discs").mkdir()
    Image.fromarray(two_touch()[0]).save(folder / "a.png")
    return folder


@pytest.fixture
def running(serve, photos):
    with serve(photos) as started:
        yield started


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("install chromium, and put it on the PATH, to test the page of `ahnseg paint`")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET_BROWSER)


@pytest.fixture
def open_tab(browser):
    """Opens an address in a laptop's window. The test fails on an error in any tab's console.

    A test that holds back or answers the tab's requests must ask for `routed=True`.
    """
    errors = []

    def on_message(message):
        # A tab asks if its server is alive, also after the test has stopped that.
        if message.type == "error" and not message.location["url"].endswith("/alive"):
            errors.append(message.text)

    with ExitStack() as stack:

        def open_address(url, routed=False, **options):
            context = browser.new_context(viewport={"width": 1366, "height": 700}, **options)
            stack.callback(context.close)
            page = context.new_page()
            page.set_default_timeout(120_000)  # the kernels may have to be compiled first
            page.on("console", on_message)
            page.on("pageerror", lambda error: errors.append(str(error)))
            if routed:
                # In a page that has loaded, a request can slip past the first route that is set.
                page.route("**/never-requested", lambda route: route.abort())
            page.goto(url)
            return page

        open_address.errors = errors
        yield open_address
    assert errors == []
