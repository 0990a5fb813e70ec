"""Reading COCO JSON: polygons and run lengths."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.annotations.documents import entry
from ahnseg.annotations.photo_finder import PhotoFinder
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
    names = _by_id(entry(document, "categories", list, "the file"), "a category")
    names = {key: class_name(category.get("name")) for key, category in names.items()}
    images = _by_id(entry(document, "images", list, "the file"), "an image")
    by_image = defaultdict(list)
    for annotation in entry(document, "annotations", list, "the file"):
        if isinstance(annotation, dict) and "segments_info" in annotation:
            raise AhnsegError("is in COCO's panoptic format; export instances, or class masks")
        image = str(entry(annotation, "image_id", int | str, "an annotation"))
        category = str(entry(annotation, "category_id", int | str, "an annotation"))
        if image not in images or category not in names:
            raise AhnsegError(
                f"an annotation has image {image[:40]!r} and category {category[:40]!r}, which are "
                "not both listed; export the annotations again"
            )
        by_image[image].append((names[category], annotation.get("segmentation")))
    found.names += names.values()
    missing = []
    for key, image in images.items():
        name = entry(image, "file_name", str, "an image")
        with about(f"image {name[:200]!r}"):
            shape, shapes = _shapes(image, by_image[key])
        found.boxes[file] += len(by_image[key]) - len(shapes)
        try:
            found.photos.append(Annotated(Source(finder.find(name, file)), file, shapes, shape))
        except AhnsegError as error:
            missing.append(str(error))
    if missing:
        more = f" ({len(missing) - 1} more photos are like it)" if missing[1:] else ""
        raise AhnsegError(missing[0] + more)


def _by_id(records: list[Any], owner: str) -> dict[str, Any]:
    by_id = {str(entry(record, "id", int | str, owner)): record for record in records}
    if len(by_id) < len(records):
        raise AhnsegError(f"{owner} has the same id as another; export the annotations again")
    return by_id


def _shapes(
    image: dict[str, Any], annotations: list[tuple[str, Any]]
) -> tuple[tuple[int, int] | None, tuple[Shape, ...]]:
    """The photo's declared shape, and those annotations that are more than a box."""
    shape, budget = declared_shape(image.get("height"), image.get("width")), VertexBudget()
    shapes: list[Shape] = []
    for name, segmentation in annotations:
        if not segmentation:
            continue
        if isinstance(segmentation, dict):
            size = entry(segmentation, "size", list, "a run-length mask")
            own = declared_shape(*size) if len(size) == 2 else None
            if own is None or own != (shape := shape or own):
                raise AhnsegError("a run-length mask is not the photo's size; export it again")
            runs = checked_runs(segmentation.get("counts"), own)
            budget.spend(4 * runs[1::2].sum() ** 0.5)  # the shortest outline of such an area
            shapes.append(Runs(name, runs))
            continue
        is_nested = isinstance(segmentation, list) and isinstance(segmentation[0], list)
        polygons = map(budget.points, segmentation if is_nested else [segmentation])
        if filled := [points for points in polygons if len(points) >= 3]:
            shapes.append(Polygons(name, filled))
    return shape, tuple(shapes)
