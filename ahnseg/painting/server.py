"""Serving the page, on this machine alone."""

import os
import secrets
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import require_writable
from ahnseg.files.locking import locked
from ahnseg.painting.listing import ListedPhoto
from ahnseg.painting.project import Project
from ahnseg.painting.routes import create_app, train_command
from ahnseg.painting.studio import Studio
from ahnseg.painting.tools import Tools
from ahnseg.runtime.threads import one_thread

_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Serving:
    """Call `server.serve_forever` to answer requests."""

    server: BaseWSGIServer
    url: str
    project: Project
    train_command: str


class _Handler(WSGIRequestHandler):
    # Or each small reply would wait 40 ms for the browser to acknowledge its headers.
    disable_nagle_algorithm = True

    def log(self, *_: Any) -> None:
        """A log of requests would bury the address, and repeat its token."""


@contextmanager
def serving(
    photos: Sequence[ListedPhoto], root: Path, tools: Tools, port: int = 0
) -> Iterator[Serving]:
    """Open or resume the work in `root`, and listen. With port 0, the system picks a free one."""
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        require_writable(root)
        stack.enter_context(locked(root, "another `ahnseg paint` is using it; stop that one first"))
        stack.enter_context(one_thread())
        project, token = Project(root, photos, tools.model), secrets.token_urlsafe(24)
        studio = stack.enter_context(closing(Studio(project, tools)))
        studio.warm_up()
        port = listener.getsockname()[1]
        server = make_server(
            _LOOPBACK,
            port,
            create_app(studio, token),
            threaded=True,
            request_handler=_Handler,
            fd=listener.fileno(),
        )
        stack.callback(server.server_close)
        yield Serving(server, f"http://{_LOOPBACK}:{port}/{token}/", project, train_command(studio))


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise AhnsegError(
            f"port {port}: cannot be opened ({reason}); pass another --port"
        ) from None
