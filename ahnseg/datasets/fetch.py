"""Downloading and unpacking zip archives into a folder, all or nothing."""

import http.client
import os
import shutil
import stat
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath

from ahnseg.datasets.dataset import Dataset
from ahnseg.datasets.msrc import open_msrc
from ahnseg.errors import AhnsegError, param
from ahnseg.files.atomic import PARTIAL_PREFIX, require_writable
from ahnseg.files.listing import is_litter
from ahnseg.files.reading import Source
from ahnseg.runtime.messages import progress_bar

MSRC_IMAGES = (
    "http://download.microsoft.com/download/3/3/9/339D8A24-47D7-412F-A1E8-1A415BC48A15/"
    "msrc_objcategimagedatabase_v2.zip"
)
MSRC_SPLITS = "http://jamie.shotton.org/work/data/TextonBoostSplits.zip"
_MOST_BYTES = 2 << 30
_TIMEOUT = 30


def fetch_msrc(root: Path, archives: Sequence[str], progress: bool) -> Dataset:
    """With no `archives`, download whichever of the images and the split lists `root` lacks."""
    if archives:
        _add(root, archives, progress)
        return open_msrc(root)
    try:
        dataset = open_msrc(root)
    except AhnsegError:
        _add(root, [MSRC_IMAGES], progress)
        dataset = open_msrc(root)
    if not dataset.splits:
        _add(root, [MSRC_SPLITS], progress)
    return open_msrc(root)


def _add(root: Path, archives: Sequence[str], progress: bool) -> None:
    """Add the archives' files (addresses or local zips) to `root`. Existing files are kept."""
    require_writable(root)
    try:
        with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=root) as name:
            staging = Path(name, "unpacked")
            for archive in archives:
                remote = archive.lower().startswith(("http://", "https://"))
                path = _download(archive, Path(name, "zip"), progress) if remote else Path(archive)
                _unpack(path, archive, staging)
            files = [path for path in staging.rglob("*") if path.is_file()]
            if not any(path.stem.lower().endswith(("_gt", "test")) for path in files):
                raise AhnsegError(f"{archives[0]}: holds no MSRC images or split lists; check it")
            for path in files:
                target = root / path.relative_to(staging)
                target.parent.mkdir(parents=True, exist_ok=True)
                if not target.exists():
                    os.replace(path, target)
    except OSError as error:
        raise AhnsegError(
            f"{root}: cannot unpack here ({error.strerror}); free some space or pass another "
            f"{param('root')}"
        ) from error


def _download(address: str, target: Path, progress: bool) -> Path:
    try:
        with urllib.request.urlopen(address, timeout=_TIMEOUT) as reply, target.open("wb") as out:
            with progress_bar("downloading", reply.length, progress, unit="B") as bar:
                while (block := reply.read(1 << 20)) and out.tell() < _MOST_BYTES:
                    bar.update(out.write(block))
            if block or reply.length:
                raise http.client.HTTPException("the transfer did not finish")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise AhnsegError(
            f"{address}: download failed ({error}); get the zip another way and run "
            "`ahnseg data fetch msrc FILE.zip`"
        ) from error
    return target


def _unpack(path: Path, name: str, folder: Path) -> None:
    try:
        with Source(path).open() as stream, zipfile.ZipFile(stream) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise AhnsegError(f"{name}: unpacks to over 2 GB, so it is not MSRC; check it")
            for member in archive.infolist():
                parts = PurePosixPath(member.filename.replace("\\", "/")).parts
                escapes = ".." in parts or PureWindowsPath(member.filename).anchor
                if escapes or stat.S_ISLNK(member.external_attr >> 16):
                    raise AhnsegError(
                        f"{name}: the member {member.filename!r} would escape the folder; "
                        "nothing was unpacked, so get the archive from a source you trust"
                    )
                if member.is_dir() or any(is_litter(Path(part)) for part in parts):
                    continue
                target = folder.joinpath(*parts)
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as packed, target.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise AhnsegError(f"{name}: not a usable zip file ({error}); download it again") from error
