"""Matching the photos on a command line with the work in a painted folder, by their content."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path

from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.errors import AhnsegError
from ahnseg.files.identity import file_digest, folded, input_digest
from ahnseg.files.listing import natural_order, stem_of
from ahnseg.files.reading import Source

_GLIMPSE_BYTES = 1 << 14


@dataclass(frozen=True)
class ListedPhoto:
    """`name` is its path below the folder of photos. Its work is `stored_as` that, or another."""

    path: Path
    name: Path
    stored_as: Path = Path()
    note: str = ""


def match_photos(
    photos: Sequence[ListedPhoto], folder: PaintFolder
) -> tuple[list[ListedPhoto], list[ListedPhoto]]:
    """The photos to list, with all that the folder has work on; and those that are left out."""
    copies, contents = folder.copies(), _Contents()
    for copy in copies:
        contents.add(folder.images / copy, copy)
    taken = {_stem(copy) for copy in copies}
    listed: dict[Path, ListedPhoto] = {}
    left_out = []
    for photo in sorted(photos, key=lambda photo: natural_order(photo.name.as_posix())):
        same = contents.names_of(photo.path)
        if unclaimed := [name for name in same if name not in listed]:
            stored_as = photo.name if photo.name in unclaimed else unclaimed[0]
        elif same:
            left_out.append(replace(photo, note=f"the same image as {listed[same[0]].name}"))
            continue
        else:
            stored_as = _free_name(photo.name, taken)
            taken.add(_stem(stored_as))
            contents.add(photo.path, stored_as)
        note = "" if stored_as == photo.name else f"stored as {stored_as}"
        listed[stored_as] = replace(photo, stored_as=stored_as, note=note)
    for copy in sorted(set(copies) - set(listed), key=lambda copy: natural_order(copy.as_posix())):
        listed[copy] = ListedPhoto(folder.images / copy, copy, copy, "only in the output folder")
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
    """Its size, and a hash of its middle. What cannot be read is like nothing else."""
    source = Source(path)
    try:
        with (max(source.sidecars(), key=str) if source.is_folder else source).open() as stream:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(size // 2)
            return size, hash(stream.read(_GLIMPSE_BYTES))
    except (AhnsegError, ValueError):
        return path


def _digest(path: Path) -> str:
    """Sidecars do not count, as GIS programs add them to a file that they merely open."""
    source = Source(path)
    try:
        return input_digest(source) if source.is_folder else file_digest(source)
    except AhnsegError:
        return str(path)


def _free_name(name: Path, taken: set[str]) -> Path:
    """No two photos may share a file of strokes, in this run or with an earlier one."""
    if _stem(name) not in taken:
        return name
    stem = name.stem if name.stem == name.name else stem_of(name)
    names = (name.with_name(f"{stem}-{n}{name.name.removeprefix(stem)}") for n in count(2))
    return next(each for each in names if _stem(each) not in taken)


def _stem(name: Path) -> str:
    return folded((name.parent / name.stem).as_posix())
