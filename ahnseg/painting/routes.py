"""What the page may ask of the server."""

import shlex
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from flask import Blueprint, Flask, Response, abort, jsonify, request, send_from_directory
from werkzeug.exceptions import HTTPException

from ahnseg.datasets.paint_folder import Sheet, palette_from_json
from ahnseg.errors import AhnsegError, unexpected
from ahnseg.imaging.bands import band_words
from ahnseg.masks.brush import MOST_POINTS, stroke_from_json
from ahnseg.painting.guards import guard
from ahnseg.painting.pictures import PICTURE_TILE, Look, Tile
from ahnseg.painting.project import Outdated, Project
from ahnseg.painting.result import LABEL_TILE
from ahnseg.painting.studio import Studio
from ahnseg.runtime.messages import log_error

_PAGE = Path(__file__).parent / "page"
# Named here, as the registry of Windows may call a script plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def train_command(studio: Studio) -> str:
    """The model goes in the project's own folder, where no other project's can be."""
    root = studio.project.folder.root
    flags = "--root", str(root), "-o", str(root / "model.npz"), *studio.tools.train_flags
    return shlex.join(["ahnseg", "train", *flags])


def create_app(studio: Studio, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    guard(app, token)
    app.register_blueprint(_page_routes(), url_prefix=f"/{token}")
    for routes in (_work_routes(studio), _view_routes(studio)):
        app.register_blueprint(routes, url_prefix=f"/{token}/api")
    app.register_error_handler(Outdated, lambda _: jsonify(outdated=True))
    app.register_error_handler(Exception, _explain)
    return app


def _page_routes() -> Blueprint:
    routes = Blueprint("page", __name__)

    @routes.get("/")
    @routes.get("/<name>")
    def page_file(name: str = "index.html") -> Response:
        return send_from_directory(_PAGE, name, mimetype=_TYPES.get(Path(name).suffix))

    return routes


def _work_routes(studio: Studio) -> Blueprint:
    """A change names the revision that its tab has seen. The reply says if that was `outdated`."""
    routes, project = Blueprint("work", __name__), studio.project

    @routes.get("/alive")
    def alive() -> dict[str, Any]:
        return {}

    @routes.get("/project")
    def read_project() -> dict[str, Any]:
        photos = [
            {
                "name": photo.name.as_posix(),
                "note": photo.note,
                "state": studio.photo_state(photo.stored_as),
            }
            for photo in project.photos
        ]
        left_out = [{"name": each.name.as_posix(), "note": each.note} for each in project.left_out]
        fixed = {"command": train_command(studio), "mostPoints": MOST_POINTS}
        return _classes(project) | fixed | {"photos": photos, "leftOut": left_out}

    @routes.post("/classes")
    def change_classes() -> dict[str, Any]:
        change = _change()
        try:
            project.set_classes(change["revision"], palette_from_json(change.get("classes")))
        except Outdated:
            return _classes(project) | {"outdated": True}
        return _classes(project)

    @routes.get("/photos/<int:photo>")
    def read_sheet(photo: int) -> dict[str, Any]:
        sheet = _sheet(studio, photo)
        with project.lock:
            history, states = project.history(sheet), project.slice_states(sheet.name)
            return {
                "revision": history.revision,
                "state": states.get(sheet.slice, "new"),
                "photoState": project.photo_state(sheet.name),
                "sliceStates": states,
                "strokes": [stroke.to_json() for stroke in history.strokes],
                "settled": len(history.strokes) - len(project.unsettled(sheet, history)),
                "canUndo": project.can_undo(sheet, history),
                "canRedo": bool(history.undone),
            }

    @routes.post("/photos/<int:photo>/<any(paint, undo, redo, accept, withdraw, clear):action>")
    def act(photo: int, action: str) -> dict[str, Any]:
        sheet, change = _sheet(studio, photo), _change()
        try:
            if action == "paint":
                stroke = stroke_from_json(change.get("stroke"), len(project.palette.names))
                project.paint(sheet, change["revision"], stroke)
            elif action == "accept":
                studio.accept(sheet, change["revision"], str(change.get("result")))
            else:
                getattr(project, action)(sheet, change["revision"])
        except Outdated:
            return read_sheet(photo) | {"outdated": True}
        return read_sheet(photo)

    return routes


def _view_routes(studio: Studio) -> Blueprint:
    """Pictures and results. A result is known by a token, which its preview brings."""
    routes = Blueprint("view", __name__)

    @routes.get("/photos/<int:photo>/image")
    def describe_image(photo: int) -> dict[str, Any]:
        sheet = _sheet(studio, photo)
        image, pictures = studio.opened(sheet.name)
        studio.prepare(sheet)
        *slices, height, width = image.shape
        sizes = {"width": width, "height": height, "slices": slices[0] if slices else 1}
        tiles = {"pictureTile": PICTURE_TILE, "labelTile": LABEL_TILE}
        return sizes | tiles | {"bands": pictures.band_names}

    @routes.get("/photos/<int:photo>/picture")
    def picture(photo: int) -> Response:
        bands = band_words(request.args.get("bands") or None)
        look = Look(bands, _number("brightness", -1, 1), _number("contrast", -8, 8))
        row, column, step = (int(_number(name, 0, 1 << 20)) for name in ("row", "column", "step"))
        tile = Tile(row, column, step) if step else None
        return Response(studio.picture(_sheet(studio, photo), look, tile), mimetype="image/jpeg")

    @routes.get("/photos/<int:photo>/overlay/<int:revision>")
    def preview(photo: int, revision: int) -> Response:
        if not (result := studio.result(_sheet(studio, photo), revision)):
            return jsonify(outdated=False)
        response = _bytes_of(result.preview)
        response.headers.update({"X-Step": str(result.canvas.step), "X-Result": result.token})
        return response

    @routes.get("/results/<token>/doubt")
    def doubt(token: str) -> Response:
        return _bytes_of(studio.shown(token).doubt)

    @routes.get("/results/<token>/tiles/<int:row>/<int:column>")
    def tile(token: str, row: int, column: int) -> Response:
        return _bytes_of(studio.tile(token, row, column))

    return routes


def _sheet(studio: Studio, photo: int) -> Sheet:
    if photo >= len(studio.project.photos):
        abort(404)
    name, number = studio.project.photos[photo].stored_as, int(_number("slice", 0, 1 << 30))
    if number and number >= studio.slices(name):
        abort(404, f"{name} has no slice {number + 1}.")
    return Sheet(name, number)


def _number(name: str, least: float, most: float) -> float:
    """From the address. It is 0 if it is not there."""
    number = request.args.get(name, 0.0, type=float)
    if not least <= number <= most:
        raise AhnsegError(f"{name} must be from {least} to {most}")
    return number


def _bytes_of(values: np.ndarray) -> Response:
    """One byte a pixel, so that the page can recolour it."""
    headers = {"X-Width": str(values.shape[1]), "X-Height": str(values.shape[0])}
    response = Response(zlib.compress(values.tobytes(), level=1), headers=headers)
    response.content_encoding, response.mimetype = "deflate", "application/octet-stream"
    return response


def _change() -> dict[str, Any]:
    try:
        change = request.get_json()
    except RecursionError:
        change = None
    if not isinstance(change, dict) or not isinstance(change.get("revision"), int):
        raise AhnsegError("a change must be a JSON object with a revision")
    return change


def _classes(project: Project) -> dict[str, Any]:
    palette = project.palette
    heirs = palette.heirs()[: len(palette.names)].tolist()
    return {"classes": palette.rows(), "heirs": heirs, "revision": palette.revision}


def _explain(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        message, status = error.description or error.name, error.code or 500
    elif isinstance(error, AhnsegError):
        message, status = str(error), 422
    elif isinstance(error, MemoryError):
        message, status = (
            "out of memory; close other programs, or paint on a part of the image",
            500,
        )
    else:
        message, status = unexpected(error), 500
        log_error(message, error)
    return Response(message.encode(errors="replace"), status, mimetype="text/plain")
