"""Finding the photo that an annotation file names. Such a path is only ever opened as a photo."""

import operator
import os
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path, PurePosixPath

from ahnseg.errors import AhnsegError, param
from ahnseg.files.identity import folded
from ahnseg.files.listing import image_tree


class PhotoFinder:
    """A path may start from the file's folder, from any below `root`, or on another machine."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._by_name: dict[str, list[Path]] | None = None

    def find(self, given: str, file: Path) -> Path:
        named = PurePosixPath(given.replace("\\", "/"))
        if os.path.isfile(beside := file.parent / named):
            return beside
        ranked = sorted(
            (_fit(path, named, file), path) for path in self.photos().get(folded(named.name), ())
        )
        if not ranked:
            raise AhnsegError(
                f"names the photo {given[:200]!r}, which is not in {self._root}; put it there, or "
                f"pass its folder as {param('images')} and the annotations as {param('masks')}"
            )
        if len(ranked) > 1 and ranked[-1][0] == ranked[-2][0]:
            raise AhnsegError(
                f"names {given[:200]!r}, which could be {ranked[-2][1]} or {ranked[-1][1]}; pass "
                f"the photos' folder as {param('images')} and the annotations as {param('masks')}"
            )
        return ranked[-1][1]

    def photos(self) -> dict[str, list[Path]]:
        if self._by_name is None:
            self._by_name = defaultdict(list)
            for path in image_tree(self._root):
                self._by_name[folded(path.name)].append(path)
        return self._by_name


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
