"""Read and write labelme's JSON, one file an image. Pillow draws the shapes, as in labelme."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageDraw

from ahnseg.errors import AhnsegError, error_context
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.io.digests import fold_name
from ahnseg.io.read import read_raster
from ahnseg.io.source import Source
from ahnseg.labels.annotations import (
    IGNORE,
    LABELME_BACKGROUND,
    Annotated,
    Annotations,
    ImageFinder,
    VertexBudget,
    as_path,
    class_name,
    declared_shape,
    entry,
    follow_path,
    is_background,
    read_json,
)
from ahnseg.labels.contours import Region, outline_regions, regions_of
from ahnseg.runtime.messages import printable

_LINE_WIDTH, _POINT_RADIUS = 10, 5
# The fewest and the most points of each kind of shape.
_POINTS = {
    "polygon": (1, np.inf),
    "rectangle": (2, 4),
    "oriented_rectangle": (4, 4),
    "rotation": (4, 4),  # X-AnyLabeling's name for it
    "circle": (2, 2),
    "line": (2, 2),
    "linestrip": (2, np.inf),
    "point": (1, 1),
    "mask": (2, 2),
}
_LABELME_VERSION = "5.0.1"
# labelme rounds down, so a point that is moved by so little stays in its pixel.
_NUDGE = 0.25
# The most pixels in the box of a region that is never simplified.
_SPECK = 4


@dataclass(frozen=True, eq=False)
class Figure:
    """One of labelme's shapes. A shape of the kind "mask" has a `picture` that fills its box."""

    name: str
    kind: str
    points: np.ndarray
    picture: Source | None = None
    group: int | None = None

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        # Only the part of the image around the shape is drawn, as there may be thousands.
        reach = _LINE_WIDTH + (self._radius() if self.kind == "circle" else 0)
        left, top = np.clip(self.points.min(axis=0) - reach, 0, shape[::-1]).astype(int)
        right, bottom = np.clip(self.points.max(axis=0) + reach, 0, shape[::-1]).astype(int)
        if left == right or top == bottom:
            return np.zeros(0, np.intp)
        canvas = Image.new("1", (right - left, bottom - top))
        self._draw(canvas, self.points - (left, top))
        rows, columns = np.nonzero(np.asarray(canvas))
        return np.asarray((rows + top) * shape[1] + columns + left)

    def _radius(self) -> float:
        return float(np.hypot(*(self.points[1] - self.points[0])))

    def _draw(self, canvas: Image.Image, points: np.ndarray) -> None:
        pen, corners = ImageDraw.Draw(canvas), [(x, y) for x, y in points.tolist()]
        if self.picture:
            inside = Image.fromarray(read_raster(self.picture).values[..., 0] > 0)
            left, top = np.floor(points.min(axis=0)).astype(int).tolist()
            canvas.paste(inside, (left, top))
        elif self.kind in ("line", "linestrip"):
            pen.line(corners, fill=1, width=_LINE_WIDTH)
        elif self.kind in ("circle", "point"):
            radius = self._radius() if self.kind == "circle" else _POINT_RADIUS
            pen.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1, outline=1)
        elif self.kind == "rectangle":
            pen.rectangle([*points.min(axis=0), *points.max(axis=0)], fill=1, outline=1)
        else:
            pen.polygon(corners if corners[1:] else corners * 2, fill=1, outline=1)


class EmbeddedImage(Source):
    """The image inside a JSON file. It is read each time, as a whole set would fill the memory."""

    def open(self) -> BinaryIO:
        with error_context(self):
            return io.BytesIO(_decode(entry(read_json(self.path), "imageData", str, "the file")))


def is_labelme(document: Any) -> bool:
    has_image = isinstance(document, dict) and ("imagePath" in document or "imageData" in document)
    return has_image and "shapes" in document


def read_labelme(document: Any, file: Path, finder: ImageFinder, found: Annotations) -> None:
    """Add its image to what has been `found`."""
    image: Source = EmbeddedImage(file)
    if not document.get("imageData"):
        image = Source(_photo(entry(document, "imagePath", str, "the file"), file, finder, found))
    shapes, budget = [], VertexBudget()
    for record in entry(document, "shapes", list, "the file"):
        with found.shape_record(file):
            shapes.append(_figure(record, file, budget))
    shape = declared_shape(document.get("imageHeight"), document.get("imageWidth"))
    found.images.append(Annotated(image, file, tuple(shapes), shape, ordered=True))


def _photo(given: str, file: Path, finder: ImageFinder, found: Annotations) -> Path:
    """Find the image of a labelme file.

    `imagePath` goes stale when an image and its JSON are renamed or copied together.
    """
    named, namesakes = follow_path(given, file), finder.with_stem(file.stem)
    namesakes = sorted(namesakes, key=lambda path: path.suffix != as_path(given).suffix)
    beside = next((path for path in namesakes if path.parent == file.parent), None)
    if named and (not beside or fold_name(named.stem) == fold_name(file.stem)):
        return named
    if named and not named.with_suffix(".json").exists():
        found.warnings.append(f"{file}: is read as {named}'s, which it names, and not {beside}'s")
        return named
    only = namesakes[0] if len(namesakes) == 1 and not finder.has_name(given) else None
    if not (image := beside or only):
        return finder.find(given, file)
    if fold_name(image.name) != fold_name(as_path(given).name):
        found.warnings.append(
            f"{file}: has the stale imagePath {given[:200]!r}, and is read as {image}'s"
        )
    return image


def _figure(record: Any, file: Path, budget: VertexBudget) -> Figure:
    name = class_name(entry(record, "label", str | int, "a shape"))
    kind = record.get("shape_type") or "polygon"
    if not isinstance(kind, str) or kind not in _POINTS:
        raise AhnsegError(
            f"a shape of {name!r} is of the type {str(kind)[:40]!r}; draw it as a polygon"
        )
    points, (fewest, most) = budget.points(record.get("points")), _POINTS[kind]
    if not fewest <= len(points) <= most:
        raise AhnsegError(f"a {kind} of {name!r} has {len(points)} point(s); draw it again")
    picture, group = None, record.get("group_id")
    if kind == "mask":
        picture = Source(file, _decode(entry(record, "mask", str, "a shape")))
    return Figure(name, kind, points, picture, group if isinstance(group, int) else None)


def _decode(text: str) -> bytes:
    try:
        return base64.b64decode(text)
    except ValueError:
        raise AhnsegError("a picture inside it is damaged; save it again from labelme") from None


def labelme_document(
    numbers: np.ndarray,
    classes: ClassTable,
    image: str,
    simplify: float = 0,
    objects: np.ndarray | None = None,
) -> dict[str, Any]:
    """Encode a label map as labelme's JSON.

    labelme has no holes, but later shapes win. So what lies in a hole is drawn afterwards.
    """
    names = {VOID: IGNORE} | {
        label: LABELME_BACKGROUND if is_background(name) else printable(name)
        for label, name in enumerate(classes.names)
    }
    shapes = []
    simple = dict(outline_regions(numbers, simplify, objects)) if simplify else {}
    # A region in another's hole has the smaller box.
    for region in sorted(
        simple or regions_of(numbers, objects), key=lambda region: -region.inside.size
    ):
        if names[region.label] == LABELME_BACKGROUND and _touches_border(region, numbers.shape):
            continue
        # labelme fills an outline too. So a ring that runs between pixels leaves no gap beside its
        # neighbours, but would swell a speck.
        is_exact = not simplify or region.inside.size <= _SPECK
        points = _labelme_points(region.outermost_pixels() if is_exact else simple[region][0])
        fixed: dict[str, Any] = {"group_id": region.number, "shape_type": "polygon", "flags": {}}
        shapes.append({"label": names[region.label], "points": points} | fixed)
    return {
        "version": _LABELME_VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": image,
        "imageData": None,
        "imageHeight": numbers.shape[0],
        "imageWidth": numbers.shape[1],
    }


def _labelme_points(ring: np.ndarray) -> list[list[float]]:
    """Convert a ring to labelme's points.

    labelme needs three points, and version 5 drops any repeat of the first on loading.
    """
    (x, y), *others = ring.tolist()
    points = [[x, y], *([x + _NUDGE, y] if point == [x, y] else point for point in others)]
    spare = [[x + _NUDGE, y], [x, y + _NUDGE]]
    return points + spare[len(others) :]


def _touches_border(region: Region, shape: tuple[int, ...]) -> bool:
    height, width = region.inside.shape
    margins = (
        region.top,
        region.left,
        shape[0] - region.top - height,
        shape[1] - region.left - width,
    )
    return min(margins) == 0
