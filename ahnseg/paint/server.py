"""Serve the painting page and its API."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flask import Blueprint, Flask, Response, abort, jsonify, request
from werkzeug.serving import BaseWSGIServer

from ahnseg.datasets.paint_folder import Sheet, palette_from_json
from ahnseg.errors import AhnsegError, quote_for_shell
from ahnseg.image.bands import Names, describe_bands, split_band_words
from ahnseg.image.image import Image
from ahnseg.io.write import lock_folder, require_writable
from ahnseg.labels.brush import MOST_POINTS
from ahnseg.labels.edits import edit_from_json
from ahnseg.paint.canvas import Tools
from ahnseg.paint.display import PICTURE_TILE, Look, Tile
from ahnseg.paint.image_list import ListedImage
from ahnseg.paint.object_tool import MOST_CLICKS, EmbeddedView, clicks_from_json
from ahnseg.paint.project import Outdated, Project, Replaced
from ahnseg.paint.session import Session
from ahnseg.paint.tiles import LABEL_TILE
from ahnseg.paint.web import listen, new_app, open_server, query_number
from ahnseg.runtime.threads import one_thread


def train_command(session: Session) -> str:
    """Return the command that trains on this work.

    The model goes in the project's own folder, where no other project's can be.
    """
    root = session.project.folder.root
    flags = "--root", str(root), "-o", str(root / "model.npz")
    return " ".join(map(quote_for_shell, ["ahnseg", "train", *flags]))


def create_app(session: Session, token: str) -> Flask:
    app = new_app(token, "index.html")
    for routes in (_work_routes(session), _view_routes(session), _object_routes(session)):
        app.register_blueprint(routes, url_prefix=f"/{token}/api")
    app.register_error_handler(Outdated, lambda _: jsonify(outdated=True))
    return app


def _work_routes(session: Session) -> Blueprint:
    """Make the routes that read and change the work.

    A change names the revision that its tab has seen, and the edition of the image. The reply says
    if the one was `outdated`, or the other `replaced`.
    """
    routes, project = Blueprint("work", __name__), session.project

    @routes.get("/alive")
    def alive() -> dict[str, Any]:
        return {}

    @routes.get("/project")
    def read_project() -> dict[str, Any]:
        images = [
            {
                "name": image.name.as_posix(),
                "note": image.note,
                "state": session.image_state(image.stored_as),
            }
            for image in project.images
        ]
        left_out = [{"name": each.name.as_posix(), "note": each.note} for each in project.left_out]
        fixed = {"command": train_command(session), "mostPoints": MOST_POINTS}
        fixed["mostClicks"] = MOST_CLICKS
        return _classes(project) | fixed | {"photos": images, "leftOut": left_out}

    @routes.post("/classes")
    def change_classes() -> dict[str, Any]:
        change = _change()
        try:
            project.set_classes(change["revision"], palette_from_json(change.get("classes")))
        except Outdated:
            return _classes(project) | {"outdated": True}
        return _classes(project)

    @routes.get("/photos/<int:index>")
    def read_sheet(index: int) -> dict[str, Any]:
        sheet = _sheet(session, index)
        with project.lock:
            history, states = project.history(sheet), project.slice_states(sheet.name)
            return {
                "revision": history.revision,
                "edition": project.edition(sheet.name),
                "state": states.get(sheet.slice, "new"),
                "photoState": project.image_state(sheet.name),
                "sliceStates": states,
                "strokes": [stroke.to_json() for stroke in history.strokes],
                "settled": len(history.strokes) - len(project.unsettled(sheet, history)),
                "canUndo": project.can_undo(sheet, history),
                "canRedo": bool(history.undone),
            }

    @routes.post("/photos/<int:index>/<any(paint, undo, redo, accept, withdraw, clear):action>")
    def act(index: int, action: str) -> dict[str, Any]:
        sheet, change = _sheet(session, index), _change()
        try:
            last_read = project.opened.get(sheet.name, [None])[0]
            with suppress(AhnsegError):  # the work on a damaged image can still be removed
                session.grid(sheet.name)
            if seen := change.get("edition", last_read):
                project.require_edition(sheet.name, seen)
            if action == "paint":
                shape = session.grid(sheet.name).shape[-2:]
                edit = edit_from_json(change.get("stroke"), len(project.palette.names), shape)
                project.paint(sheet, change["revision"], edit)
            elif action == "accept":
                session.accept(sheet, change["revision"], str(change.get("result")))
            else:
                getattr(project, action)(sheet, change["revision"])
        except Outdated as error:
            return read_sheet(index) | {"outdated": True, "replaced": isinstance(error, Replaced)}
        return read_sheet(index)

    return routes


def _view_routes(session: Session) -> Blueprint:
    """Make the routes for images and results.

    A result is known by a token, which its preview brings.
    """
    routes = Blueprint("view", __name__)

    @routes.get("/photos/<int:index>/image")
    def describe_image(index: int) -> dict[str, Any]:
        sheet = _sheet(session, index)
        edition = session.project.edition(sheet.name)
        image, pictures = session.opened(sheet.name)
        session.prepare(sheet)
        *slices, height, width = image.shape
        sizes = {"width": width, "height": height, "slices": slices[0] if slices else 1}
        tiles = {"pictureTile": PICTURE_TILE, "labelTile": LABEL_TILE}
        bands = {"bands": pictures.band_names, "rgb": pictures.first_rgb}
        reading = _describe_reading(image, pictures.band_names, session.tools.reading)
        return sizes | tiles | bands | {"edition": edition, "reading": reading}

    @routes.get("/photos/<int:index>/picture")
    def picture(index: int) -> Response:
        row, column, step = (
            int(query_number(name, 0, 1 << 20)) for name in ("row", "column", "step")
        )
        tile = Tile(row, column, step) if step else None
        jpeg = session.picture(_sheet(session, index), _look(), tile)
        return Response(jpeg, mimetype="image/jpeg")

    @routes.get("/photos/<int:index>/overlay/<int:revision>")
    def preview(index: int, revision: int) -> Response:
        if not (result := session.result(_sheet(session, index), revision)):
            return jsonify(outdated=False)
        response = _bytes_of(session.merged(result.preview))
        response.headers.update({"X-Step": str(result.canvas.step), "X-Result": result.token})
        response.headers["X-Objects"] = str(result.object_count)
        return response

    @routes.get("/results/<token>/doubt")
    def doubt(token: str) -> Response:
        return _bytes_of(session.shown(token).doubt)

    @routes.get("/results/<token>/tiles/<int:row>/<int:column>")
    def tile(token: str, row: int, column: int) -> Response:
        return _bytes_of(session.tile(token, row, column))

    return routes


def _object_routes(session: Session) -> Blueprint:
    """Make the routes of the Object tool. Its outline is kept by sending it back as an edit."""
    routes = Blueprint("objects", __name__)

    def embedded(index: int) -> EmbeddedView:
        sheet = _sheet(session, index)
        height, width = session.grid(sheet.name).shape[-2:]
        top, bottom = (int(query_number(name, 0, height)) for name in ("top", "bottom"))
        left, right = (int(query_number(name, 0, width)) for name in ("left", "right"))
        if top >= bottom or left >= right:
            raise AhnsegError("the view holds no part of the image")
        return session.embedded(sheet, _look(), (slice(top, bottom), slice(left, right)))

    @routes.route("/sam", methods=["GET", "POST"])
    def load_sam() -> dict[str, Any]:
        if request.method == "POST":
            session.sam.start()
        return session.sam.status()

    @routes.get("/photos/<int:index>/embed")
    def embed(index: int) -> dict[str, Any]:
        embedded(index)
        return {}

    @routes.post("/photos/<int:index>/outline")
    def outline(index: int) -> dict[str, Any]:
        clicks = clicks_from_json(_body())
        found = embedded(index).propose(clicks)
        return {"outline": found and found.to_json()}

    return routes


def _look() -> Look:
    bands = split_band_words(request.args.get("bands") or None)
    return Look(bands, query_number("brightness", -1, 1), query_number("contrast", -8, 8))


def _describe_reading(image: Image, bands: Names, reading: dict[str, Any]) -> list[str]:
    """Say how an image was read, in a few lines."""
    *slices, height, width = image.shape
    size = "".join(f"{count} slices of " for count in slices) + f"{width}×{height} pixels"
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f" {value}")
        for name, value in reading.items()
    ]
    said = f"{size}, from {describe_bands(bands)}" + (f", with {' '.join(flags)}" if flags else "")
    return [said, *(f"This image: {note}" for note in image.notes)]


def _sheet(session: Session, index: int) -> Sheet:
    if index >= len(session.project.images):
        abort(404)
    name, number = session.project.images[index].stored_as, int(query_number("slice", 0, 1 << 30))
    if number and number >= session.slices(name):
        abort(404, f"{name} has no slice {number + 1}.")
    return Sheet(name, number)


def _bytes_of(values: np.ndarray) -> Response:
    """Send one byte a pixel, so that the page can recolour it."""
    headers = {"X-Width": str(values.shape[1]), "X-Height": str(values.shape[0])}
    response = Response(zlib.compress(values.tobytes(), level=1), headers=headers)
    response.content_encoding, response.mimetype = "deflate", "application/octet-stream"
    return response


def _body() -> dict[str, Any]:
    try:
        body = request.get_json()
    except RecursionError:
        body = None
    if not isinstance(body, dict):
        raise AhnsegError("the request must be a JSON object")
    return body


def _change() -> dict[str, Any]:
    if not isinstance((change := _body()).get("revision"), int):
        raise AhnsegError("a change must have a revision")
    return change


def _classes(project: Project) -> dict[str, Any]:
    palette = project.palette
    merge_table = palette.merge_table()[: len(palette.names)].tolist()
    return {"classes": palette.rows(), "merge_table": merge_table, "revision": palette.revision}


@dataclass(frozen=True)
class Serving:
    """A server that is ready. Call `server.serve_forever` to answer requests."""

    server: BaseWSGIServer
    url: str
    project: Project
    train_command: str


@contextmanager
def serving(
    images: Sequence[ListedImage], root: Path, tools: Tools, port: int = 0
) -> Iterator[Serving]:
    """Open or resume the work in `root`, and listen. With port 0, the system picks a free one."""
    with ExitStack() as stack:
        listener = stack.enter_context(listen(port))
        require_writable(root)
        stack.enter_context(
            lock_folder(root, "another `ahnseg paint` is using it; stop that one first")
        )
        stack.enter_context(one_thread())
        project = Project(root, images, tools.model)
        session = stack.enter_context(closing(Session(project, tools)))
        session.adopt_reading()
        session.warm_up()
        server, url = stack.enter_context(open_server(listener, partial(create_app, session)))
        yield Serving(server, url, project, train_command(session))
