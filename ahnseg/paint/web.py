"""Serve a page to this user on this machine alone."""

import os
import re
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, request, send_from_directory
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from ahnseg.errors import AhnsegError, describe_unexpected
from ahnseg.runtime.messages import log_error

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


def new_app(token: str, first_page: str) -> Flask:
    """Make a guarded app that serves the pages' files, and explains its errors."""
    app = Flask(__name__, static_folder=None)
    guard(app, token)

    @app.get(f"/{token}/")
    @app.get(f"/{token}/<name>")
    def page_file(name: str = first_page) -> Response:
        return send_from_directory(_PAGE, name, mimetype=_TYPES.get(Path(name).suffix))

    app.register_error_handler(Exception, _explain)
    return app


def query_number(name: str, least: float, most: float) -> float:
    """Read a number from the request's address. It is 0 if it is not there."""
    number = request.args.get(name, 0.0, type=float)
    if not least <= number <= most:
        raise AhnsegError(f"{name} must be from {least} to {most}")
    return number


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


class _Handler(WSGIRequestHandler):
    """A request handler that keeps the request log quiet."""

    # Or each small reply would wait 40 ms for the browser to acknowledge its headers.
    disable_nagle_algorithm = True

    def log(self, *_: Any) -> None:
        """Log nothing. A log of requests would bury the address, and repeat its token."""


@contextmanager
def open_server(
    listener: socket.socket, create_app: Callable[[str], Flask]
) -> Iterator[tuple[BaseWSGIServer, str]]:
    """Serve the app that is made for a new token. Yield the server and the page's address."""
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    app, socket_number = create_app(token), listener.fileno()
    server = make_server(_LOOPBACK, port, app, True, request_handler=_Handler, fd=socket_number)
    try:
        yield server, f"http://{_LOOPBACK}:{port}/{token}/"
    finally:
        server.server_close()


def listen(port: int) -> socket.socket:
    """Listen on the loopback address. With port 0, the system picks a free one."""
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise AhnsegError(
            f"port {port}: cannot be opened ({reason}); pass another --port"
        ) from None
