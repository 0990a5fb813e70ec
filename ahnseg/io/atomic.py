"""Write files so that none is ever half-written, and so that processes take turns in a folder."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ahnseg.errors import AhnsegError, DiskFull

PARTIAL_PREFIX = ".ahnseg-partial-"
_LOCK, _MARKER = ".ahnseg-lock", ".in-use-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block finishes."""
    partial, earlier = (path.parent / f"{PARTIAL_PREFIX}{secrets.token_hex(8)}" for _ in range(2))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if partial.is_file():
            with partial.open("r+b") as stream:
                os.fsync(stream.fileno())
        elif path.is_dir():
            os.replace(path, earlier)
        os.replace(partial, path)
        remove(earlier)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        remove(partial)


@contextmanager
def atomic_writer(path: Path) -> Iterator[BinaryIO]:
    with atomic_path(path) as partial, partial.open("xb") as stream:
        yield stream


def remove(path: Path) -> None:
    """Remove a file or a folder of our own, if that is possible."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_writer(path) as stream:
        stream.write(content)


def require_writable(folder: Path) -> None:
    """Fail now, not after the work, if results cannot be written in `folder`."""
    probe = folder / f"{PARTIAL_PREFIX}{secrets.token_hex(8)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from error


def remove_abandoned(folder: Path) -> None:
    """Clear away what a killed process left. Recent files may belong to a live one."""
    for partial in folder.glob(f"{PARTIAL_PREFIX}*"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > 3600:
                remove(partial)


def _unwritable(path: Path, error: OSError) -> AhnsegError:
    kind = DiskFull if error.errno in (errno.ENOSPC, errno.EDQUOT) else AhnsegError
    return kind(
        f"{path}: cannot be written ({error.strerror or error}); "
        "free some space or choose another output location"
    )


@contextmanager
def lock_folder(folder: Path, refusal: str | None = None) -> Iterator[None]:
    """Lock a folder. If another process has it, wait, or fail with any `refusal`."""
    with _holding(folder / _LOCK, refusal):
        yield


@contextmanager
def sharing(folder: Path, remove_after: bool) -> Iterator[None]:
    """Use a folder beside other processes. If the block finishes, the last user may remove it."""
    with ExitStack() as stack:
        with lock_folder(folder.parent):
            folder.mkdir(exist_ok=True)
            stack.enter_context(_holding(folder / f"{_MARKER}{secrets.token_hex(8)}"))
        yield
    with lock_folder(folder.parent), suppress(AhnsegError):
        for marker in folder.glob(f"{_MARKER}*"):
            with _holding(marker, refusal="is still in use"):
                pass  # its process was killed
        if remove_after:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _holding(path: Path, refusal: str | None = None) -> Iterator[None]:
    """Hold a lock file.

    The lock ends with the process, and its file does not stay among the user's.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(path, blocking=refusal is None)
    try:
        lock.acquire()
    except Timeout:
        raise AhnsegError(f"{path.parent}: {refusal}") from None
    except OSError:  # some network file systems have no locks
        pass
    try:
        yield
    finally:
        # filelock notices if a file was removed while it waited for it, and makes a new one.
        with suppress(OSError):
            path.unlink()
        lock.release()
