"""Write files safely: whole or not at all, one process at a time, and never over a user's own.

Every output that a user names goes through `write_output`. An input is never replaced, as
`require_safe` refuses that before any work. Any other file is replaced only if it is ahnseg's own
unchanged result, and is otherwise kept beside the new one, as a .bak.
"""

import errno
import os
import platform
import re
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from ahnseg.errors import AhnsegError, DiskFull, UsageError
from ahnseg.io.digests import digest, file_digest, input_digest
from ahnseg.io.file_types import is_zarr
from ahnseg.io.listing import is_own_output, is_plain_folder, slice_files
from ahnseg.io.source import Source, as_source, data_file, other_parts
from ahnseg.io.suffixes import BLOCKS_PREFIX
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.messages import log

PARTIAL_PREFIX = ".ahnseg-partial-"
_HOUR, _WEEK = 3600, 7 * 24 * 3600
_LOCK, _MARKER = ".ahnseg-lock", ".in-use-"
# Bytes, or a function that writes a file or a folder at the path that it is given.
Content = bytes | Callable[[Path], object]
Digests = Collection[str | None]
# Of each of the ledger's 256 pages. A result that it has forgotten only costs a .bak.
_LINES_A_PAGE = 200
_EMPTY = digest(b"")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block finishes."""
    partial, earlier = _partial_in(path.parent), _partial_in(path.parent)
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
    probe = _partial_in(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from error


def remove_abandoned(folder: Path) -> None:
    """Clear away what killed processes left.

    Another machine's files may belong to a live process, and blocks may serve a run that resumes.
    """
    from psutil import pid_exists

    for path in folder.glob(".ahnseg-*"):
        with suppress(OSError):
            age = time.time() - path.stat().st_mtime
            if own := re.match(rf"{PARTIAL_PREFIX}{_machine()}-(\d+)-", path.name):
                is_abandoned = not pid_exists(int(own[1]))
            elif path.name.startswith(PARTIAL_PREFIX):
                is_abandoned = age > _HOUR
            else:
                is_abandoned = path.name.startswith(BLOCKS_PREFIX) and age > _WEEK
            if is_abandoned:
                remove(path)


def _partial_in(folder: Path) -> Path:
    """Name a temporary file after its process, so that a later one can tell if it is abandoned."""
    return folder / f"{PARTIAL_PREFIX}{_machine()}-{os.getpid()}-{secrets.token_hex(8)}"


def _machine() -> str:
    """Identify this machine, and on Linux the container, as each numbers its own processes."""
    return digest(
        f"{platform.node()} {os.path.realpath('/proc/self/ns/pid').rpartition('/')[2]}".encode()
    )[:8]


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

    # Ctrl-C can cut a release short. A singleton lets the clean-up take that lock again.
    lock = FileLock(path, blocking=refusal is None, is_singleton=refusal is None)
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


class InputFiles:
    """The files that a run reads, under whatever name or link they are reached."""

    def __init__(self, files: Iterable[Source | Path | str | None]) -> None:
        self._sources = [as_source(file) for file in dict.fromkeys(files) if file]

    def __contains__(self, path: Path) -> bool:
        return (key := _file_key(path)) is not None and key in self._keys

    @cached_property
    def _keys(self) -> set[tuple[int, int] | None]:
        return {_file_key(path) for source in self._sources for path in _parts(source)}

    def refuse(self, outputs: Iterable[Path]) -> None:
        """Stop if any of these is an input."""
        for path in outputs:
            if path in self:
                raise UsageError(
                    f"{path}: is an input, and the result would replace it; choose another output"
                )


def _parts(source: Source) -> list[Path]:
    """List a file with its sidecars, or a folder with its slices."""
    if not is_plain_folder(source.path):
        data = Source(data_file(source.path))
        beside = [each.path for each in data.sidecars() if not is_own_output(each.path)]
        return [source.path, data.path, *beside, *other_parts(source.path)]
    with suppress(AhnsegError):  # which is reported when it is read
        return [source.path, *slice_files(source.path)]
    return [source.path]


def _file_key(path: Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def require_safe(outputs: Iterable[Path | None], inputs: InputFiles) -> None:
    """Check, before any work, that each file can be written and is no input or other output."""
    paths = list(filter(None, outputs))
    inputs.refuse(paths)
    for number, path in enumerate(paths):
        if os.path.realpath(path) in map(os.path.realpath, paths[:number]):
            raise UsageError(f"{path}: is named for two outputs; give each its own name")
        _require_no_folder_or_device(path)
        require_writable(path.parent)
        remove_abandoned(path.parent)


def _require_no_folder_or_device(path: Path) -> None:
    if os.path.isdir(path) and not is_zarr(path):
        raise UsageError(f"{path}: is a folder; give the name of a file")
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise UsageError(f"{path}: is a pipe or device; give the name of a file")


def write_output(path: Path, content: Content, known: Digests | None = None, job: str = "") -> str:
    """Write a result atomically, keep any file of the user's that was there, and return its digest.

    Args:
        path: A file, or a Zarr store.
        content: What to write.
        known: The digests that this output had, if a report records them. Otherwise a ledger in
            the cache folder remembers them.
        job: What it was made from, if the result of another job must not be replaced either.
    """
    _require_no_folder_or_device(path)
    with atomic_path(path) as partial:
        if isinstance(content, bytes):
            partial.write_bytes(content)
        else:
            content(partial)
        written = output_digest(partial)
        if os.path.lexists(path) and (found := _digest_if_readable(path)) != written:
            is_own = _is_in_ledger(path, found, job) if known is None else found in known
            if not is_own and found != _EMPTY:
                _keep(path, found)
    if known is None:
        _add_to_ledger(path, written, job)
    return written


def remove_output(path: Path, known: Digests) -> None:
    """Remove an outdated result, or keep it as a .bak if it has none of the `known` digests."""
    if not os.path.lexists(path):
        return
    if (found := _digest_if_readable(path)) in known:
        remove(path)
    else:
        _keep(path, found)


def output_digest(path: Path) -> str:
    return (input_digest if path.is_dir() else file_digest)(Source(path))


def _digest_if_readable(path: Path) -> str:
    with suppress(AhnsegError):
        return output_digest(path)
    return "unread"


def _keep(path: Path, found: str) -> None:
    """Rename a user's file to a .bak. An earlier .bak is never replaced."""
    for number in count():
        ending = f".{found[:6]}{f'-{number}' if number else ''}.bak"
        # File names end at 255 bytes.
        kept = path.with_name(os.fsdecode(os.fsencode(path.name)[:235]) + ending)
        if not os.path.lexists(kept):
            break
    path.replace(kept)
    log.warning("%s: is not known as ahnseg's own result, so it is kept as %s", path, kept.name)


def _ledger_entry(path: Path, content_digest: str, job: str) -> tuple[Path, str]:
    """Return the file and the line that record one of our outputs.

    The line holds no names, and stays true when a folder is moved.
    """
    line = digest(ascii((path.name, content_digest, job)).encode())
    return cache_folder() / "written" / line[:2], line


def _lines(page: Path) -> list[str]:
    with suppress(OSError):
        return page.read_text(errors="replace").split()
    return []


def _is_in_ledger(path: Path, content_digest: str, job: str) -> bool:
    page, line = _ledger_entry(path, content_digest, job)
    return line in _lines(page)


def _add_to_ledger(path: Path, content_digest: str, job: str) -> None:
    page, line = _ledger_entry(path, content_digest, job)
    if line not in (lines := _lines(page)):
        with suppress(AhnsegError):  # the result itself is written
            write_atomically(page, "\n".join([*lines, line][-_LINES_A_PAGE:]).encode())
