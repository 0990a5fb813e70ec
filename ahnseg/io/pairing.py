"""Find the file that belongs to each image, such as its mask, by one index of names."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ahnseg.io.digests import fold_name
from ahnseg.io.listing import (
    folder_entries,
    image_files,
    is_array,
    is_own_output,
    is_plain_folder,
    is_vector_file,
    stem_of,
)

# What may follow an image's name in that of its mask, in lower case.
MASK_SUFFIXES = tuple(
    mark + word
    for word in ("mask", "gt", "l", "label", "labels", "seg", "segmentation", "rois", "roiset")
    for mark in "_-."
)


def pairing_key(path: Path) -> str:
    """Return the name by which a file is paired: without its ending, and in any letter case."""
    return fold_name(stem_of(path))


def index_by_stem(paths: Iterable[Path]) -> dict[str, list[Path]]:
    """Group files by their `pairing_key`."""
    index: dict[str, list[Path]] = {}
    for path in paths:
        index.setdefault(pairing_key(path), []).append(path)
    return index


@dataclass(frozen=True)
class Partners:
    """A kind of file that belongs to an image: its title, how to list them, and endings."""

    title: str
    example: str
    files_in: Callable[[Path], list[Path]]
    endings: tuple[str, ...] = ("",)


def _arrays(folder: Path) -> list[Path]:
    return [
        path for path in folder_entries(folder) if is_array(path) or path.suffix.lower() == ".npz"
    ]


def _shape_files(folder: Path) -> list[Path]:
    return list(filter(is_vector_file, folder_entries(folder)))


def _label_files(folder: Path) -> list[Path]:
    """List label maps and vector files, but not the shapes that ahnseg traced from those maps."""
    rasters = list(dict.fromkeys(_arrays(folder) + image_files(folder)))
    stems = {path.name.partition(".")[0] for path in rasters if is_own_output(path)}
    shapes = _shape_files(folder)
    return rasters + [path for path in shapes if path.name.partition(".")[0] not in stems]


# Pictures beside arrays are only previews of them.
SCORES = Partners("scores", ".npy", lambda folder: _arrays(folder) or image_files(folder))
MASKS = Partners("mask", ".png", image_files, ("", *MASK_SUFFIXES))
INSTANCES = Partners(
    "instance map",
    ".png",
    image_files,
    (*MASKS.endings, ".objects", "_instances", "_masks", "_cp_masks"),
)
LABEL_MAPS = Partners("label map", ".png", _label_files, MASKS.endings)
SHAPES = Partners("shapes", ".geojson", _shape_files, MASKS.endings)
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
        files = kind.files_in(place) if place.is_dir() else []
        if has_slice_folders and place.is_dir():
            files += filter(is_plain_folder, folder_entries(place))
        return index_by_stem(path for path in files if path.resolve() not in own)

    def candidates(image: Path, inner: Path) -> list[Path]:
        stems = [name + end for end in kind.endings for name in (image.name, stem_of(image))]
        found = [
            [path for path in alike if stem_of(path) == stem] or alike
            for place in (files_in(folder / inner), files_in(folder))
            for stem in stems
            if (alike := place.get(fold_name(stem)))
        ]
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
