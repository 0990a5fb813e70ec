"""Asking the test's own server what the page would."""

import http.client
import json
import shlex
import zlib
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np

import ahnseg
from ahnseg.labels.edits import Outline
from ahnseg.paint.tiles import LABEL_TILE


def ask(url, path="", body=None, **headers):
    address = urlsplit(url)
    with closing(http.client.HTTPConnection(address.netloc, timeout=120)) as connection:
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        headers = {"Content-Type": "application/json"} | headers
        connection.request("GET" if body is None else "POST", address.path + path, content, headers)
        response = connection.getresponse()
        response.body = response.read()
        return response


def photo_record(url, photo=0, slice_number=0):
    return json.loads(ask(url, f"api/photos/{photo}?slice={slice_number}").body)


def change(url, action, photo=0, slice_number=0, **more):
    body = {"revision": photo_record(url, photo, slice_number)["revision"]} | more
    response = ask(url, f"api/photos/{photo}/{action}?slice={slice_number}", body)
    assert response.status == 200, response.body
    return json.loads(response.body)


def paint(url, label, points, photo=0, size=6, slice_number=0, **more):
    stroke = {"label": label, "size": size, "points": points} | more
    return change(url, "paint", photo, slice_number, stroke=stroke)


def paint_sky_and_road(url, photo=0, zoom=1):
    for label, y in ((0, 12), (1, 205)):
        paint(url, label, [[20 * zoom, y * zoom], [270 * zoom, y * zoom]], photo, 6 * zoom)


def bytes_at(url, path):
    response = ask(url, f"api/{path}")
    assert "X-Width" in response.headers, response.body
    values = np.frombuffer(zlib.decompress(response.body), np.uint8)
    return values.reshape(-1, int(response.headers["X-Width"])), response.headers["X-Result"]


def preview(url, photo=0, slice_number=0):
    """Its labels, and the result's token."""
    revision = photo_record(url, photo, slice_number)["revision"]
    return bytes_at(url, f"photos/{photo}/overlay/{revision}?slice={slice_number}")


def labels_of(url, photo=0, slice_number=0):
    """The whole result, from its tiles."""
    image = json.loads(ask(url, f"api/photos/{photo}/image").body)
    rows, columns = (range(-(-image[side] // LABEL_TILE)) for side in ("height", "width"))
    tiles = f"results/{preview(url, photo, slice_number)[1]}/tiles"
    heights = [min(LABEL_TILE, image["height"] - y * LABEL_TILE) for y in rows]  # edges may follow
    return np.block(
        [[bytes_at(url, f"{tiles}/{y}/{x}")[0][: heights[y]] for x in columns] for y in rows]
    )


def accept(url, photo=0, slice_number=0):
    return change(url, "accept", photo, slice_number, result=preview(url, photo, slice_number)[1])


def set_classes(url, edit):
    """`edit(rows)` changes the list of classes."""
    project = json.loads(ask(url, "api/project").body)
    edit(project["classes"])
    assert ask(url, "api/classes", project).status == 200


def accuracy(labels, truth):
    return np.mean((labels == truth)[truth < 2])


def keep_object(url, inside, label=1, photo=0, slice_number=0):
    outline = Outline.of(label, inside, 0, 0).to_json()
    return change(url, "paint", photo, slice_number, stroke=outline)


def train_as_told(run, told, *more):
    """With the command that the page shows. Returns the model, and what was said."""
    words = shlex.split(told)
    finished = run(*words[1:], "--quick", "-j1", *more)
    return ahnseg.load_model(words[words.index("-o") + 1]), finished.stderr
