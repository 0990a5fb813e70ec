"""Reading YOLO segmentation: data.yaml, and a text file of polygons for each photo."""

import os
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ahnseg.annotations.documents import MOST_TEXT_BYTES, read_limited, read_yaml
from ahnseg.annotations.run_lengths import pixels_of, polygon_runs
from ahnseg.annotations.shapes import (
    Annotated,
    Annotations,
    VertexBudget,
    class_name,
    outline_length,
    require_short,
)
from ahnseg.errors import AhnsegError, about
from ahnseg.files.listing import image_tree
from ahnseg.files.reading import Source

TITLE = "YOLO segmentation"
_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Outline:
    """`points` are fractions of the photo's width and height."""

    name: str
    points: np.ndarray

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        points = self.points * shape[::-1]
        require_short(outline_length(points))
        return pixels_of(polygon_runs([points], shape), shape)


def read_yolo(file: Path) -> Annotations | None:
    """None if this YAML file is not about a data set. Its `download` key is never run."""
    document = read_yaml(file)
    if not isinstance(document, dict) or not {"names", "nc"} & set(document):
        return None
    with about(file):
        names = _names(document)
        splits = {photo: split for split, photo in _listed_photos(document, file.parent)}
        if not splits:
            raise AhnsegError("leads to no photos; give `train` a folder, such as images/train")
    found = read_label_files({photo: _label_file(photo) for photo in splits}, names)
    found.photos = [replace(each, split=splits[each.photo.path]) for each in found.photos]
    if not found.photos and not found.problems:
        raise AhnsegError(f"{file}: no photo has a label file; put labels/ beside images/")
    return found


def read_label_files(files: dict[Path, Path], names: dict[int, str] | None) -> Annotations:
    """From each photo's file. A photo with none is background, unless all beside it lack one."""
    found, unlabelled = Annotations(TITLE), set[Path]()
    labelled = {file.parent for file in files.values() if file.exists()}
    for photo, file in files.items():
        if file.parent not in labelled:
            unlabelled.add(photo.parent)
            continue
        try:
            with about(file):
                shapes = _outlines(file, names, found) if file.exists() else ()
            found.photos.append(Annotated(Source(photo), file, shapes))
        except AhnsegError as error:
            found.problems.append(str(error))
    found.names = list((names or {}).values())
    if not names:
        found.warnings.append("no data.yaml lists the classes' `names`, so they have only numbers")
    found.warnings += [
        f"{each}: has no label files, and is left out" for each in sorted(unlabelled)
    ]
    return found


def _names(document: dict[str, Any]) -> dict[int, str] | None:
    listed = document.get("names")
    if listed is None:
        return None
    if isinstance(listed, list):
        return dict(enumerate(map(class_name, listed)))
    if isinstance(listed, dict) and all(key.isdecimal() and len(key) < 9 for key in listed):
        return dict(sorted((int(key), class_name(name)) for key, name in listed.items()))
    raise AhnsegError("`names` must list the classes, or map their numbers to them; mend it")


def _listed_photos(document: dict[str, Any], root: Path) -> list[tuple[str | None, Path]]:
    """Later entries win. So a photo that is listed for training too is not called held out."""
    photos: list[tuple[str | None, Path]] = []
    for split in ("val", "train", "test"):
        given = document.get(split) or []
        places = given if isinstance(given, list) else [given]
        if not all(isinstance(place, str) for place in places):
            raise AhnsegError(f"`{split}` must name a folder, or a list of them; mend it")
        for place in dict.fromkeys(places):
            if place.lower().endswith(".txt"):  # split lists are found by their own names
                photos += [(None, photo) for photo in image_tree(root / "images")]
            elif folder := _folder(place, document.get("path"), root):
                photos += [(split, photo) for photo in image_tree(folder)]
            elif split != "test" and place not in ("null", "~"):
                raise AhnsegError(
                    f"`{split}` is {place[:200]!r}, which is no folder inside {root}; mend it"
                )
    return photos


def _folder(place: str, base: object, root: Path) -> Path | None:
    """Paths are often another machine's. So the longest end of one that is inside `root` counts."""
    own = PurePosixPath(place.replace("\\", "/"))
    whole = PurePosixPath(base.replace("\\", "/"), own) if isinstance(base, str) else own
    parts = [part for part in whole.parts if part != ".." and not part.startswith("/")]
    # A last `images` alone would be every split's folder.
    shortest = min(len([part for part in own.parts if part != ".."]), 2)
    for start in range(len(parts) - shortest + 1):
        if os.path.isdir(folder := root.joinpath(*parts[start:])) and root in folder.parents:
            return folder
    return None


def _label_file(photo: Path) -> Path:
    """The last folder named images becomes labels. With none, the file is beside the photo."""
    parts = list(photo.with_suffix(".txt").parts)
    if places := [place for place, part in enumerate(parts[:-1]) if part == "images"]:
        parts[places[-1]] = "labels"
    return Path(*parts)


def _outlines(file: Path, names: dict[int, str] | None, found: Annotations) -> tuple[Outline, ...]:
    outlines, budget = [], VertexBudget()
    for number, line in enumerate(read_limited(file, MOST_TEXT_BYTES).split("\n"), 1):
        if not (words := line.split()):
            continue
        with about(f"line {number}"):
            name = _name(words[0], names)
            if len(words) == 5:
                found.boxes[file] += 1
                continue
            points = budget.points(words[1:])
            if len(points) < 3 or points.min() < -_SLACK or points.max() > 1 + _SLACK:
                raise AhnsegError(
                    "must be a class and at least three points, as fractions of the photo's width "
                    "and height; export it again as YOLO segmentation"
                )
        outlines.append(Outline(name, points))
    return tuple(outlines)


def _name(word: str, names: dict[int, str] | None) -> str:
    digits = word.removesuffix(".0")
    if not (digits.isdecimal() and len(digits) < 9) or (names and int(digits) not in names):
        raise AhnsegError("does not start with the number of a class in `names`; mend one of them")
    return names[int(digits)] if names else f"class {int(digits)}"
