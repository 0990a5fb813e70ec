"""Finding the photo that an annotation file names. Such a path is only ever opened as a photo."""

import operator
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path, PurePosixPath

from ahnseg.errors import AhnsegError, param
from ahnseg.files.identity import folded
from ahnseg.files.listing import image_tree
from ahnseg.runtime.lazy import cached_property


class PhotoFinder:
    """A path may start from the file's folder, from any below `root`, or on another machine."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def photos(self) -> list[Path]:
        return image_tree(self.root)

    def find(self, given: str, file: Path) -> Path:
        if photo := followed(given, file):
            return photo
        named = as_path(given)
        candidates = self._by_name.get(folded(named.name), ())
        ranked = sorted((_fit(path, named, file), path) for path in candidates)
        remedy = f"pass its folder as {param('images')} and the annotations as {param('masks')}"
        if not ranked:
            raise AhnsegError(
                f"names the photo {given[:200]!r}, which is not in {self.root}; put it there, or "
                f"{remedy}"
            )
        if len(ranked) > 1 and ranked[-1][0] == ranked[-2][0]:
            raise AhnsegError(
                f"names {given[:200]!r}, which could be {ranked[-2][1]} or {ranked[-1][1]}; "
                f"{remedy}"
            )
        return ranked[-1][1]

    def has_name(self, given: str) -> bool:
        return folded(as_path(given).name) in self._by_name

    def with_stem(self, stem: str) -> list[Path]:
        return self._by_stem.get(folded(stem), [])

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        return self._grouped(lambda path: path.name)

    @cached_property
    def _by_stem(self) -> dict[str, list[Path]]:
        return self._grouped(lambda path: path.stem)

    def _grouped(self, key: Callable[[Path], str]) -> dict[str, list[Path]]:
        groups = defaultdict(list)
        for path in self.photos:
            groups[folded(key(path))].append(path)
        return dict(groups)


def as_path(given: str) -> PurePosixPath:
    """It may have been written on Windows."""
    return PurePosixPath(given.replace("\\", "/"))


def followed(given: str, file: Path) -> Path | None:
    """The file that a path leads to, from the folder of the `file` that gives it."""
    path = file.parent / as_path(given)
    return path if os.path.isfile(path) else None


def _fit(path: Path, named: PurePosixPath, file: Path) -> tuple[int, int, int]:
    """How much of its end it shares with the name, then how much it has to do with the file."""
    ends = (
        [folded(part) for part in reversed(path.parts)],
        [folded(p) for p in reversed(named.parts)],
    )
    # instances_val2017.json belongs with val2017/.
    in_file_name = sum(folded(part) in folded(file.stem) for part in path.parent.parts[-2:])
    return _shared_start(*ends), _shared_start(path.parent.parts, file.parent.parts), in_file_name


def _shared_start(first: Sequence[str], second: Sequence[str]) -> int:
    return len(list(takewhile(bool, map(operator.eq, first, second))))
