"""Brush strokes as lists of points, and the pixels that they cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.io.lazy import Box

MOST_POINTS = 20_000
_WIDEST_BRUSH = 5000
# A stroke may leave the image, but drawing takes time in step with how far.
_FARTHEST = 1_000_000


@dataclass(frozen=True)
class Stroke:
    """One brush stroke.

    `points` are (x, y) and `size` is the brush's width, in the upright image's pixels. `label` is a
    class number, or None for the eraser. A `plain` stroke does not spread.
    """

    label: int | None
    size: float
    points: tuple[tuple[float, float], ...]
    plain: bool = False

    def to_json(self) -> dict[str, Any]:
        """Return the stroke as JSON.

        `plain` is left out if it can be, as stored digests of strokes were made without it.
        """
        record = {"label": self.label, "size": self.size, "points": self.points}
        return record | {"plain": True} if self.plain else record


def stroke_from_json(record: Any, classes: int) -> Stroke:
    if not isinstance(record, dict) or not {"label", "size", "points"} <= set(record):
        raise AhnsegError("a stroke needs a label, a size and points")
    label, size, points = record["label"], record["size"], record["points"]
    if label is not None and not (type(label) is int and 0 <= label < classes):
        raise AhnsegError(f"a stroke's label must be a class number below {classes}")
    if not (is_coordinate(size) and 0 < size <= _WIDEST_BRUSH):
        raise AhnsegError(f"a stroke's size must be above 0 and at most {_WIDEST_BRUSH}")
    if not (isinstance(points, list) and 0 < len(points) <= MOST_POINTS):
        raise AhnsegError(f"a stroke needs 1 to {MOST_POINTS} points")
    for point in points:
        if not (isinstance(point, list) and len(point) == 2 and all(map(is_coordinate, point))):
            raise AhnsegError("a stroke's points must be pairs of numbers")
    return Stroke(label, size, tuple((x, y) for x, y in points), record.get("plain") is True)


def draw_strokes(strokes: Sequence[Stroke], shape: tuple[int, ...]) -> np.ndarray:
    """Draw strokes as class numbers on an image of this `shape`, with VOID where unpainted."""
    image = Image.new("L", (shape[1], shape[0]), VOID)
    for stroke in strokes:
        draw_stroke(image, stroke, VOID if stroke.label is None else stroke.label)
    return np.array(image)


def box_around(stroke: Stroke, shape: tuple[int, ...]) -> Box:
    """Return a box of the image that holds all that a stroke covers."""
    points, reach = np.array(stroke.points)[:, ::-1], stroke.size / 2 + 2
    ends = np.clip([points.min(axis=0) - reach, points.max(axis=0) + reach], 0, shape[:2])
    return tuple(map(slice, *ends.astype(int).tolist()))


def draw_stroke(
    image: Image.Image, stroke: Stroke, value: int, top: int = 0, left: int = 0
) -> None:
    """Draw a stroke on an image, or on the part of it that starts at `top` and `left`."""
    pen, width = ImageDraw.Draw(image), max(round(stroke.size), 1)
    pixels = [(int(x) - left, int(y) - top) for x, y in stroke.points]
    for start, end in pairwise(pixels):
        pen.line([start, end], value, width)
    # Discs round the ends, and fill the gaps at the joints.
    before, after = (width - 1) // 2, width // 2
    for x, y in pixels:
        pen.point((x, y), value)
        pen.ellipse([x - before, y - before, x + after, y + after], value)


def is_coordinate(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) <= _FARTHEST
