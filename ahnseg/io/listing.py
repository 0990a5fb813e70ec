"""List the images and the files of shapes in a folder."""

import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from ahnseg.errors import AhnsegError
from ahnseg.io import suffixes
from ahnseg.io.band_folders import band_files
from ahnseg.io.file_types import UNREAD_IMAGES, is_zarr, known_ending
from ahnseg.io.formats.dicom import holds_series, is_dicom
from ahnseg.io.source import envi_header

_IMAGE_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|png|bmp|tiff?|btf|svs|ndpi|qptiff|lsm|webp|gif|p[pgbn]m|jp2|avif)",
    re.I,
)
# With these endings, only a file with MRC's mark counts.
_ALSO_OTHER_FILES = (".map", ".rec")
_OWN_NAMES = ("summary.csv", "energy-time.png", "data-check.png", *suffixes.JOINED.values())
_LITTER = ("thumbs.db", "desktop.ini", ".ds_store", "__macosx", "@eadir")
_SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG\r\n")


def is_litter(path: Path) -> bool:
    """Tell whether a file is hidden, or is one that an operating system leaves in folders."""
    return path.name.startswith(".") or is_system_file(path)


def is_system_file(path: Path) -> bool:
    return path.name.startswith("._") or path.name.lower() in _LITTER


def is_own_output(path: Path) -> bool:
    return path.name.endswith(suffixes.ENDINGS) or path.name in _OWN_NAMES


def folder_entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not is_litter(path))
    except OSError as error:
        raise AhnsegError(
            f"{folder}: cannot be listed ({error.strerror}); check the path and its permissions"
        ) from error


def has_image_suffix(path: Path) -> bool:
    """Tell whether a path is named as an image is, or is a folder that counts as one.

    A format that cannot be read counts too, as that should be said, and not passed over.
    """
    is_named = _IMAGE_SUFFIX.fullmatch(path.suffix) or path.suffix.lower() in UNREAD_IMAGES
    return bool(is_named or is_volume(path) or is_dicom(path))


def is_volume(path: Path) -> bool:
    """Tell whether a path is an image of its own, and never a slice of a folder's volume."""
    return bool(known_ending(path)) or is_image_folder(path)


def is_image_folder(path: Path) -> bool:
    """Tell whether a folder is one image: a Zarr store, a DICOM series or a scene's bands."""
    return os.path.isdir(path) and (is_zarr(path) or holds_series(path) or bool(band_files(path)))


def is_plain_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_image_folder(path)


def stem_of(path: Path) -> str:
    """Return a name without its ending, which may have two parts. A folder of slices has none."""
    if ending := known_ending(path):
        return path.name[: -len(ending)]
    return Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem


def image_files(folder: Path) -> list[Path]:
    return _images_among([path for path in folder_entries(folder) if not is_plain_folder(path)])


def slice_files(folder: Path) -> list[Path]:
    """List the files that make a folder one volume. Our own labels count if it has nothing else."""
    files = [path for path in image_files(folder) if not is_volume(path)]
    theirs = [path for path in files if not is_own_output(path)]
    return theirs or [path for path in files if path.name.endswith(f".{suffixes.LABELS}")]


def _images_among(files: list[Path]) -> list[Path]:
    """Select the images.

    Arrays beside pictures are scores or labels, and count only on their own.
    """
    pictures = [path for path in files if _is_image(path)]
    if not all(map(is_own_output, pictures)):
        return pictures
    return [path for path in files if is_array(path) or _is_image(path)]


def is_array(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".h5", ".hdf5")


def is_vector_file(path: Path) -> bool:
    """Tell whether a file is GeoJSON, a shapefile, a GeoPackage or ImageJ's ROIs.

    Other formats have the suffixes .json and .zip too.
    """
    if path.suffix.lower() == ".zip":
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".roi") for name in archive.namelist())
    if path.suffix.lower() != ".json":
        return path.suffix.lower() in (".geojson", ".shp", ".gpkg", ".roi")
    return bool(re.search(rb'"type"\s*:\s*"Feature', _start(path, 2000).replace(b"\0", b"")))


def label_tree(folder: Path) -> list[Path]:
    """List the masks at any depth, or if there are none, the vector files."""
    return image_tree(folder) or list(filter(is_vector_file, file_tree(folder)))


def file_tree(folder: Path, above: frozenset[Path] = frozenset()) -> list[Path]:
    """List the files at any depth, each folder's own before those of its sub-folders."""
    above |= {folder.resolve()}  # links may lead back up
    entries = folder_entries(folder)
    inner = [path for path in entries if is_plain_folder(path) and path.resolve() not in above]
    own = [path for path in entries if not is_plain_folder(path)]
    return own + [path for each in inner for path in file_tree(each, above)]


def natural_order(name: str) -> Any:
    """Return a key for sorting, by which 2 comes before 10."""
    from natsort import natsort_key

    return natsort_key(name.casefold())


def image_tree(folder: Path) -> list[Path]:
    return _images_among(file_tree(folder))


def images_and_arrays(folder: Path) -> list[Path]:
    """List the images at any depth, in a folder whose arrays are all images too."""
    return [path for path in file_tree(folder) if is_array(path) or _is_image(path)]


def as_stacks(files: list[Path], root: Path) -> list[Path]:
    """Replace the pictures in each sub-folder by that folder, as one volume."""
    volumes = (path if path.parent == root or is_volume(path) else path.parent for path in files)
    return list(dict.fromkeys(volumes))


def holds_images(folder: Path) -> bool:
    """Tell whether a folder has images at any depth, other than our own outputs."""
    paths = (Path(top, name) for top, inner, own in os.walk(folder) for name in inner + own)
    return any((has_image_suffix(p) or envi_header(p)) and not is_own_output(p) for p in paths)


def child_named(folder: Path, *names: str) -> Path | None:
    """Find the first of these entries that `folder` has, in any letter case."""
    entries = (
        {path.name.lower(): path for path in folder_entries(folder)} if folder.is_dir() else {}
    )
    return next((entries[name.lower()] for name in names if name.lower() in entries), None)


def _is_image(path: Path) -> bool:
    """Tell an image by its extension, by an ENVI header, or by a JPEG's or PNG's first bytes."""
    if path.name.lower().endswith(_ALSO_OTHER_FILES):
        return _start(path, 212)[208:] == b"MAP "
    if has_image_suffix(path) or envi_header(path):
        return not is_array(path)
    return _start(path, 8).startswith(_SIGNATURES)


def _start(path: Path, length: int) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            return stream.read(length)
    except OSError:
        return b""
