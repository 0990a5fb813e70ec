"""The guards, and the promises about the user's work, against the test's own server."""

import http.client
import json
import signal
import socket
import subprocess
import sys
import zlib
from contextlib import closing
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from scenes import NAMES, fields, read_labels, street

import ahnseg
from ahnseg.painting import lessons, studio
from ahnseg.painting.guards import MOST_REQUEST_BYTES


def ask(url, path="", body=None, **headers):
    address = urlsplit(url)
    with closing(http.client.HTTPConnection(address.netloc, timeout=120)) as connection:
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        headers = {"Content-Type": "application/json"} | headers
        connection.request("GET" if body is None else "POST", address.path + path, content, headers)
        response = connection.getresponse()
        response.body = response.read()
        return response


def photo_record(url, photo=0):
    return json.loads(ask(url, f"api/photos/{photo}").body)


def change(url, action, photo=0, **more):
    body = {"revision": photo_record(url, photo)["revision"]} | more
    response = ask(url, f"api/photos/{photo}/{action}", body)
    assert response.status == 200, response.body
    return json.loads(response.body)


def paint(url, label, points, photo=0, size=6):
    return change(url, "paint", photo, stroke={"label": label, "size": size, "points": points})


def paint_sky_and_road(url, photo=0, zoom=1):
    for label, y in ((0, 12), (1, 205)):
        paint(url, label, [[20 * zoom, y * zoom], [270 * zoom, y * zoom]], photo, 6 * zoom)


def overlay(url, photo=0):
    response = ask(url, f"api/photos/{photo}/overlay/{photo_record(url, photo)['revision']}")
    shape = int(response.headers["X-Height"]), int(response.headers["X-Width"])
    return np.frombuffer(zlib.decompress(response.body), np.uint8).reshape(shape)


def accuracy(labels, truth):
    return np.mean((labels == truth)[truth < 2])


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
    for path in ("later.png", "../routes.py", "..%2Froutes.py"):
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
    assert change(running.url, "accept", revision=1)["outdated"]
    assert not (tmp_path / "data/masks").exists()
    for name in ("first", "second"):
        rows = [{"name": name, "color": "#000000"}, {"name": "b", "color": "#ffffff"}]
        reply = json.loads(ask(running.url, "api/classes", {"revision": 0, "classes": rows}).body)
    assert reply["outdated"]
    assert running.project.palette.names == ("first", "b")


def test_a_mask_is_kept_until_it_is_replaced_or_taken_back(running, tmp_path):
    paint_sky_and_road(running.url)
    shown = overlay(running.url)
    assert change(running.url, "accept")["state"] == "accepted"
    assert paint(running.url, 1, [[280, 40]])["state"] == "changed"
    np.testing.assert_array_equal(read_labels(tmp_path / "data/masks/a.png"), shown)
    dataset = ahnseg.open_dataset("folder", tmp_path / "data")
    assert (shown[40, 280], dataset.samples[0].load(dataset.classes)[1][40, 280]) == (0, 1)
    assert change(running.url, "undo")["state"] == "accepted"
    assert change(running.url, "withdraw")["state"] == "painted"
    assert not (tmp_path / "data/masks/a.png").exists()


def test_a_large_photo_is_previewed_smaller_and_accepted_whole(serve, photos, tmp_path):
    photo, truth = street(0, 216 * 5, 288 * 5)
    Image.fromarray(photo).save(photos / "a.png")
    with serve(photos) as running:
        paint_sky_and_road(running.url, zoom=5)
        assert overlay(running.url).size < truth.size
        change(running.url, "accept")
    assert accuracy(read_labels(tmp_path / "data/masks/a.png"), truth) > 0.98


def test_features_are_computed_once_and_ahead(serve, photos, monkeypatch):
    prepared, prepare = [], studio.prepare_canvas
    monkeypatch.setattr(studio, "prepare_canvas", lambda *a: prepared.append(a[0]) or prepare(*a))
    with serve(photos) as running:
        for _ in range(2):
            paint_sky_and_road(running.url)
            overlay(running.url)
        assert [path.name for path in prepared] == ["a.png", "b.png"]
        assert accuracy(overlay(running.url, 1), street(1, 216, 288)[1]) > 0.95
    with serve(photos) as running:  # the first photo teaches again, from its stored lesson
        prepared.clear()
        assert accuracy(overlay(running.url, 2), street(2, 216, 288)[1]) > 0.95
        assert [path.name for path in prepared] == ["c.png"]


def test_lessons_do_not_grow_with_the_photos(tmp_path):
    held, labels = lessons.Lessons(tmp_path), np.repeat([0, 1], 600)
    for photo in range(40):
        held.add(Path(str(photo)), "key", lessons.Lesson(np.zeros((1200, 2)), labels, labels[:0]))
    counts = [np.bincount(held.find(Path(str(photo)), "key").labels) for photo in range(40)]
    assert np.array_equal(counts, np.full((40, 2), 60))


def test_a_model_gives_the_classes_and_the_first_answers(serve, photos, street_model, tmp_path):
    model = ahnseg.load_model(street_model)
    with serve(photos, model) as running:
        assert running.project.palette.names == NAMES
        answer = ahnseg.segment(photos / "a.png", model).labels
        np.testing.assert_array_equal(overlay(running.url), answer)
        rows = [*running.project.palette.rows(), {"name": "grass", "color": "#00ff00"}]
        rows[0]["name"] = "heaven"
        ask(running.url, "api/classes", {"revision": 1, "classes": rows})
        for y in (175, 190, 205):
            paint(running.url, 4, [[10, y], [280, y]], size=8)
        corrected = overlay(running.url)
        assert np.mean(corrected[answer == 1] == 4) > 0.8
        assert np.mean(corrected[answer == 0] == 0) > 0.97
    with serve(photos, model) as running:
        assert running.project.palette.names == ("heaven", *NAMES[1:], "grass")
        taught, truth = overlay(running.url, 1), street(1, 216, 288)[1]
        assert np.mean(taught[truth == 1] == 4) > 0.8
        assert np.mean(taught[truth == 0] == 0) > 0.9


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


def test_another_photo_never_gets_the_strokes_of_its_namesake(serve, photos, caplog):
    with serve(photos) as running:
        paint_sky_and_road(running.url)
    Image.new("RGB", (288, 216)).save(photos / "a.png")
    Image.new("RGB", (288, 216)).save(photos / "b.tif")
    with serve(photos) as running:
        assert [photo.name.name for photo in running.project.photos] == ["b.png", "c.png"]
    assert caplog.text.count("left out") == 2


@pytest.mark.parametrize("name", ["paint.json", "strokes/a.json"])
def test_a_damaged_or_later_file_is_named_and_left_alone(serve, photos, tmp_path, run, name):
    with serve(photos) as running:
        paint_sky_and_road(running.url)
    for content, said in (('{"format_v', "is damaged"), ('{"format_version": 2}', "was written")):
        (tmp_path / "data" / name).write_text(content)
        for command in (["paint", photos, "-o", "data"], ["train", "--root", "data"]):
            assert f"{name}: {said}" in run(*command, status=1).stderr
        assert (tmp_path / "data" / name).read_text() == content


def test_strokes_on_six_bands_teach_the_next_image_and_make_a_data_set(serve, tmp_path):
    (folder := tmp_path / "scenes").mkdir()
    truths = []
    for seed in range(2):
        values, truth = fields(seed, 120, 160)
        np.save(folder / f"{seed}.npy", values)
        truths.append(truth)
    with serve(folder, rgb=("4", "5", "6")) as running:
        assert ask(running.url, "api/photos/0/picture").status == 200
        for (row, column), label in np.ndenumerate(truths[0][20::40, 20::40]):
            x, y = 20 + 40 * column, 20 + 40 * row
            paint(running.url, int(label == 1), [[x - 8, y], [x + 8, y]])
        assert np.mean(overlay(running.url, 1) == (truths[1] == 1)) > 0.9
    assert len(ahnseg.open_dataset("folder", tmp_path / "data").findings.intake.names) == 6
