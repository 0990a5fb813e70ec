"""Lock a folder, so that ahnseg processes take turns to write in it."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ahnseg.errors import AhnsegError

_LOCK, _MARKER = ".ahnseg-lock", ".in-use-"


@contextmanager
def locked(folder: Path, refusal: str | None = None) -> Iterator[None]:
    """If another process has the folder, this waits, or fails with any `refusal`."""
    with _holding(folder / _LOCK, refusal):
        yield


@contextmanager
def sharing(folder: Path, remove_after: bool) -> Iterator[None]:
    """Use a folder beside other processes. If the block finishes, the last user may remove it."""
    with ExitStack() as stack:
        with locked(folder.parent):
            folder.mkdir(exist_ok=True)
            stack.enter_context(_holding(folder / f"{_MARKER}{secrets.token_hex(8)}"))
        yield
    with locked(folder.parent), suppress(AhnsegError):
        for marker in folder.glob(f"{_MARKER}*"):
            with _holding(marker, refusal="is still in use"):
                pass  # its process was killed
        if remove_after:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _holding(path: Path, refusal: str | None = None) -> Iterator[None]:
    """The lock ends with the process, and its file does not stay among the user's."""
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
