"""Download MSRC-21, and open it in the original archive's layout or as PNGs."""

import http.client
import os
import re
import shutil
import stat
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath

from ahnseg.datasets.dataset import Dataset, Sample, refuse_if_any
from ahnseg.errors import AhnsegError, param
from ahnseg.image.classes import ClassTable
from ahnseg.io.listing import child_named, folder_entries, image_files, is_litter
from ahnseg.io.source import Source
from ahnseg.io.text import list_entries
from ahnseg.io.write import PARTIAL_PREFIX, require_writable
from ahnseg.runtime.folders import data_folder
from ahnseg.runtime.messages import progress_bar

_COLOURS = {
    "building": (128, 0, 0),
    "grass": (0, 128, 0),
    "tree": (128, 128, 0),
    "cow": (0, 0, 128),
    "sheep": (0, 128, 128),
    "sky": (128, 128, 128),
    "aeroplane": (192, 0, 0),
    "water": (64, 128, 0),
    "face": (192, 128, 0),
    "car": (64, 0, 128),
    "bicycle": (192, 0, 128),
    "flower": (64, 128, 128),
    "sign": (192, 128, 128),
    "bird": (0, 64, 0),
    "book": (128, 64, 0),
    "chair": (0, 192, 0),
    "road": (128, 64, 128),
    "cat": (0, 192, 128),
    "dog": (128, 192, 128),
    "body": (64, 64, 0),
    "boat": (192, 64, 0),
}
_VOID_HORSE_MOUNTAIN = ((0, 0, 0), (128, 0, 128), (64, 0, 0))
CLASSES = ClassTable(
    names=tuple(_COLOURS),
    colours=tuple(_COLOURS.values()),
    indices=tuple(range(len(_COLOURS))),
    ignored_indices=(255,),
    ignored_colours=_VOID_HORSE_MOUNTAIN,
    colours_identify=True,
    beside_coloured_masks=True,
)
_SPLIT_LISTS = {"train": "Train.txt", "val": "Validation.txt", "test": "Test.txt"}
MSRC_IMAGES = (
    "http://download.microsoft.com/download/3/3/9/339D8A24-47D7-412F-A1E8-1A415BC48A15/"
    "msrc_objcategimagedatabase_v2.zip"
)
MSRC_SPLITS = "http://jamie.shotton.org/work/data/TextonBoostSplits.zip"
_MOST_BYTES = 2 << 30
_TIMEOUT = 30


def default_root() -> Path:
    return Path(os.environ.get("AHNSEG_MSRC_ROOT") or data_folder() / "msrc").expanduser()


def open_msrc(root: Path) -> Dataset:
    inner = [path for path in folder_entries(root) if path.is_dir()] if root.is_dir() else []
    folders = [root, *inner]
    images, truths = (_first(folders, name) for name in ("Images", "GroundTruth"))
    files = image_files(images) if images else []
    if not files or not truths:
        raise AhnsegError(
            f"{root}: no MSRC data (Images/ and GroundTruth/) here; run `ahnseg data fetch msrc`, "
            f"or point {param('root')} or AHNSEG_MSRC_ROOT at your copy"
        )
    masks = {path.stem.lower().removesuffix("_gt"): path for path in image_files(truths)}
    problems = [
        f"{path}: no ground truth in {truths}; unpack the data set again"
        for path in files
        if path.stem.lower() not in masks
    ]
    refuse_if_any(problems, root)
    samples = {
        name: Sample(name, Source(path), Source(masks[name]))
        for path in files
        if (name := path.stem.lower())
    }
    splits = {
        split: _read_list(path, samples)
        for split, name in _SPLIT_LISTS.items()
        if (path := _first(folders, name))
    }
    return Dataset("msrc", root, CLASSES, tuple(samples.values()), splits)


def _first(folders: list[Path], name: str) -> Path | None:
    return next(filter(None, (child_named(folder, name) for folder in folders)), None)


def _read_list(path: Path, samples: dict[str, Sample]) -> tuple[Sample, ...]:
    listed = {}
    for number, entry in list_entries(path):
        stem = re.split(r"[/\\]", entry)[-1].rsplit(".", 1)[0].lower()
        if stem not in samples:
            raise AhnsegError(
                f"{path}: line {number} names {entry!r}, which is not in Images/; "
                "list one image a line"
            )
        listed[stem] = samples[stem]
    return tuple(listed.values())


def fetch_msrc(root: Path, archives: Sequence[str], progress: bool) -> Dataset:
    """Unpack MSRC-21 into `root`.

    With no `archives`, download whichever of the images and the split lists `root` lacks.
    """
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
