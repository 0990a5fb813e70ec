"""Serve the painting page and its API, to this user on this machine alone."""

import os
import re
import secrets
import socket
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from flask import Blueprint, Flask, Response, abort, jsonify, request, send_from_directory
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from ahnseg.datasets.paint_folder import Sheet, palette_from_json
from ahnseg.errors import AhnsegError, describe_unexpected, quote_for_shell
from ahnseg.image.bands import split_band_words
from ahnseg.io.write import lock_folder, require_writable
from ahnseg.labels.brush import MOST_POINTS, stroke_from_json
from ahnseg.paint.canvas import Tools
from ahnseg.paint.display import PICTURE_TILE, Look, Tile
from ahnseg.paint.project import ListedImage, Outdated, Project
from ahnseg.paint.result import LABEL_TILE
from ahnseg.paint.session import Session
from ahnseg.runtime.messages import log_error
from ahnseg.runtime.threads import one_thread

# The longest stroke that is allowed fits with room to spare.
MOST_REQUEST_BYTES = 1 << 20
# Any port will do, as an SSH tunnel may have another one than the server.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_PAGE = Path(__file__).parent / "page"
# Named here, as the registry of Windows may call a script plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_LOOPBACK = "127.0.0.1"


def guard(app: Flask, token: str) -> None:
    """Refuse requests from other users and other web pages.

    Every path must start with the `token`.
    """
    app.config["MAX_CONTENT_LENGTH"] = MOST_REQUEST_BYTES

    @app.before_request
    def check() -> None:
        host = request.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host):
            abort(403, "This server answers only as 127.0.0.1 or localhost.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This server answers only its own page.")
        given = request.path.removeprefix("/").split("/")[0]
        if not secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            abort(403, "Open the address that `ahnseg paint` printed. It is new at every start.")
        if (request.content_length or 0) > MOST_REQUEST_BYTES:
            abort(413)

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response


def train_command(session: Session) -> str:
    """Return the command that trains on this work.

    The model goes in the project's own folder, where no other project's can be.
    """
    root = session.project.folder.root
    flags = "--root", str(root), "-o", str(root / "model.npz"), *session.tools.train_flags
    return " ".join(map(quote_for_shell, ["ahnseg", "train", *flags]))


def create_app(session: Session, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    guard(app, token)
    app.register_blueprint(_page_routes(), url_prefix=f"/{token}")
    for routes in (_work_routes(session), _view_routes(session)):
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


def _work_routes(session: Session) -> Blueprint:
    """Make the routes that read and change the work.

    A change names the revision that its tab has seen. The reply says if that was `outdated`.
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
            if action == "paint":
                stroke = stroke_from_json(change.get("stroke"), len(project.palette.names))
                project.paint(sheet, change["revision"], stroke)
            elif action == "accept":
                session.accept(sheet, change["revision"], str(change.get("result")))
            else:
                getattr(project, action)(sheet, change["revision"])
        except Outdated:
            return read_sheet(index) | {"outdated": True}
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
        image, pictures = session.opened(sheet.name)
        session.prepare(sheet)
        *slices, height, width = image.shape
        sizes = {"width": width, "height": height, "slices": slices[0] if slices else 1}
        tiles = {"pictureTile": PICTURE_TILE, "labelTile": LABEL_TILE}
        return sizes | tiles | {"bands": pictures.band_names}

    @routes.get("/photos/<int:index>/picture")
    def picture(index: int) -> Response:
        bands = split_band_words(request.args.get("bands") or None)
        look = Look(bands, _number("brightness", -1, 1), _number("contrast", -8, 8))
        row, column, step = (int(_number(name, 0, 1 << 20)) for name in ("row", "column", "step"))
        tile = Tile(row, column, step) if step else None
        return Response(session.picture(_sheet(session, index), look, tile), mimetype="image/jpeg")

    @routes.get("/photos/<int:index>/overlay/<int:revision>")
    def preview(index: int, revision: int) -> Response:
        if not (result := session.result(_sheet(session, index), revision)):
            return jsonify(outdated=False)
        response = _bytes_of(result.preview)
        response.headers.update({"X-Step": str(result.canvas.step), "X-Result": result.token})
        return response

    @routes.get("/results/<token>/doubt")
    def doubt(token: str) -> Response:
        return _bytes_of(session.shown(token).doubt)

    @routes.get("/results/<token>/tiles/<int:row>/<int:column>")
    def tile(token: str, row: int, column: int) -> Response:
        return _bytes_of(session.tile(token, row, column))

    return routes


def _sheet(session: Session, index: int) -> Sheet:
    if index >= len(session.project.images):
        abort(404)
    name, number = session.project.images[index].stored_as, int(_number("slice", 0, 1 << 30))
    if number and number >= session.slices(name):
        abort(404, f"{name} has no slice {number + 1}.")
    return Sheet(name, number)


def _number(name: str, least: float, most: float) -> float:
    """Read a number from the request's address. It is 0 if it is not there."""
    number = request.args.get(name, 0.0, type=float)
    if not least <= number <= most:
        raise AhnsegError(f"{name} must be from {least} to {most}")
    return number


def _bytes_of(values: np.ndarray) -> Response:
    """Send one byte a pixel, so that the page can recolour it."""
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
    merge_table = palette.merge_table()[: len(palette.names)].tolist()
    return {"classes": palette.rows(), "merge_table": merge_table, "revision": palette.revision}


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
        message, status = describe_unexpected(error), 500
        log_error(message, error)
    return Response(message.encode(errors="replace"), status, mimetype="text/plain")


@dataclass(frozen=True)
class Serving:
    """A server that is ready. Call `server.serve_forever` to answer requests."""

    server: BaseWSGIServer
    url: str
    project: Project
    train_command: str


class _Handler(WSGIRequestHandler):
    """A request handler that keeps the request log quiet."""

    # Or each small reply would wait 40 ms for the browser to acknowledge its headers.
    disable_nagle_algorithm = True

    def log(self, *_: Any) -> None:
        """Log nothing. A log of requests would bury the address, and repeat its token."""


@contextmanager
def serving(
    images: Sequence[ListedImage], root: Path, tools: Tools, port: int = 0
) -> Iterator[Serving]:
    """Open or resume the work in `root`, and listen. With port 0, the system picks a free one."""
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        require_writable(root)
        stack.enter_context(
            lock_folder(root, "another `ahnseg paint` is using it; stop that one first")
        )
        stack.enter_context(one_thread())
        project, token = Project(root, images, tools.model), secrets.token_urlsafe(24)
        session = stack.enter_context(closing(Session(project, tools)))
        session.warm_up()
        port = listener.getsockname()[1]
        server = make_server(
            _LOOPBACK,
            port,
            create_app(session, token),
            threaded=True,
            request_handler=_Handler,
            fd=listener.fileno(),
        )
        stack.callback(server.server_close)
        yield Serving(
            server, f"http://{_LOOPBACK}:{port}/{token}/", project, train_command(session)
        )


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise AhnsegError(
            f"port {port}: cannot be opened ({reason}); pass another --port"
        ) from None
