"""The guards, and the promises about the user's work, against the test's own server."""

import json
import signal
import socket
import subprocess
import sys
from functools import partial
from urllib.parse import urlsplit

import numpy as np
import pytest
from paint.client import (
    accept,
    ask,
    change,
    labels_of,
    paint,
    paint_sky_and_road,
    photo_record,
    preview,
)
from PIL import Image
from scenes import read_labels

import ahnseg
from ahnseg.paint.web import MOST_REQUEST_BYTES


def test_it_listens_on_loopback_alone(running):
    assert running.server.socket.getsockname()[0] == "127.0.0.1"


def test_every_path_needs_the_token(running):
    address = urlsplit(running.url)
    for path in ("", "main.js", "api/project", "api/photos/0/picture"):
        assert ask(running.url, path).status == 200
        for start in ("/", address.path[:-2] + "/", "/%C3%A9/"):
            assert ask(f"http://{address.netloc}{start}", path).status == 403


def test_each_start_has_a_new_token(serve, photos):
    with serve(photos) as first:
        pass
    with serve(photos) as second:
        assert urlsplit(first.url).path != urlsplit(second.url).path


def test_the_host_must_be_this_machine(running):
    assert ask(running.url, Host="localhost:9000").status == 200  # as through a tunnel
    for host in ("other.invalid", "localhost.other.invalid", "127.0.0.1.other.invalid:80"):
        assert ask(running.url, Host=host).status == 403


def test_another_origin_changes_nothing(running):
    body = {"revision": 0, "stroke": {"label": 0, "size": 3, "points": [[1, 1]]}}
    for origin in ("http://other.invalid", "null", "http://127.0.0.1"):
        assert ask(running.url, "api/photos/0/paint", body, Origin=origin).status == 403
    assert photo_record(running.url)["strokes"] == []
    own = f"http://{urlsplit(running.url).netloc}"
    assert ask(running.url, "api/photos/0/paint", body, Origin=own).status == 200


def test_only_listed_photos_are_served(running, photos):
    Image.new("RGB", (9, 9)).save(photos / "later.png")
    for path in ("api/photos/3/picture", "api/photos/-1/picture", "api/photos/later.png/picture"):
        assert ask(running.url, path).status == 404
    for path in ("later.png", "../server.py", "..%2Fserver.py"):
        assert ask(running.url, path).status == 404


def test_a_large_request_is_refused_unread(running):
    size = {"Content-Length": str(MOST_REQUEST_BYTES + 1)}
    assert ask(running.url, "api/photos/0/paint", b"{}", **size).status == 413


def test_the_page_may_load_nothing_from_elsewhere(running):
    assert "default-src 'self'" in ask(running.url).headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    "fault",
    [{"label": 2}, {"label": "0"}, {"size": 1e9}, {"points": []}, {"points": [[1, float("nan")]]}],
)
def test_a_bad_stroke_is_refused(running, fault):
    stroke = {"label": 0, "size": 3, "points": [[1, 1]]} | fault
    assert ask(running.url, "api/photos/0/paint", {"revision": 0, "stroke": stroke}).status == 422
    assert photo_record(running.url)["revision"] == 0


def test_outdated_changes_to_masks_and_classes_are_not_made(running, tmp_path):
    paint_sky_and_road(running.url)
    shown = preview(running.url)[1]
    assert change(running.url, "accept", revision=1, result=shown)["outdated"]
    assert change(running.url, "accept", result="unseen")["outdated"]
    assert not (tmp_path / "data/masks").exists()
    for name in ("first", "second"):
        rows = [{"name": name, "color": "#000000"}, {"name": "b", "color": "#ffffff"}]
        reply = json.loads(ask(running.url, "api/classes", {"revision": 0, "classes": rows}).body)
    assert reply["outdated"]
    assert running.project.palette.names == ("first", "b")


def test_a_mask_is_kept_until_it_is_replaced_or_taken_back(running, tmp_path):
    paint_sky_and_road(running.url)
    shown = labels_of(running.url)
    assert accept(running.url)["state"] == "accepted"
    assert paint(running.url, 1, [[280, 40]])["state"] == "changed"
    np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), shown)
    dataset = ahnseg.open_dataset("folder", tmp_path / "data")
    assert (shown[40, 280], dataset.samples[0].load(dataset.classes)[1][40, 280]) == (0, 1)
    assert change(running.url, "undo")["state"] == "accepted"
    assert change(running.url, "withdraw")["state"] == "painted"
    assert not (tmp_path / "data/masks/a.png").exists()
    assert change(running.url, "undo")["state"] == "accepted"
    np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), shown)


def test_a_stroke_that_is_sent_twice_is_stored_once(running):
    body = {"revision": 0, "stroke": {"label": 0, "size": 3, "points": [[1, 1]]}}
    for _ in range(2):
        reply = json.loads(ask(running.url, "api/photos/0/paint", body).body)
    assert len(reply["strokes"]) == 1
    assert "outdated" not in reply


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("photos/0?slice=1", 404),
        ("photos/0/picture?bands=9", 422),
        ("photos/0/picture?contrast=nan", 422),
        ("photos/0/picture?step=1&row=7", 422),
        ("results/TOKEN/tiles/1/0", 422),
    ],
)
def test_what_an_image_lacks_is_refused(running, path, status):
    paint_sky_and_road(running.url)
    assert (
        ask(running.url, "api/" + path.replace("TOKEN", preview(running.url)[1])).status == status
    )


def test_the_command_resumes_after_it_is_killed(photos, tmp_path, run):
    command = [sys.executable, "-m", "ahnseg", "paint", photos, "-o", tmp_path / "data"]
    # A shell's background jobs ignore Ctrl-C, and so would their children.
    hearing = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    for stop in (signal.SIGKILL, signal.SIGINT):
        with subprocess.Popen(
            [*command, "--no-browser"], stdout=subprocess.PIPE, preexec_fn=hearing
        ) as process:
            try:
                url = process.stdout.readline().decode().split()[-1]
                paint_sky_and_road(url)
                record = change(url, "undo")
                refusal = run("paint", photos, "-o", tmp_path / "data", status=1).stderr
            finally:
                process.send_signal(stop)
            try:
                farewell = process.communicate(timeout=60)[0].decode()
            finally:
                process.kill()
    assert [stroke["label"] for stroke in record["strokes"]] == [0, 0]
    assert "another `ahnseg paint` is using it" in refusal
    assert process.returncode == 0
    assert "ahnseg train --root" in farewell


def test_what_cannot_be_started_is_said(photos, run, tmp_path):
    assert "holds other files" in run("paint", photos, "-o", tmp_path, status=1).stderr
    assert "no such file" in run("paint", "missing", "-o", "data", status=1).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "--port" in run("paint", photos, "-o", "data", "--port", port, status=1).stderr


def test_another_photo_never_gets_the_strokes_of_its_namesake(serve, photos):
    with serve(photos) as running:
        paint_sky_and_road(running.url)
    Image.new("RGB", (288, 216)).save(photos / "a.png")
    Image.new("RGB", (288, 216), "red").save(photos / "b.tif")
    with serve(photos) as running:
        listed = running.project.images
        assert [photo.stored_as.name for photo in listed] == [
            *("a-2.png", "b.png", "b-2.tif", "c.png", "a.png")
        ]
        assert [len(photo_record(running.url, n)["strokes"]) for n in range(5)] == [0, 0, 0, 0, 2]


@pytest.mark.parametrize("name", ["paint.json", "strokes/a.json"])
def test_a_damaged_or_later_file_is_named_and_left_alone(serve, photos, tmp_path, run, name):
    with serve(photos) as running:
        paint_sky_and_road(running.url)
    for content, said in (('{"format_v', "is damaged"), ('{"format_version": 4}', "was written")):
        (tmp_path / "data" / name).write_text(content)
        for command in (["paint", photos, "-o", "data"], ["train", "--root", "data"]):
            assert f"{name}: {said}" in run(*command, status=1).stderr
        assert (tmp_path / "data" / name).read_text() == content
