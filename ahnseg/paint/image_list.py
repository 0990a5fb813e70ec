"""Match the images that the user names with the copies in a painted folder, by their content."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path

from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.errors import AhnsegError
from ahnseg.io.digests import digest, file_digest, fold_name, input_digest
from ahnseg.io.listing import natural_order, stem_of
from ahnseg.io.source import Source

_GLIMPSE_BYTES = 1 << 14


@dataclass(frozen=True)
class ListedImage:
    """An image of the project.

    `name` is its path below the folder of images. Its work is `stored_as` that, or another.
    """

    path: Path
    name: Path
    stored_as: Path = Path()
    note: str = ""


def match_images(
    images: Sequence[ListedImage], folder: PaintFolder
) -> tuple[list[ListedImage], list[ListedImage]]:
    """List the images to show, with all that the folder has work on, and those left out."""
    copies, contents = folder.copies(), _Contents()
    for copy in copies:
        contents.add(folder.images / copy, copy)
    taken = {_stem(copy) for copy in copies}
    listed: dict[Path, ListedImage] = {}
    left_out = []
    for image in sorted(images, key=lambda image: natural_order(image.name.as_posix())):
        same = contents.names_of(image.path)
        if unclaimed := [name for name in same if name not in listed]:
            stored_as = image.name if image.name in unclaimed else unclaimed[0]
        elif same:
            left_out.append(replace(image, note=f"the same image as {listed[same[0]].name}"))
            continue
        else:
            stored_as = _free_name(image.name, taken)
            taken.add(_stem(stored_as))
            contents.add(image.path, stored_as)
        note = "" if stored_as == image.name else f"stored as {stored_as}"
        listed[stored_as] = replace(image, stored_as=stored_as, note=note)
    for copy in sorted(set(copies) - set(listed), key=lambda copy: natural_order(copy.as_posix())):
        listed[copy] = ListedImage(folder.images / copy, copy, copy, "only in the output folder")
    return list(listed.values()), left_out


class _Contents:
    """Files by their content. Only those that look alike at a glimpse are read whole."""

    def __init__(self) -> None:
        self._by_glimpse: dict[object, list[tuple[Path, Path]]] = defaultdict(list)
        self._glimpse, self._digest = cache(_glimpse), cache(_digest)

    def add(self, path: Path, name: Path) -> None:
        self._by_glimpse[self._glimpse(path)].append((path, name))

    def names_of(self, path: Path) -> list[Path]:
        alike = self._by_glimpse[self._glimpse(path)]
        return [name for other, name in alike if self._digest(other) == self._digest(path)]


def _glimpse(path: Path) -> object:
    """Return a file's size and a hash of its middle, for a quick comparison.

    What cannot be read is like nothing else.
    """
    source = Source(path)
    try:
        with (max(source.sidecars(), key=str) if source.is_folder else source).open() as stream:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(size // 2)
            return size, hash(stream.read(_GLIMPSE_BYTES))
    except (AhnsegError, ValueError):
        return path


def _digest(path: Path) -> str:
    """Hash an image's content.

    Sidecars do not count, as GIS programs add them to a file that they merely open.
    """
    source = Source(path)
    try:
        return input_digest(source) if source.is_folder else file_digest(source)
    except AhnsegError:
        return str(path)


def _free_name(name: Path, taken: set[str]) -> Path:
    """Find a name that is not taken.

    No two images may share a file of strokes, in this run or with an earlier one.
    """
    if _stem(name) not in taken:
        return name
    stem = name.stem if name.stem == name.name else stem_of(name)
    names = (name.with_name(f"{stem}-{n}{name.name.removeprefix(stem)}") for n in count(2))
    return next(each for each in names if _stem(each) not in taken)


def _stem(name: Path) -> str:
    return fold_name((name.parent / name.stem).as_posix())


def stamp_of(path: Path) -> str:
    """Return a text that changes whenever an image is written again. It does not read the image."""
    source = Source(path)
    try:
        stats = [each.path.stat() for each in (source.sidecars() if source.is_folder else [source])]
    except OSError:
        return "missing"
    return digest(repr([(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]).encode())
