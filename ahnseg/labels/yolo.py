"""Read a YOLO segmentation set: its data.yaml, its lists of images and its label files."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.io.digests import fold_name
from ahnseg.io.listing import file_tree, folder_entries, image_tree
from ahnseg.io.source import Source
from ahnseg.io.text import list_entries
from ahnseg.labels.annotations import (
    MOST_TEXT_BYTES,
    Annotated,
    Annotations,
    ImageFinder,
    VertexBudget,
    as_path,
    class_name,
    entry,
    outline_length,
    read_json,
    read_limited,
    read_yaml,
    require_short,
)
from ahnseg.labels.coco import pixels_of, polygon_runs

Names = dict[int, str]
_SLACK = 0.02
# A class and a box, and the same with a confidence.
_WORDS_OF_A_BOX = (5, 6)
_TITLE = "YOLO segmentation"
_SPLIT_KEYS = {"train": ("train",), "val": ("val", "valid", "validation"), "test": ("test",)}
# Label Studio's notes.json gives each name its number, so it outranks the plain lists.
_NAME_FILES = ("notes.json", "classes.txt", "classes.names", "obj.names")


@dataclass(frozen=True, eq=False)
class Outline:
    """A YOLO polygon. `points` are fractions of the image's width and height."""

    name: str
    points: np.ndarray
    group = None

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        points = self.points * shape[::-1]
        require_short(outline_length(points))
        return pixels_of(polygon_runs([points], shape), shape)


def label_file(image: Path) -> Path:
    """Return the path of an image's label file.

    The last folder named images becomes labels. With none, the file is beside the image.
    """
    parts = list(image.with_suffix(".txt").parts)
    if places := [place for place, part in enumerate(parts[:-1]) if part == "images"]:
        parts[places[-1]] = "labels"
    return Path(*parts)


def read_label_files(
    expected: dict[Path, Path], present: list[Path], names: Names | None, found: Annotations
) -> None:
    """Read each image's `expected` label file. Every other label file that is `present` is named.

    An image with no file is background, unless all beside it lack one.
    """
    files, orphans = _pair(expected, present, found)
    found.warnings += [f"{file}: has no image, and is left out" for file in orphans]
    labelled = {file.parent for file in files.values() if file.exists()}
    for image, file in files.items():
        if file.exists():
            with found.image_record(file):
                found.images.append(Annotated(Source(image), file, _outlines(file, names, found)))
        elif file.parent in labelled:
            # Beside label files that have no image, this may well be a slip.
            said = found.warnings if orphans else found.remarks
            said.append(f"{image}: has no label file, so it is all background")
            found.images.append(Annotated(Source(image), file, ()))


def _pair(
    expected: dict[Path, Path], present: list[Path], found: Annotations
) -> tuple[dict[Path, Path], list[Path]]:
    """Return each image's label file, and the files that have no image.

    Converters cut names at the first dot, keep the image's extension, or change letters' case.
    """

    def key(file: Path) -> Path:
        return file.with_name(fold_name(file.name.partition(".")[0]) + ".txt")

    claimed, files = (
        {fold_name(str(file)) for file in expected.values() if file.exists()},
        dict(expected),
    )
    texts = [file for file in present if file.suffix.lower() == ".txt" and file.stem != "classes"]
    spare = [file for file in texts if fold_name(str(file)) not in claimed]
    lacking = {image: key(file) for image, file in expected.items() if not file.exists()}
    images_with, files_with = Counter(lacking.values()), Counter(map(key, spare))
    by_key = {key(file): file for file in spare}
    for image, own in lacking.items():
        if images_with[own] == files_with[own] == 1 and _is_misnamed(by_key[own], image):
            files[image] = by_key[own]
            found.warnings.append(
                f"{by_key[own]}: has no image of its name, and is read as {image}'s"
            )
    used = set(files.values())
    return files, [file for file in spare if file not in used]


def _is_misnamed(file: Path, image: Path) -> bool:
    """Tell whether a file's name is the image's, cut at a dot.

    So that scan.1.txt is not taken for the labels of scan.2.png.
    """
    return f"{fold_name(image.name)}.".startswith(f"{fold_name(file.stem)}.")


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
            "must be a class and at least three points, as fractions of the image's width and "
            "height; export it again as YOLO segmentation"
        )
    return points


def _name(word: str, names: Names | None) -> str:
    digits = word.removesuffix(".0")
    if not (digits.isdecimal() and len(digits) < 9) or (names and int(digits) not in names):
        raise AhnsegError("does not start with the number of a listed class; mend it, or the list")
    return names[int(digits)] if names else f"class {int(digits)}"


def read_yolo(file: Path) -> Annotations | None:
    """Read a YOLO set from its YAML file, or return None if that is not about a data set.

    Its `download` key is never run.
    """
    document = read_yaml(file)
    if not isinstance(document, dict) or not {"names", "nc"} & set(document):
        return None
    root, found = file.parent, Annotations(_TITLE)
    with error_context(file):
        if "kpt_shape" in document:
            raise AhnsegError(
                "is a pose set, whose rows are keypoints and not outlines; export YOLO segmentation"
            )
        declared, splits = _declared_names(document, root), _splits(document, file, found)
        if not splits and not found.lost_images:
            raise AhnsegError("leads to no images; give `train` a folder, such as images/train")
    if declared and str(document.get("nc", len(declared))) != str(len(declared)):
        found.warnings.append(f"{file}: `nc` is not the number of `names`, and is not used")
    names = _names({file: declared} if declared else {}, [root, root / "labels"], found)
    expected = {image: label_file(image) for image in splits}
    folders = {path.parent for path in expected.values()} - {root}
    present = [
        path
        for path in file_tree(root)
        if path.parent in folders or "labels" in path.relative_to(root).parts
    ]
    read_label_files(expected, present, names, found)
    found.images = [replace(each, split=splits[each.image.path]) for each in found.images]
    if not found.images and not found.lost_images:
        raise AhnsegError(f"{file}: no image has a label file; put labels/ beside images/")
    return found


def read_bare_yolo(images: Path, labels: Path) -> Annotations | None:
    """Read a YOLO set that has no data.yaml.

    Return None if no image has a text file of its name among the `labels`.
    """
    if not (images.is_dir() and labels.is_dir()):
        return None
    expected = {
        image: labels / image.relative_to(images).with_suffix(".txt")
        for image in image_tree(images)
    }
    files, found = file_tree(labels), Annotations(_TITLE)
    stems = {image.name.partition(".")[0] for image in expected}
    if not any(file.suffix == ".txt" and file.name.partition(".")[0] in stems for file in files):
        return None
    read_label_files(expected, files, _names({}, [labels.parent, labels], found), found)
    return found


def _names(declared: dict[Path, Names], folders: list[Path], found: Annotations) -> Names | None:
    """Read the classes' names from the first file that has any.

    Each file that disagrees with it is named.
    """
    tables = dict(declared)
    entries = (path for folder in folders if folder.is_dir() for path in folder_entries(folder))
    lists = [path for path in entries if path.name.lower() in _NAME_FILES]
    for path in sorted(lists, key=lambda path: _NAME_FILES.index(path.name.lower())):
        try:
            tables[path] = _names_in(path)
        except AhnsegError as error:
            found.warnings.append(f"{error} (it is not used)")
    if not (listing := [path for path, names in tables.items() if names]):
        found.warnings.append(
            f"{folders[0]}: has no data.yaml or classes.txt, so the classes have only numbers"
        )
        return None
    chosen, *others = listing
    for path in others:
        if list(tables[path].values()) != list(tables[chosen].values()):
            found.warnings.append(f"{path}: is not used, as {chosen} lists other classes")
    found.names = list(tables[chosen].values())
    return tables[chosen]


def _names_in(path: Path) -> Names:
    with error_context(path):
        if path.suffix.lower() != ".json":
            return dict(enumerate(class_name(line) for _, line in list_entries(path)))
        names = {}
        for category in entry(read_json(path), "categories", list, "the file"):
            names[entry(category, "id", int, "a category")] = class_name(category.get("name"))
        return dict(sorted(names.items()))


def _declared_names(document: dict[str, Any], root: Path) -> Names | None:
    listed = document.get("names")
    if listed is None:
        return None
    if isinstance(listed, list):
        return dict(enumerate(map(class_name, listed)))
    if isinstance(listed, dict) and all(key.isdecimal() and len(key) < 9 for key in listed):
        return dict(sorted((int(key), class_name(name)) for key, name in listed.items()))
    if isinstance(listed, str) and (path := _inside(root, listed, None, os.path.isfile)):
        return _names_in(path)
    raise AhnsegError("`names` must list the classes, or map their numbers to them; mend it")


def _splits(document: dict[str, Any], file: Path, found: Annotations) -> dict[Path, str]:
    """Find each image's split."""
    root, base, has_lists = file.parent, document.get("path"), False
    finder, images = ImageFinder(root), {split: list[Path]() for split in _SPLIT_KEYS}
    for split, keys in _SPLIT_KEYS.items():
        for place in _places(document, keys):
            is_list = place.lower().endswith(".txt")
            path = _inside(root, place, base, os.path.isfile if is_list else os.path.isdir)
            missing = f"`{split}` is {place[:200]!r}, which is no {'file' if is_list else 'folder'}"
            if path:
                images[split] += (
                    _listed_images(path, finder, found) if is_list else image_tree(path)
                )
            elif split == "test":  # exporters write this key whether or not there is such a split
                found.remarks.append(f"{file}: {missing} here")
            else:
                raise AhnsegError(f"{missing} inside {root}; mend it")
            has_lists |= is_list
    # The last split that has an image gets it. Naming the training images as `val` too is the usual
    # way to say that nothing is held out.
    is_held_out = has_lists and set(images["train"]) - set(images["val"])
    order = ("train", "val", "test") if is_held_out else ("val", "train", "test")
    splits = {image: split for split in order for image in images[split]}
    for split, own in images.items():
        if split != "val" or set(own) != set(images["train"]):
            found.warnings += [
                f"{image}: is in two splits, and counts as {splits[image]}"
                for image in own
                if splits[image] != split
            ]
    return splits


def _places(document: dict[str, Any], keys: tuple[str, ...]) -> list[str]:
    given: Any = next(filter(None, map(document.get, keys)), [])
    places = given if isinstance(given, list) else [given]
    if not all(isinstance(place, str) for place in places):
        raise AhnsegError(f"`{keys[0]}` must name folders, or text files of images; mend it")
    return [place for place in dict.fromkeys(places) if place not in ("null", "~")]


def _listed_images(listing: Path, finder: ImageFinder, found: Annotations) -> list[Path]:
    images = []
    for number, line in list_entries(listing):
        with found.image_record(f"{listing}: line {number}"):
            by_stem = finder.with_stem(as_path(line).name)
            image = by_stem[0] if len(by_stem) == 1 else finder.find(line, listing)
            # Spelled as a folder's images are, so that each is known as one file.
            images.append(finder.root / os.path.relpath(image, finder.root))
    return images


def _inside(root: Path, place: str, base: object, exists: Callable[[Path], bool]) -> Path | None:
    """Find a path of data.yaml inside `root`.

    Paths are often another machine's. So the longest end of one that is inside `root` counts.
    """
    own = as_path(place)
    whole = as_path(base) / own if isinstance(base, str) else own
    parts = [part for part in whole.parts if part != ".." and not part.startswith("/")]
    # A last `images` alone would be every split's folder.
    shortest = min(len([part for part in own.parts if part != ".."]), 1 if own.suffix else 2)
    for start in range(len(parts) - shortest + 1):
        if exists(path := root.joinpath(*parts[start:])) and root in path.parents:
            return path
    return None
