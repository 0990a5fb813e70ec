"""Read and write COCO JSON, with polygons or run lengths.

Run lengths count outside and inside pixels by turns, down one column after another. pycocotools
trusts them, and returns uninitialised memory if they sum short. So they are checked here.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.io.source import Source
from ahnseg.labels.annotations import (
    CROWD,
    Annotated,
    Annotations,
    ImageFinder,
    Shape,
    VertexBudget,
    as_path,
    class_name,
    declared_shape,
    entry,
    follow_path,
    is_background,
)
from ahnseg.labels.contours import Region, outline_regions, signed_area
from ahnseg.runtime.messages import printable

Document = dict[str, Any]
_COCO_INFO = {"description": "Model-labelled by ahnseg"}
# A character holds five bits of a number, and a sixth that says whether more follow.
_FIRST_CHARACTER, _BITS, _SIGN, _MORE = 48, 5, 16, 32
_MOST_CHARACTERS = 7


@dataclass(frozen=True, eq=False)
class Polygons:
    """A COCO object's polygons. They are united, so one inside another is no hole."""

    name: str
    polygons: list[np.ndarray]
    group: str | None = None

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        return pixels_of(polygon_runs(self.polygons, shape), shape)


@dataclass(frozen=True, eq=False)
class Runs:
    """A COCO object's run lengths."""

    name: str
    runs: np.ndarray
    group: str | None = None

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        return pixels_of(self.runs, shape)


def is_coco(document: Any) -> bool:
    return isinstance(document, dict) and "images" in document and "annotations" in document


def read_coco(document: Any, file: Path, finder: ImageFinder, found: Annotations) -> None:
    """Add its images to what has been `found`."""
    categories = _by_id(entry(document, "categories", list, "the file"), "name")
    images = entry(document, "images", list, "the file")
    by_id, by_image = _by_id(images, "file_name"), defaultdict(list)
    annotations = entry(document, "annotations", list, "the file")
    has_crowds = _marks_crowds(document, annotations)
    for number, annotation in enumerate(annotations, 1):
        if isinstance(annotation, dict) and "segments_info" in annotation:
            raise AhnsegError("is in COCO's panoptic format; export instances, or class masks")
        with found.shape_record(f"{file}: annotation {number}"):
            image = _listed(annotation, "image_id", by_id)
            name = class_name(_listed(annotation, "category_id", categories).get("name"))
            group = CROWD if has_crowds and annotation.get("iscrowd") else None
            by_image[str(image["id"])].append((name, group, annotation.get("segmentation")))
    for category in filter(None, categories.values()):
        with suppress(AhnsegError):  # any shape that has it is named above
            found.names.append(class_name(category.get("name")))
    for image in images:
        with found.image_record(file):
            path, own = _find_image(image, file, finder), _listed(image, "id", by_id)
            place = f"image {path.name!r}"
            with error_context(place):
                shape, shapes = _shapes(own, by_image[str(own["id"])], file, place, found)
            found.images.append(Annotated(Source(path), file, shapes, shape))


def _marks_crowds(document: Document, annotations: list[Any]) -> bool:
    """Tell whether `iscrowd` means several objects, as in COCO itself.

    Our exports, CVAT's (which have attributes) and those of brushes use it for any run lengths.
    """
    records = [each for each in annotations if isinstance(each, dict)]
    is_other_use = document.get("info") == _COCO_INFO or any("attributes" in r for r in records)
    return not is_other_use and not all(record.get("iscrowd") for record in records)


def _by_id(records: list[Any], key: str) -> dict[str, Any]:
    """Index records by their id.

    An id has None if two records have it, and differ in their `key`.
    """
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


def _find_image(image: Any, file: Path, finder: ImageFinder) -> Path:
    """Find the file of a COCO image record.

    `file_name` may be bare, with the way to the image under `path`, as in our own exports.
    """
    name, path = entry(image, "file_name", str, "an image"), image.get("path")
    if not isinstance(path, str) or as_path(path).name != as_path(name).name:
        return finder.find(name, file)
    # An absolute path would lead to the originals of a set that was copied.
    if as_path(path).is_absolute() and finder.has_name(name):
        return finder.find(name, file)
    return follow_path(path, file) or finder.find(name, file)


def _shapes(
    image: dict[str, Any],
    annotations: list[tuple[str, str | None, Any]],
    file: Path,
    place: str,
    found: Annotations,
) -> tuple[tuple[int, int] | None, tuple[Shape, ...]]:
    """Read an image's declared shape, and those annotations that are more than a box."""
    shape, budget = declared_shape(image.get("height"), image.get("width")), VertexBudget()
    shapes: list[Shape] = []
    for name, group, segmentation in annotations:
        with found.shape_record(f"{file}: {place}"):
            if segmentation and isinstance(segmentation, dict):
                runs, shape = _runs(segmentation, shape, budget)
                shapes.append(Runs(name, runs, group))
            elif segmentation and (polygons := _polygons(segmentation, budget)):
                shapes.append(Polygons(name, polygons, group))
            else:
                found.boxes[file] += 1
    return shape, tuple(shapes)


def _runs(
    mask: dict[str, Any], shape: tuple[int, int] | None, budget: VertexBudget
) -> tuple[np.ndarray, tuple[int, int]]:
    """Read a run-length mask.

    Also return the image's shape, which the mask gives if nothing else has.
    """
    size = entry(mask, "size", list, "a run-length mask")
    own = declared_shape(*size) if len(size) == 2 else None
    if own is None or own != (shape or own):
        raise AhnsegError("a run-length mask is not the image's size; export it again")
    runs = check_runs(mask.get("counts"), own)
    budget.spend(4 * runs[1::2].sum() ** 0.5)  # the shortest outline of such an area
    return runs, own


def _polygons(segmentation: Any, budget: VertexBudget) -> list[np.ndarray]:
    is_nested = isinstance(segmentation, list) and isinstance(segmentation[0], list)
    polygons = map(budget.points, segmentation if is_nested else [segmentation])
    return [points for points in polygons if len(points) >= 3]


def coco_document(
    numbers: np.ndarray,
    classes: ClassTable,
    image: str,
    simplify: float = 0,
    objects: np.ndarray | None = None,
) -> Document:
    """Encode a label map as COCO, with one annotation a region.

    A class named background is what they leave uncovered.
    """
    annotations: list[Document] = []
    height, width = numbers.shape
    for region, rings in outline_regions(numbers, simplify, objects):
        if region.label == VOID or is_background(classes.names[region.label]):
            continue
        if simplify:
            annotation = _simple_coco_annotation(region, rings)
        else:
            annotation = _coco_annotation(region, rings, (height, width))
        annotations.append({"id": len(annotations) + 1, "image_id": 1} | annotation)
    return _coco_file([_coco_image(1, image, numbers.shape)], classes.names, annotations)


def join_coco(documents: Iterable[Document]) -> Document:
    """Join documents of one image each into one. Their classes are matched by name."""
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
    """Make a COCO image record.

    Datumaro and CVAT need a `file_name` that does not lead out of their folder of images.
    """
    name = PurePosixPath(path).name
    return {"id": number, "file_name": name, "path": path, "height": shape[0], "width": shape[1]}


def _tell_namesakes_apart(images: list[Document]) -> None:
    """Rename images of one name by their paths from the folder that holds them all."""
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
    """Assemble a COCO document. The categories' ids count from 1."""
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
    """Encode a region exactly: as a polygon if possible, or else as run lengths.

    A polygon can be edited by its corners, but only run lengths can have holes.
    """
    runs = runs_of(region.inside, region.top, region.left, shape)
    is_polygon = len(rings) == 1 and np.array_equal(polygon_runs(rings, shape), runs)
    return {
        "category_id": region.label + 1,
        "segmentation": [rings[0].ravel().tolist()] if is_polygon else compress_runs(runs, shape),
        "area": int(region.inside.sum()),
        "bbox": [region.left, region.top, *region.inside.shape[::-1]],
        # Tools such as CVAT tell run lengths by this flag.
        "iscrowd": int(not is_polygon),
    }


def _simple_coco_annotation(region: Region, rings: list[np.ndarray]) -> Document:
    """Encode a simplified region as one polygon. It reaches each hole by a slit of no width."""
    from scipy.spatial import KDTree  # which is slow to import, and seldom needed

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


def check_runs(counts: Any, shape: tuple[int, int]) -> np.ndarray:
    """Read run lengths from a list or from COCO's compressed text, and check them."""
    pixels = shape[0] * shape[1]
    if isinstance(counts, str):
        runs = _decompress(counts.encode(errors="replace"))
    elif isinstance(counts, list) and all(type(n) is int and 0 <= n <= pixels for n in counts):
        runs = np.array(counts, np.int64)
    else:
        raise _damaged()
    if runs.sum() != pixels or runs.min(initial=0) < 0 or runs.max(initial=0) > pixels:
        raise _damaged()
    return runs


def polygon_runs(polygons: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Return the run lengths of the union of (points, 2) polygons, as pycocotools fills them."""
    from pycocotools import mask

    parts = mask.frPyObjects([points.ravel().tolist() for points in polygons], *shape)
    # `merge` reserves memory for every pixel, which one polygon can do without.
    return _decompress((parts[0] if len(parts) == 1 else mask.merge(parts))["counts"])


def compress_runs(runs: np.ndarray, shape: tuple[int, int]) -> dict[str, Any]:
    from pycocotools import mask

    encoded = mask.frPyObjects({"size": list(shape), "counts": runs.tolist()}, *shape)
    return {"size": list(shape), "counts": encoded["counts"].decode()}


def pixels_of(runs: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """List the row-major numbers of the pixels inside."""
    lengths, ends = runs[1::2], np.cumsum(runs)[1::2]
    by_column = np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)
    columns, rows = np.divmod(by_column, shape[0])
    return np.asarray(rows * shape[1] + columns)


def runs_of(inside: np.ndarray, top: int, left: int, shape: tuple[int, int]) -> np.ndarray:
    """Encode a box of booleans at `top`, `left` as run lengths in an image of this `shape`."""
    columns, rows = np.nonzero(np.diff(np.pad(inside.T, ((0, 0), (1, 1))), axis=1))
    changes, repeats = np.unique((columns + left) * shape[0] + rows + top, return_counts=True)
    # A run that ends at the foot of one column may go on at the head of the next.
    runs = np.diff(changes[repeats == 1], prepend=0, append=shape[0] * shape[1])
    return runs if runs[-1] else runs[:-1]


def _decompress(text: bytes) -> np.ndarray:
    codes = np.frombuffer(text, np.uint8).astype(np.int64) - _FIRST_CHARACTER
    if not len(codes) or codes.min() < 0 or codes.max() >= 2 * _MORE or codes[-1] & _MORE:
        raise _damaged()
    lasts = np.flatnonzero(codes & _MORE == 0)
    lengths = np.diff(lasts, prepend=-1)
    if lengths.max() > _MOST_CHARACTERS:
        raise _damaged()
    firsts = lasts - lengths + 1
    places = np.arange(len(codes)) - np.repeat(firsts, lengths)
    runs = np.add.reduceat((codes % _MORE) << (_BITS * places), firsts)
    runs -= np.where(codes[lasts] & _SIGN, 1 << (_BITS * lengths), 0)
    # From the fourth on, each number is the difference from the run two before it.
    runs[1::2], runs[2::2] = np.cumsum(runs[1::2]), np.cumsum(runs[2::2])
    return runs


def _damaged() -> AhnsegError:
    return AhnsegError("its run lengths do not add up to the image's size; export it again")
