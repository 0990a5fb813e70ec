"""Taking turns with other ahnseg processes."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ahnseg.errors import AhnsegError

_MARKER = ".in-use-"


@contextmanager
def locked(folder: Path, refusal: str | None = None) -> Iterator[None]:
    """Lock the folder itself, which leaves no file behind and ends with the process.

    If another process has it, this waits, or fails with the `refusal` if there is one.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if refusal else 0))
        except OSError as error:  # some network file systems have no locks
            if refusal and isinstance(error, BlockingIOError):
                raise AhnsegError(f"{folder}: {refusal}") from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def sharing(folder: Path, remove_after: bool) -> Iterator[None]:
    """Use a folder beside other processes. If the block finishes, the last user may remove it."""
    marker = folder / f"{_MARKER}{secrets.token_hex(8)}"
    with locked(folder.parent):
        folder.mkdir(exist_ok=True)
        stream = marker.open("wb")
        _can_lock(stream)
    try:
        yield
    finally:
        stream.close()
        marker.unlink(missing_ok=True)
    with locked(folder.parent):
        if remove_after and all(map(_is_abandoned, folder.glob(f"{_MARKER}*"))):
            shutil.rmtree(folder, ignore_errors=True)


def _is_abandoned(marker: Path) -> bool:
    """A live process holds its marker open, which Windows will not delete, and locked."""
    try:
        with marker.open("r+b") as stream:
            if not _can_lock(stream):
                return False
        marker.unlink()
    except OSError:
        return not marker.exists()
    return True


def _can_lock(stream: BinaryIO) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with suppress(OSError):
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False
