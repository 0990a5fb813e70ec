"""What the page may ask of the server."""

import shlex
import zlib
from pathlib import Path
from typing import Any

from flask import Blueprint, Flask, Response, abort, jsonify, request, send_from_directory
from werkzeug.exceptions import HTTPException

from ahnseg.datasets.paint_folder import classes_from_json
from ahnseg.errors import AhnsegError, unexpected
from ahnseg.masks.brush import MOST_POINTS, stroke_from_json
from ahnseg.painting.guards import guard
from ahnseg.painting.project import Outdated, Project
from ahnseg.painting.studio import Studio
from ahnseg.runtime.messages import log_error

_PAGE = Path(__file__).parent / "page"
# Named here, as the registry of Windows may call a script plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def train_command(project: Project) -> str:
    return f"ahnseg train --root {shlex.quote(str(project.folder.root))}"


def create_app(studio: Studio, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    guard(app, token)
    app.register_blueprint(_page_routes(), url_prefix=f"/{token}")
    app.register_blueprint(_api_routes(studio), url_prefix=f"/{token}/api")
    app.register_error_handler(Exception, _explain)
    return app


def _page_routes() -> Blueprint:
    routes = Blueprint("page", __name__)

    @routes.get("/")
    @routes.get("/<name>")
    def page_file(name: str = "index.html") -> Response:
        return send_from_directory(_PAGE, name, mimetype=_TYPES.get(Path(name).suffix))

    return routes


def _api_routes(studio: Studio) -> Blueprint:
    """A change names the revision that its tab has seen. The reply says if that was `outdated`."""
    routes, project = Blueprint("api", __name__), studio.project

    @routes.before_request
    def require_listed_photo() -> None:
        if (request.view_args or {}).get("photo", 0) >= len(project.photos):
            abort(404)

    @routes.get("/project")
    def read_project() -> dict[str, Any]:
        photos = [
            {"name": photo.name.as_posix(), "state": project.states[number]}
            for number, photo in enumerate(project.photos)
        ]
        fixed = {"command": train_command(project), "mostPoints": MOST_POINTS}
        return _classes(project) | fixed | {"photos": photos}

    @routes.post("/classes")
    def change_classes() -> dict[str, Any]:
        change = _change()
        try:
            project.set_classes(change["revision"], *classes_from_json(change.get("classes")))
        except Outdated:
            return _classes(project) | {"outdated": True}
        return _classes(project)

    @routes.get("/photos/<int:photo>")
    def read_photo(photo: int) -> dict[str, Any]:
        history = project.history(photo)
        return {
            "revision": history.revision,
            "state": project.state_of(photo, history),
            "strokes": [vars(stroke) for stroke in history.strokes],
            "canRedo": bool(history.undone),
        }

    @routes.post("/photos/<int:photo>/paint")
    def paint(photo: int) -> dict[str, Any]:
        change = _change()
        stroke = stroke_from_json(change.get("stroke"), len(project.palette.names))
        try:
            project.paint(photo, change["revision"], stroke)
        except Outdated:
            return read_photo(photo) | {"outdated": True}
        return read_photo(photo)

    @routes.post("/photos/<int:photo>/<any(undo, redo, accept, withdraw):action>")
    def act(photo: int, action: str) -> dict[str, Any]:
        actions = {
            "undo": project.undo,
            "redo": project.redo,
            "accept": studio.accept,
            "withdraw": project.withdraw,
        }
        try:
            actions[action](photo, _change()["revision"])
        except Outdated:
            return read_photo(photo) | {"outdated": True}
        return read_photo(photo)

    @routes.get("/photos/<int:photo>/picture")
    def picture(photo: int) -> Response:
        studio.prepare(photo)
        content, shape = studio.picture(photo)
        return Response(content, mimetype="image/jpeg", headers=_size_headers(shape))

    @routes.get("/photos/<int:photo>/overlay/<int:revision>")
    def overlay(photo: int, revision: int) -> Response:
        """One byte a pixel, so that the page can recolour it. Without one, the JSON says why."""
        try:
            labels = studio.overlay(photo, revision)
        except Outdated:
            return jsonify(outdated=True)
        if labels is None:
            return jsonify(outdated=False)
        headers = _size_headers(labels.shape) | {"Content-Encoding": "deflate"}
        content = zlib.compress(labels.tobytes(), level=1)
        return Response(content, mimetype="application/octet-stream", headers=headers)

    return routes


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
    return {"classes": palette.rows(), "revision": palette.revision}


def _size_headers(shape: tuple[int, ...]) -> dict[str, str]:
    return {"X-Width": str(shape[1]), "X-Height": str(shape[0])}


def _explain(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        message, status = error.description or error.name, error.code or 500
    elif isinstance(error, AhnsegError):
        message, status = str(error), 422
    elif isinstance(error, MemoryError):
        message, status = "out of memory; pass a smaller --scale", 500
    else:
        message, status = unexpected(error), 500
        log_error(message, error)
    return Response(message.encode(errors="replace"), status, mimetype="text/plain")
