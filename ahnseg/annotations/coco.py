"""Reading COCO JSON: polygons and run lengths."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.annotations.documents import entry
from ahnseg.annotations.photo_finder import PhotoFinder, as_path, followed
from ahnseg.annotations.run_lengths import checked_runs, pixels_of, polygon_runs
from ahnseg.annotations.shapes import (
    Annotated,
    Annotations,
    Shape,
    VertexBudget,
    class_name,
    declared_shape,
)
from ahnseg.errors import AhnsegError, about
from ahnseg.files.reading import Source


@dataclass(frozen=True, eq=False)
class Polygons:
    """They are united, so one inside another is no hole."""

    name: str
    polygons: list[np.ndarray]

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        return pixels_of(polygon_runs(self.polygons, shape), shape)


@dataclass(frozen=True, eq=False)
class Runs:
    name: str
    runs: np.ndarray

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        return pixels_of(self.runs, shape)


def is_coco(document: Any) -> bool:
    return isinstance(document, dict) and "images" in document and "annotations" in document


def read_coco(document: Any, file: Path, finder: PhotoFinder, found: Annotations) -> None:
    """Add its photos to what has been `found`."""
    categories = _by_id(entry(document, "categories", list, "the file"), "name")
    images = entry(document, "images", list, "the file")
    by_id, by_image = _by_id(images, "file_name"), defaultdict(list)
    for number, annotation in enumerate(entry(document, "annotations", list, "the file"), 1):
        if isinstance(annotation, dict) and "segments_info" in annotation:
            raise AhnsegError("is in COCO's panoptic format; export instances, or class masks")
        with found.shape_record(f"{file}: annotation {number}"):
            image = _listed(annotation, "image_id", by_id)
            name = class_name(_listed(annotation, "category_id", categories).get("name"))
            by_image[str(image["id"])].append((name, annotation.get("segmentation")))
    for category in filter(None, categories.values()):
        with suppress(AhnsegError):  # any shape that has it is named above
            found.names.append(class_name(category.get("name")))
    for image in images:
        with found.photo_record(file):
            photo, own = _photo(image, file, finder), _listed(image, "id", by_id)
            place = f"image {photo.name!r}"
            with about(place):
                shape, shapes = _shapes(own, by_image[str(own["id"])], file, place, found)
            found.photos.append(Annotated(Source(photo), file, shapes, shape))


def _by_id(records: list[Any], key: str) -> dict[str, Any]:
    """An id has None if two records have it, and differ in their `key`."""
    by_id: dict[str, Any] = {}
    for record in records:
        if isinstance(record, dict) and "id" in record:
            first = by_id.setdefault(str(record["id"]), record)
            if first and first.get(key) != record.get(key):
                by_id[str(record["id"])] = None
    return by_id


def _listed(record: Any, key: str, by_id: dict[str, Any]) -> Any:
    wanted = str(entry(record, key, int | str, "a record"))
    if not by_id.get(wanted):
        fault = f"is listed twice{_name_of(record)}" if wanted in by_id else "is not listed"
        raise AhnsegError(f"the {key} {wanted[:40]!r} {fault}; export the annotations again")
    return by_id[wanted]


def _name_of(record: dict[str, Any]) -> str:
    return f", once for {str(record['file_name'])[:200]!r}" if "file_name" in record else ""


def _photo(image: Any, file: Path, finder: PhotoFinder) -> Path:
    """`file_name` may be bare, with the way to the photo under `path`, as in our own exports."""
    name, path = entry(image, "file_name", str, "an image"), image.get("path")
    if not isinstance(path, str) or as_path(path).name != as_path(name).name:
        return finder.find(name, file)
    # An absolute path would lead to the originals of a set that was copied.
    if as_path(path).is_absolute() and finder.has_name(name):
        return finder.find(name, file)
    return followed(path, file) or finder.find(name, file)


def _shapes(
    image: dict[str, Any],
    annotations: list[tuple[str, Any]],
    file: Path,
    place: str,
    found: Annotations,
) -> tuple[tuple[int, int] | None, tuple[Shape, ...]]:
    """The photo's declared shape, and those annotations that are more than a box."""
    shape, budget = declared_shape(image.get("height"), image.get("width")), VertexBudget()
    shapes: list[Shape] = []
    for name, segmentation in annotations:
        with found.shape_record(f"{file}: {place}"):
            if segmentation and isinstance(segmentation, dict):
                runs, shape = _runs(segmentation, shape, budget)
                shapes.append(Runs(name, runs))
            elif segmentation and (polygons := _polygons(segmentation, budget)):
                shapes.append(Polygons(name, polygons))
            else:
                found.boxes[file] += 1
    return shape, tuple(shapes)


def _runs(
    mask: dict[str, Any], shape: tuple[int, int] | None, budget: VertexBudget
) -> tuple[np.ndarray, tuple[int, int]]:
    """Also the photo's shape, which the mask gives if nothing else has."""
    size = entry(mask, "size", list, "a run-length mask")
    own = declared_shape(*size) if len(size) == 2 else None
    if own is None or own != (shape or own):
        raise AhnsegError("a run-length mask is not the photo's size; export it again")
    runs = checked_runs(mask.get("counts"), own)
    budget.spend(4 * runs[1::2].sum() ** 0.5)  # the shortest outline of such an area
    return runs, own


def _polygons(segmentation: Any, budget: VertexBudget) -> list[np.ndarray]:
    is_nested = isinstance(segmentation, list) and isinstance(segmentation[0], list)
    polygons = map(budget.points, segmentation if is_nested else [segmentation])
    return [points for points in polygons if len(points) >= 3]
