"""Open images with COCO, labelme or YOLO annotations as a data set."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.splits import Splits, listed_splits, lists_in, split_in
from ahnseg.datasets.validate import check_samples
from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import NO_CLASSES, VOID, ClassTable, complete_colours
from ahnseg.io import suffixes
from ahnseg.io.listing import file_tree, is_own_output
from ahnseg.io.source import Source
from ahnseg.labels import coco, labelme, yolo
from ahnseg.labels.annotations import (
    BACKGROUND,
    IGNORE,
    Annotated,
    Annotations,
    ImageFinder,
    Shape,
    draw_objects,
    draw_shapes,
    is_background,
    read_json,
)
from ahnseg.labels.class_mapping import Ignore
from ahnseg.runtime.limits import MOST_CLASSES

_YAML = (".yaml", ".yml")
SUFFIXES = (".json", *_YAML)
# COCO's own download has these beside its instances, for the same images.
_OTHER_TASKS = ("captions", "person_keypoints", "image_info", "panoptic")


def find_annotations(folder: Path, images: Path | None = None) -> Annotations | None:
    """Read the annotations in a folder or in one file.

    `images` is their folder, if it is elsewhere.
    """
    root = folder if folder.is_dir() else _root_of(folder)
    files, finder = file_tree(folder) if folder.is_dir() else [folder], ImageFinder(images or root)
    found = _in_any_format(files, finder)
    if folder.is_dir() and not (found and (found.images or found.lost_images)):
        labels = root if images else root / "labels"
        found = yolo.read_bare_yolo(images or root / "images", labels) or found
    if found and found.images:
        unused = _images_left_out(found, finder, everywhere=folder.is_dir())
        found.warnings += [f"{path}: has no annotations, and is left out" for path in unused]
    return found


def _in_any_format(files: list[Path], finder: ImageFinder) -> Annotations | None:
    descriptions = [file for file in files if file.suffix.lower() in _YAML]
    unreadable = []
    for file in sorted(descriptions, key=lambda file: (file.stem != "data", len(file.parts))):
        try:
            if found := yolo.read_yolo(file):
                return found
        except AhnsegError as error:
            unreadable.append(error)
    found = _read_json_files(_wanted_json(files), finder)
    if unreadable and not (found and found.images):
        raise unreadable[0]
    return found


def _root_of(file: Path) -> Path:
    """Find the data set's folder for a file of annotations.

    COCO keeps its files in annotations/, beside the folders of images.
    """
    return file.parent.parent if file.parent.name.lower() == "annotations" else file.parent


def _wanted_json(files: list[Path]) -> list[Path]:
    documents = [file for file in files if file.suffix.lower() == ".json"]
    if len(documents) == 1:
        return documents
    # A batch's joined file repeats each image's own.
    joined = {file.parent for file in documents if file.name == suffixes.ALL_COCO}
    return [
        file
        for file in documents
        if not file.name.endswith(f".{suffixes.REPORT}")
        and not (file.name.endswith(f".{suffixes.COCO}") and file.parent in joined)
        and not file.name.startswith(_OTHER_TASKS)
    ]


def _read_json_files(files: list[Path], finder: ImageFinder) -> Annotations | None:
    as_coco, as_labelme = Annotations("COCO"), Annotations("labelme")
    others, of_coco, unreadable = [], [], []
    for file in files:
        try:
            document = read_json(file)
        except AhnsegError as error:
            unreadable.append(str(error))
            continue
        if labelme.is_labelme(document):
            with as_labelme.image_record(file):
                labelme.read_labelme(document, file, finder, as_labelme)
        elif coco.is_coco(document):
            of_coco.append(file)
            try:
                coco.read_coco(document, file, finder, as_coco)
            except AhnsegError as error:
                as_coco.problems.append(f"{file}: {error}")
        else:
            others.append(file)
    # COCO beside labelme's files was most likely converted from them.
    if as_labelme.images or (as_labelme.lost_images and not of_coco):
        found, others = as_labelme, of_coco + others
        found.lost_images += unreadable
    else:
        found = as_coco if of_coco else Annotations("JSON")
        found.problems += unreadable  # each may hold a whole split
        found.warnings += [f"{lost} (it is not read)" for lost in as_labelme.lost_images]
    found.warnings += [
        f"{file}: is not read, as it is not {found.title}'s format" for file in others
    ]
    return found if found.images or found.lost_images or found.problems else None


def _images_left_out(found: Annotations, finder: ImageFinder, everywhere: bool) -> list[Path]:
    """List the images that have no annotations.

    One file may be for one split, so then only the folders of its own images count.
    """
    used = {os.path.realpath(each.image.path) for each in found.images}
    folders = {os.path.dirname(path) for path in used}
    # An image that is embedded in its JSON may lie elsewhere too.
    embedded = {each.file.stem for each in found.images if each.image.path == each.file}
    return [
        path
        for path in finder.images
        if (real := os.path.realpath(path)) not in used
        and (everywhere or os.path.dirname(real) in folders)
        and not (is_own_output(path) or path.stem in embedded)
    ]


@dataclass(frozen=True)
class ShapeLabels:
    """One image's annotations, to be drawn as a mask.

    `values` has the mask value of each shape's name.
    """

    annotated: Annotated
    values: dict[str, int]
    uncovered: int
    slices = None

    @property
    def declared_shape(self) -> tuple[int, int] | None:
        return self.annotated.declared_shape

    def draw(self, grid: Grid) -> np.ndarray:
        shape = grid.shape[0], grid.shape[1]
        return draw_shapes(self.annotated, self.values, self.uncovered, shape)

    def draw_objects(self, grid: Grid) -> np.ndarray:
        return draw_objects(self.annotated, (grid.shape[0], grid.shape[1]))

    def packed(self) -> "ShapeLabels":
        return self


def survey_annotations(
    root: Path, given: Annotations, how: DatasetOptions, progress: bool
) -> Dataset:
    found = Findings(given.title, given.remarks, given.warnings, given.problems)
    shapes = [shape for each in given.images for shape in each.shapes]
    _judge_losses(given.lost_images, len(given.images), "the image is left out", found)
    _judge_losses(given.lost_shapes, len(shapes), "the shape is left out", found)
    if found.problems:
        return Dataset("folder", root, NO_CLASSES, (), {}, findings=found)
    _mention_boxes(root, +given.boxes, shapes, found)
    found.boxed = set() if how.ignore_uncovered else set(+given.boxes)
    classes, values = _classes(root, given, how.ignore, how.ignore_uncovered, found)
    uncovered = VOID if how.ignore_uncovered else 0
    images = _each_image_once(root, given.images, found)
    samples = tuple(
        Sample(name, each.image, Source(each.file), drawn=ShapeLabels(each, values, uncovered))
        for name, each in zip(_names(images), images, strict=True)
    )
    if how.shapes_are_objects:
        samples = tuple(replace(sample, instances=sample.mask) for sample in samples)
    samples, seen = check_samples(samples, how, found, progress)
    split_of = {
        s: each.split for s, each in zip(samples, images, strict=True) if s not in seen.faulty
    }
    of_one_image = set(seen.problems)
    found.problems = [problem for problem in found.problems if problem not in of_one_image]
    _judge_losses(seen.problems, len(split_of), "the image is left out", found)
    splits = _splits(root, split_of, found)
    listed = {sample for own in splits.values() for sample in own}
    samples = tuple(sample for sample in split_of if sample in listed or not splits)
    # Tools call a project that was never split `train`. It is split here, like any other.
    splits = {} if set(splits) == {"train"} else splits
    return Dataset("folder", root, classes, samples, splits, findings=found)


def _judge_losses(faults: list[str], kept: int, fate: str, found: Findings) -> None:
    """Report faulty records as warnings or as problems.

    Odd records are left out. If most are odd, the whole set is probably being misread.
    """
    if len(faults) > kept:
        found.problems += faults
    else:
        found.warnings += [f"{fault} ({fate})" for fault in faults]


def _mention_boxes(root: Path, boxes: Counter[Path], shapes: list[Shape], found: Findings) -> None:
    if boxes and not shapes:
        raise AhnsegError(
            f"{next(iter(boxes))}: the annotations are boxes alone, which do not show outlines; "
            "export polygons or masks, or label the images with `ahnseg paint`"
        )
    if not shapes:
        raise AhnsegError(f"{root}: the annotations hold no shapes; draw some, and export again")
    found.warnings += [
        f"{file}: boxes with no outline are left out ({count} in all), so those objects count as "
        "uncovered"
        for file, count in boxes.items()
    ]
    if all(getattr(shape, "kind", None) == "rectangle" for shape in shapes):
        found.warnings.append(
            f"{root}: the shapes are boxes alone, and are learned as they are; for true outlines, "
            "draw polygons"
        )


def _classes(
    root: Path, given: Annotations, ignore: Ignore, ignore_uncovered: bool, found: Findings
) -> tuple[ClassTable, dict[str, int]]:
    """Return the classes that some shape has, numbered over the whole set, and each one's value."""
    used = {shape.name for each in given.images for shape in each.shapes}
    listed = list(dict.fromkeys([*given.names, *sorted(used)]))
    backgrounds = [name for name in listed if is_background(name)]
    names = [name for name in listed if name in used and name not in (*backgrounds, IGNORE)]
    if not ignore_uncovered or used & set(backgrounds):
        names.insert(0, BACKGROUND)
    values = {name: value for value, name in enumerate(names)}
    kept = {name: value for name, value in values.items() if value not in (ignore or ())}
    if len(kept) < 2 or len(names) > MOST_CLASSES:
        fix = (
            f"leave {param('ignore_uncovered')} out"
            if ignore_uncovered
            else "merge some, or add some"
        )
        raise AhnsegError(f"{root}: has {len(kept)} class(es), not 2 to {MOST_CLASSES}; {fix}")
    if unused := [name for name in listed if name not in used and name not in backgrounds]:
        found.remarks.append(f"No shape has these classes: {', '.join(unused[:12])}")
    if not ignore_uncovered:
        found.uncovered_class = BACKGROUND
        found.remarks.append(
            "Pixels that no shape covers are background; to leave them out, pass "
            f"{param('ignore_uncovered')}"
        )
    colours = complete_colours([None] * len(kept))
    classes = ClassTable(tuple(kept), colours, tuple(kept.values()), (*(ignore or ()), VOID))
    return classes, values | dict.fromkeys(backgrounds, 0) | {IGNORE: VOID}


def _each_image_once(root: Path, images: list[Annotated], found: Findings) -> list[Annotated]:
    """Keep one record for each image.

    A file of all the images may lie beside those of the splits, which then outrank it.
    """
    chosen: dict[str, Annotated] = {}
    clashes = []
    with_splits = [replace(each, split=each.split or _split_of(each, root)) for each in images]
    for each in with_splits:
        other = chosen.setdefault(key := os.path.realpath(each.image.path), each)
        if other is each:
            continue
        if other.file == each.file:
            chosen[key] = replace(other, shapes=other.shapes + each.shapes)
            found.warnings.append(f"{each.file}: lists {each.image} twice; its shapes are joined")
            continue
        chosen[key], dropped = sorted([other, each], key=_claim)
        if bool(each.split) == bool(other.split):
            clashes.append(f"{dropped.file}: annotates {each.image}, as {chosen[key].file} does")
    if 2 * len(clashes) > len(chosen):  # rival versions of the whole set
        found.problems.append(f"{clashes[0]}; keep one, or pass the one to use as {param('root')}")
    else:
        found.warnings += [f"{clash}; only the latter is used" for clash in clashes]
    return list(chosen.values())


def _claim(annotated: Annotated) -> tuple[int, bool]:
    """Rank a record, lowest first.

    A held-out split wins, as it is never trained on, and then a file with the image's name.
    """
    is_namesake = annotated.file.stem == annotated.image.path.stem
    return ("test", "val", "train", None).index(annotated.split), not is_namesake


def _split_of(annotated: Annotated, root: Path) -> str | None:
    """Find a record's split: by its folder, by its file's name, or by the image's folder."""
    file, image = annotated.file, annotated.image.path
    words = list(file.relative_to(root).parent.parts) if file.is_relative_to(root) else []
    if not annotated.ordered and not file.name.startswith(image.stem):
        words.append(file.stem)
    if image.is_relative_to(root) and ".." not in image.parts:
        words += image.relative_to(root).parent.parts
    return split_in(words)


def _names(images: list[Annotated]) -> list[str]:
    """Name each sample by its split and stem, or by its whole path where those are not enough."""
    paths = [each.image.path for each in images]
    short = [Path(each.split or "", each.image.path.stem).as_posix() for each in images]
    counts = Counter(short)
    pairs = zip(short, paths, strict=True)
    return [name if counts[name] == 1 else path.as_posix() for name, path in pairs]


def _splits(root: Path, split_of: dict[Sample, str | None], found: Findings) -> Splits:
    if not any(split_of.values()):
        lists, samples = lists_in(root), tuple(split_of)
        return listed_splits(lists, samples, found.problems, found.warnings) if lists else {}
    splits: dict[str, list[Sample]] = {}
    for sample, split in split_of.items():
        splits.setdefault(split or "train", []).append(sample)
    for split in set(splits) - {"train"}:
        if not any(_has_shapes(sample) for sample in splits[split]):
            found.warnings.append(
                f"{splits.pop(split)[0].mask}: has no shapes; {split} is left out"
            )
    return {split: tuple(own) for split, own in splits.items()}


def _has_shapes(sample: Sample) -> bool:
    return isinstance(sample.drawn, ShapeLabels) and bool(sample.drawn.annotated.shapes)
