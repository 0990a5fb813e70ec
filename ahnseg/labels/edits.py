"""The edits of the painting page: brush strokes, objects' outlines, and removals of objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from ahnseg.errors import AhnsegError
from ahnseg.io.lazy import Box
from ahnseg.labels.brush import Stroke, box_around, draw_stroke, is_coordinate, stroke_from_json
from ahnseg.labels.coco import check_runs, runs_of


@dataclass(frozen=True)
class Outline:
    """One object of the class `label`.

    Its `box` is (x, y, width, height). The `runs` go down that box's columns, and count the pixels
    outside and inside the object by turns, as COCO's do.
    """

    label: int
    box: tuple[int, ...]
    runs: tuple[int, ...]

    @classmethod
    def of(cls, label: int, inside: np.ndarray, top: int, left: int) -> "Outline":
        """Encode a box of booleans, which starts at `top` and `left`."""
        height, width = inside.shape
        runs = runs_of(inside, 0, 0, (height, width))
        return cls(label, (left, top, width, height), tuple(runs.tolist()))

    @property
    def slices(self) -> Box:
        left, top, width, height = self.box
        return slice(top, top + height), slice(left, left + width)

    def inside(self) -> np.ndarray:
        """Decode it as a box of booleans."""
        return np.repeat(np.arange(len(self.runs)) % 2 == 1, self.runs).reshape(self.box[2:]).T

    def holds(self, x: int, y: int) -> bool:
        left, top, width, height = self.box
        is_in_box = 0 <= x - left < width and 0 <= y - top < height
        return is_in_box and bool(self.inside()[y - top, x - left])

    def to_json(self) -> dict[str, Any]:
        return {"label": self.label, "box": self.box, "runs": self.runs}


@dataclass(frozen=True)
class Removal:
    """It removes the object at a pixel, whether the user or a model outlined that."""

    x: int
    y: int
    label = None

    def to_json(self) -> dict[str, Any]:
        return {"remove": [self.x, self.y]}


Edit = Stroke | Outline | Removal


def edit_from_json(record: Any, classes: int, shape: tuple[int, ...] | None) -> Edit:
    """Check and read an edit. Only strokes may be read without the image's `shape`."""
    if not isinstance(record, dict) or not ("remove" in record or "runs" in record):
        return stroke_from_json(record, classes)
    height, width = shape or (0, 0)
    if "remove" in record:
        x, y = _whole_numbers(record["remove"], 2)
        if x >= width or y >= height:
            raise AhnsegError("an object can only be removed within the image")
        return Removal(x, y)
    label, box = record.get("label"), _whole_numbers(record.get("box"), 4)
    if not (type(label) is int and 0 <= label < classes):
        raise AhnsegError(f"an object's label must be a class number below {classes}")
    if box[0] + box[2] > width or box[1] + box[3] > height:
        raise AhnsegError("an object must lie within the image")
    runs = check_runs(record["runs"], (box[3], box[2]))
    if not runs[1::2].any():
        raise AhnsegError("an object needs at least one pixel")
    return Outline(label, box, tuple(runs.tolist()))


def _whole_numbers(given: Any, count: int) -> tuple[int, ...]:
    numbers: list[Any] = given if isinstance(given, list) and len(given) == count else [None]
    if not all(type(each) is int and each >= 0 and is_coordinate(each) for each in numbers):
        raise AhnsegError(f"an object's place must be {count} whole numbers from 0")
    return tuple(numbers)


def spreading_strokes(edits: Sequence[Edit]) -> list[Stroke]:
    """List the strokes of the brush and the eraser."""
    return [edit for edit in edits if isinstance(edit, Stroke) and not edit.plain]


def leave_a_trace(edits: Sequence[Edit], shape: tuple[int, ...]) -> bool:
    """Tell whether any stroke is left after the eraser, or any object after the removals."""
    erasers, removals = list[Stroke](), list[Removal]()
    for edit in reversed(edits):
        if isinstance(edit, Removal):
            removals.append(edit)
        elif isinstance(edit, Outline):
            if not any(edit.holds(removal.x, removal.y) for removal in removals):
                return True
        elif edit.label is None:
            erasers.append(edit)
        elif _outlasts(edit, erasers, shape):
            return True
    return False


def _outlasts(stroke: Stroke, erasers: list[Stroke], shape: tuple[int, ...]) -> bool:
    rows, columns = box_around(stroke, shape)
    part = Image.new("1", (columns.stop - columns.start, rows.stop - rows.start))
    for each in (stroke, *erasers):
        draw_stroke(part, each, each is stroke, rows.start, columns.start)
    return part.getbbox() is not None
