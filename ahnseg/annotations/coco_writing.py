"""A label map as COCO JSON."""

import posixpath
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ahnseg.annotations.outlines import Region, signed_area
from ahnseg.annotations.run_lengths import compressed, polygon_runs, runs_of
from ahnseg.annotations.shapes import is_background
from ahnseg.annotations.simplifying import outlined_regions
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.runtime.text import printable

Document = dict[str, Any]
_COCO_INFO = {"description": "Model-labelled by ahnseg"}


def coco_document(
    numbers: np.ndarray, classes: ClassTable, photo: str, simplify: float = 0
) -> Document:
    """One annotation a region. A class named background is what they leave uncovered."""
    annotations: list[Document] = []
    height, width = numbers.shape
    for region, rings in outlined_regions(numbers, simplify):
        if region.label == VOID or is_background(classes.names[region.label]):
            continue
        if simplify:
            annotation = _simple_coco_annotation(region, rings)
        else:
            annotation = _coco_annotation(region, rings, (height, width))
        annotations.append({"id": len(annotations) + 1, "image_id": 1} | annotation)
    return _coco_file([_coco_image(1, photo, numbers.shape)], classes.names, annotations)


def joined_coco(documents: Iterable[Document]) -> Document:
    """Documents of one photo each, as one. Their classes are matched by name."""
    images: list[Document] = []
    annotations: list[Document] = []
    ids: dict[str, int] = {}
    for document in documents:
        (image,) = document["images"]
        path = image.get("path", image["file_name"])  # before 0.13.0, the name was the path
        images.append(_coco_image(len(images) + 1, path, (image["height"], image["width"])))
        own = {c["id"]: ids.setdefault(c["name"], len(ids) + 1) for c in document["categories"]}
        for annotation in document["annotations"]:
            numbers = {"id": len(annotations) + 1, "image_id": len(images)}
            annotations.append(
                annotation | numbers | {"category_id": own[annotation["category_id"]]}
            )
    _tell_namesakes_apart(images)
    return _coco_file(images, ids, annotations)


def _coco_image(number: int, path: str, shape: tuple[int, ...]) -> Document:
    """Datumaro and CVAT need a `file_name` that does not lead out of their folder of photos."""
    name = PurePosixPath(path).name
    return {"id": number, "file_name": name, "path": path, "height": shape[0], "width": shape[1]}


def _tell_namesakes_apart(images: list[Document]) -> None:
    """Photos of one name are named from the folder that holds them all."""
    by_name = defaultdict(list)
    for image in images:
        by_name[image["file_name"]].append(image)
    for namesakes in by_name.values():
        paths = [PurePosixPath("/", image["path"].rpartition("../")[2]) for image in namesakes]
        shared = posixpath.commonpath([path.parent for path in paths])
        for image, path in zip(namesakes, paths, strict=True):
            image["file_name"] = path.relative_to(shared).as_posix()


def _coco_file(
    images: list[Document], names: Iterable[str], annotations: list[Document]
) -> Document:
    """The categories' ids count from 1."""
    return {
        "info": _COCO_INFO,
        "licenses": [],
        "images": images,
        "categories": [
            {"id": number, "name": printable(name), "supercategory": ""}
            for number, name in enumerate(names, 1)
        ],
        "annotations": annotations,
    }


def _coco_annotation(region: Region, rings: list[np.ndarray], shape: tuple[int, int]) -> Document:
    """A polygon can be edited by its corners, but only run lengths can have holes."""
    runs = runs_of(region.inside, region.top, region.left, shape)
    is_polygon = len(rings) == 1 and np.array_equal(polygon_runs(rings, shape), runs)
    return {
        "category_id": region.label + 1,
        "segmentation": [rings[0].ravel().tolist()] if is_polygon else compressed(runs, shape),
        "area": int(region.inside.sum()),
        "bbox": [region.left, region.top, *region.inside.shape[::-1]],
        # Tools such as CVAT tell run lengths by this flag.
        "iscrowd": int(not is_polygon),
    }


def _simple_coco_annotation(region: Region, rings: list[np.ndarray]) -> Document:
    """Always a polygon. It reaches each hole by a slit of no width."""
    outline, *holes = rings
    detours, corners = defaultdict(list), KDTree(outline)
    for hole in holes:
        distances, nearest = corners.query(hole)
        around = np.roll(hole, -distances.argmin(), axis=0).tolist()
        detours[nearest[distances.argmin()]].append([*around, around[0]])
    points = []
    for number, corner in enumerate(outline.tolist()):
        points.append(corner)
        for detour in detours[number]:
            points += [*detour, corner]
    outer, *inner = (abs(signed_area(ring)) for ring in rings)
    return {
        "category_id": region.label + 1,
        "segmentation": [np.ravel(points).tolist()],
        "area": outer - sum(inner),
        "bbox": [*outline.min(axis=0).tolist(), *np.ptp(outline, axis=0).tolist()],
        "iscrowd": 0,
    }
