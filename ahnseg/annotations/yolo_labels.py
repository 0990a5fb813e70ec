"""YOLO's label files: pairing them with their photos, and reading their rows of polygons."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ahnseg.annotations.documents import MOST_TEXT_BYTES, read_limited
from ahnseg.annotations.run_lengths import pixels_of, polygon_runs
from ahnseg.annotations.shapes import (
    Annotated,
    Annotations,
    VertexBudget,
    outline_length,
    require_short,
)
from ahnseg.errors import AhnsegError
from ahnseg.files.identity import folded
from ahnseg.files.reading import Source

Names = dict[int, str]
_SLACK = 0.02
# A class and a box, and the same with a confidence.
_WORDS_OF_A_BOX = (5, 6)


@dataclass(frozen=True, eq=False)
class Outline:
    """`points` are fractions of the photo's width and height."""

    name: str
    points: np.ndarray

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        points = self.points * shape[::-1]
        require_short(outline_length(points))
        return pixels_of(polygon_runs([points], shape), shape)


def label_file(photo: Path) -> Path:
    """The last folder named images becomes labels. With none, the file is beside the photo."""
    parts = list(photo.with_suffix(".txt").parts)
    if places := [place for place, part in enumerate(parts[:-1]) if part == "images"]:
        parts[places[-1]] = "labels"
    return Path(*parts)


def read_label_files(
    expected: dict[Path, Path], present: list[Path], names: Names | None, found: Annotations
) -> None:
    """From each photo's `expected` file. Every other label file that is `present` is named.

    A photo with no file is background, unless all beside it lack one.
    """
    files, orphans = _paired(expected, present, found)
    found.warnings += [f"{file}: has no photo, and is left out" for file in orphans]
    labelled = {file.parent for file in files.values() if file.exists()}
    for photo, file in files.items():
        if file.exists():
            with found.photo_record(file):
                found.photos.append(Annotated(Source(photo), file, _outlines(file, names, found)))
        elif file.parent in labelled:
            # Beside label files that have no photo, this may well be a slip.
            said = found.warnings if orphans else found.remarks
            said.append(f"{photo}: has no label file, so it is all background")
            found.photos.append(Annotated(Source(photo), file, ()))


def _paired(
    expected: dict[Path, Path], present: list[Path], found: Annotations
) -> tuple[dict[Path, Path], list[Path]]:
    """Each photo's file, and the files that have no photo.

    Converters cut names at the first dot, keep the photo's extension, or change letters' case.
    """

    def key(file: Path) -> Path:
        return file.with_name(folded(file.name.partition(".")[0]) + ".txt")

    claimed, files = (
        {folded(str(file)) for file in expected.values() if file.exists()},
        dict(expected),
    )
    texts = [file for file in present if file.suffix.lower() == ".txt" and file.stem != "classes"]
    spare = [file for file in texts if folded(str(file)) not in claimed]
    lacking = {photo: key(file) for photo, file in expected.items() if not file.exists()}
    photos_with, files_with = Counter(lacking.values()), Counter(map(key, spare))
    by_key = {key(file): file for file in spare}
    for photo, own in lacking.items():
        if photos_with[own] == files_with[own] == 1 and _is_misnamed(by_key[own], photo):
            files[photo] = by_key[own]
            found.warnings.append(
                f"{by_key[own]}: has no photo of its name, and is read as {photo}'s"
            )
    used = set(files.values())
    return files, [file for file in spare if file not in used]


def _is_misnamed(file: Path, photo: Path) -> bool:
    """So that scan.1.txt is not taken for the labels of scan.2.png."""
    return f"{folded(photo.name)}.".startswith(f"{folded(file.stem)}.")


def _outlines(file: Path, names: Names | None, found: Annotations) -> tuple[Outline, ...]:
    lines = enumerate(read_limited(file, MOST_TEXT_BYTES).split("\n"), 1)
    rows = {number: words for number, line in lines if (words := line.split())}
    polygons = [words for words in rows.values() if len(words) not in _WORDS_OF_A_BOX]
    has_confidence = bool(polygons) and all(len(words) % 2 == 0 for words in polygons)
    outlines, budget = [], VertexBudget()
    for number, words in rows.items():
        with found.shape_record(f"{file}: line {number}"):
            name = _name(words[0], names)
            if len(words) in _WORDS_OF_A_BOX:
                found.boxes[file] += 1
            else:
                outlines.append(
                    Outline(name, _points(words[1 : len(words) - has_confidence], budget))
                )
    if has_confidence and outlines:
        found.warnings.append(f"{file}: its rows end in a confidence, which is not used")
    return tuple(outlines)


def _points(words: list[str], budget: VertexBudget) -> np.ndarray:
    if len(words) % 2:
        raise AhnsegError(
            "has a number too many or too few; remove any confidence from its end, or export again"
        )
    points = budget.points(words)
    if len(points) < 3 or points.min() < -_SLACK or points.max() > 1 + _SLACK:
        raise AhnsegError(
            "must be a class and at least three points, as fractions of the photo's width and "
            "height; export it again as YOLO segmentation"
        )
    return points


def _name(word: str, names: Names | None) -> str:
    digits = word.removesuffix(".0")
    if not (digits.isdecimal() and len(digits) < 9) or (names and int(digits) not in names):
        raise AhnsegError("does not start with the number of a listed class; mend it, or the list")
    return names[int(digits)] if names else f"class {int(digits)}"
