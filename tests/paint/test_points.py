"""The page that labels reference points."""

import io
import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from stacks import write_nifti

import ahnseg
from ahnseg.labels.reference_points import read_points
from ahnseg.paint.points import PointWork, create_app


@pytest.fixture
def points(tmp_path, monkeypatch):
    """Twelve points on a noisy volume whose brightness is its class."""
    monkeypatch.chdir(tmp_path)
    labels = (np.random.default_rng(0).random((6, 20, 30)) < 0.5).astype(np.uint8)
    write_nifti("labels.nii", labels)
    write_nifti("image.nii", (100 + 50 * labels).astype(np.uint16))
    ahnseg.sample_points("labels.nii", "points.geojson", count=12, images="image.nii")
    return Path("points.geojson")


def test_the_point_is_in_the_middle_and_our_answer_is_never_sent(points):
    client = create_app(PointWork(points, None, ()), "key").test_client()
    assert client.get("/key/api/points").json == {
        "classes": ["class 0", "class 1"],
        "answers": [-1] * 12,
    }
    pictures = [Image.open(io.BytesIO(client.get(f"/key/api/points/{n}").data)) for n in range(12)]
    assert [each.getpixel((160, 160))[0] > 127 for each in pictures] == [
        *read_points(points).strata
    ]
    assert client.get("/other/api/points").status_code == 403
    assert client.get("/key/api/points/12").status_code == 404
    for bad in (2, "0", True, None):
        assert client.post("/key/api/points/0", json=bad).status_code in (415, 422)


def test_two_servers_lose_no_answer_and_new_points_get_no_old_ones(points):
    one, other = PointWork(points, None, ()), PointWork(points, None, ())
    one.answer(0, 1)
    other.answer(1, 0)
    assert read_points(points).answers[:3].tolist() == [1, 0, -1]
    ahnseg.sample_points("labels.nii", points, count=12, seed=1)
    with pytest.raises(ahnseg.AhnsegError, match="now holds other points"):
        one.answer(2, 1)
    with pytest.raises(ahnseg.AhnsegError, match="is not known or has moved"):
        PointWork(points, None, ())


@contextmanager
def served(*arguments):
    """The page's address. The server is then killed, with no chance to tidy up."""
    command = [sys.executable, "-m", "ahnseg", "paint", "--no-browser", "--points", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.kill()


def press(page, *keys):
    for key in keys:
        page.wait_for_selector("#status:not(.busy):not(:empty)")
        page.keyboard.press(key)
    page.wait_for_selector("#status:not(.busy):not(:empty)")
    return page.inner_text("#place")


@pytest.mark.slow
def test_labelling_resumes_after_the_server_stops_with_none_lost(points, open_tab):
    with served(points) as address:
        page = open_tab(address)
        assert press(page, "1", "2", "0", "2", "ArrowLeft", "1") == "Point 5 of 12"
    assert press(page, "2") == "Point 5 of 12" and "does not answer" in page.inner_text("#notice")
    open_tab.errors.clear()  # the browser logs that refused request
    with served(points) as address:
        page = open_tab(address)
        assert press(page) == "Point 5 of 12" and "4 done, 8 to go" in page.inner_text("#status")
        page.click("#answers button >> nth=1")
        press(page, *"1212121")
        assert "All are done" in page.inner_text("#status")
    assert read_points(points).answers.tolist() == [0, 1, -2, 0, 1, 0, 1, 0, 1, 0, 1, 0]
    assert json.loads(points.read_text())["features"][1]["properties"]["class"] == "class 1"
    assert ahnseg.evaluate_points(points).report()["sample"]["unsure"] == 1
