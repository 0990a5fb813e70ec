"""List the images in a folder, and find the file that has the same name as each."""

import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ahnseg.errors import AhnsegError
from ahnseg.io import suffixes
from ahnseg.io.source import envi_header

# HEIC cannot be read, but that should be said, not passed over.
_IMAGE_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|png|bmp|tiff?|webp|gif|p[pgbn]m|jp2|avif|hei[cf])", re.I
)
# The form of the labels, by the ending of a stack's name.
_STACK_ENDINGS = {
    ".nii.gz": "nii.gz",
    ".nii": "nii",
    ".ome.zarr": "ome.zarr",
    ".zarr": "zarr",
    **dict.fromkeys((".mrc", ".mrcs", ".rec", ".map", ".mrc.gz", ".map.gz"), "mrc"),
}
# With these endings, only a file with MRC's mark counts.
_ALSO_OTHER_FILES = (".map", ".rec")
_OWN_NAMES = ("summary.csv", "energy-time.png", "data-check.png", *suffixes.JOINED.values())
_LITTER = ("thumbs.db", "desktop.ini", ".ds_store", "__macosx", "@eadir")
# What may follow an image's name in that of its mask, in lower case.
MASK_SUFFIXES = tuple(
    mark + word
    for word in ("mask", "gt", "l", "label", "labels", "seg", "segmentation")
    for mark in "_-."
)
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
    return bool(_IMAGE_SUFFIX.fullmatch(path.suffix) or stack_form(path))


def stack_form(path: Path) -> str | None:
    """Return the format of a NIfTI, MRC or Zarr volume, or None for any other path."""
    if ending := _stack_ending(path):
        return _STACK_ENDINGS[ending]
    # One image among several in a store has no ending of its own.
    is_in_store = any(part.lower().endswith(".zarr") for part in path.parts)
    return "zarr" if is_in_store and os.path.isdir(path) else None


def _stack_ending(path: Path) -> str:
    return next(filter(path.name.lower().endswith, _STACK_ENDINGS), "")


def stem_of(path: Path) -> str:
    """Return a name without its ending, which may have two parts. A folder of slices has none."""
    if ending := _stack_ending(path):
        return path.name[: -len(ending)]
    return Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem


def is_plain_folder(path: Path) -> bool:
    """Tell whether a path is a folder, other than a Zarr store, which counts as one file."""
    return os.path.isdir(path) and not stack_form(path)


def image_files(folder: Path) -> list[Path]:
    return _images_among([path for path in folder_entries(folder) if not is_plain_folder(path)])


def slice_files(folder: Path) -> list[Path]:
    """List the files that make a folder one volume. Our own labels count if it has nothing else."""
    files = [path for path in image_files(folder) if not stack_form(path)]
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
    return path.suffix.lower() == ".npy"


def is_vector_file(path: Path) -> bool:
    """Tell whether a file is GeoJSON, a shapefile or a GeoPackage.

    Other formats have the suffix .json too.
    """
    if path.suffix.lower() != ".json":
        return path.suffix.lower() in (".geojson", ".shp", ".gpkg")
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


def as_stacks(files: list[Path], root: Path) -> list[Path]:
    """Replace the pictures in each sub-folder by that folder, as one volume."""
    volumes = (path if path.parent == root or stack_form(path) else path.parent for path in files)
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
        return True
    return _start(path, 8).startswith(_SIGNATURES)


def _start(path: Path, length: int) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as stream:
            return stream.read(length)
    except OSError:
        return b""


@dataclass(frozen=True)
class Partners:
    """A kind of file that belongs to an image: its title, how to list them, and endings."""

    title: str
    example: str
    files_in: Callable[[Path], list[Path]]
    endings: tuple[str, ...] = ("",)


def _arrays(folder: Path) -> list[Path]:
    return [path for path in folder_entries(folder) if path.suffix.lower() in (".npy", ".npz")]


def _label_files(folder: Path) -> list[Path]:
    """List label maps and vector files, but not the shapes that ahnseg traced from those maps."""
    rasters = list(dict.fromkeys(_arrays(folder) + image_files(folder)))
    stems = {path.name.partition(".")[0] for path in rasters if is_own_output(path)}
    shapes = filter(is_vector_file, folder_entries(folder))
    return rasters + [path for path in shapes if path.name.partition(".")[0] not in stems]


# Pictures beside arrays are only previews of them.
SCORES = Partners("scores", ".npy", lambda folder: _arrays(folder) or image_files(folder))
LABEL_MAPS = Partners(
    "label map",
    ".png",
    _label_files,
    ("", *MASK_SUFFIXES, "_GT", "_L"),
)
STROKE_ENDINGS = ("_scribbles", "_strokes", "-scribbles", "-strokes", "_Labels")
STROKES = Partners("strokes", ".png", LABEL_MAPS.files_in, LABEL_MAPS.endings + STROKE_ENDINGS)
REGION_ENDINGS = ("_regions", "-regions", "_cp_masks")  # the last is Cellpose's
REGIONS = Partners(
    "regions", ".png", LABEL_MAPS.files_in, (*REGION_ENDINGS, ".objects", *LABEL_MAPS.endings)
)


def find_partners(
    images: list[tuple[Path, Path]], folder: Path, kind: Partners, optional: bool = False
) -> list[Path | str | None]:
    """Find the file of each (image, sub-folder), there or at the top, or say why it has none.

    If the files are `optional`, an image that simply has none gets None.
    """
    own = {image.resolve() for image, _ in images}
    has_slice_folders = any(map(is_plain_folder, own))

    @cache
    def files_in(place: Path) -> dict[str, list[Path]]:
        by_stem: dict[str, list[Path]] = {}
        files = kind.files_in(place) if place.is_dir() else []
        if has_slice_folders and place.is_dir():
            files += filter(is_plain_folder, folder_entries(place))
        for path in files:
            if path.resolve() not in own:
                by_stem.setdefault(stem_of(path), []).append(path)
        return by_stem

    def candidates(image: Path, inner: Path) -> list[Path]:
        names = image.name, stem_of(image)
        stems = [name + ending for ending in kind.endings for name in names]
        places = files_in(folder / inner), files_in(folder)
        found = [place[stem] for place in places for stem in stems if stem in place]
        rasters = ([path for path in paths if not is_vector_file(path)] for paths in found)
        return next(filter(None, rasters), None) or next(iter(found), [])

    matches = [candidates(*image) for image in images]
    users = Counter(path for paths in matches for path in paths)

    def outcome(image: Path, inner: Path, paths: list[Path]) -> Path | str | None:
        if not paths and optional:
            return None
        if not paths:
            wanted = folder / inner / stem_of(image)
            return f"{image}: has no {kind.title}; add {wanted}{kind.example}"
        if len(paths) == 1 and users[paths[0]] == 1:
            return paths[0]
        return (
            f"{image}: {' and '.join(map(str, paths))} cannot be paired with it alone; "
            f"keep one file, named {folder / inner / image.name}{kind.example}"
        )

    return [outcome(*image, paths) for image, paths in zip(images, matches, strict=True)]


def spare_partners(
    folder: Path, kind: Partners, used: list[Path], owner: str = "image"
) -> list[str]:
    """Write a message for each file that is left over, beside the `used` images and partners."""
    taken = {(path.parent.resolve(), stem_of(path)) for path in used}
    places = dict.fromkeys([folder, *(path.parent for path in used if folder in path.parents)])
    return [
        f"{path}: belongs to no {owner} and is left out"
        for place in places
        for path in kind.files_in(place)
        if (place.resolve(), stem_of(path)) not in taken and not is_own_output(path)
    ]
