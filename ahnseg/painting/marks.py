"""The few pixels that stand for each stroke when it is spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ahnseg.masks.brush import Stroke, draw_stroke

# A stroke has two pixels, and one more for each such share of the image's side.
_SPACING, _MOST_PIXELS = 0.02, 12


@dataclass(frozen=True)
class Mark:
    """`length` is that of what can be seen of the stroke, as a share of the image's side."""

    label: int
    rows: np.ndarray
    columns: np.ndarray
    length: float


def marks_of(strokes: Sequence[Stroke], painted: np.ndarray) -> list[Mark]:
    """In order. What was erased, or has another class in `painted`, leaves no trace."""
    side, marks = painted.size**0.5, []
    has_eraser = any(stroke.label is None for stroke in strokes)
    erased = Image.new("1", painted.shape[::-1]) if has_eraser else None
    for stroke in reversed(strokes):
        if stroke.label is None:
            assert erased
            draw_stroke(erased, stroke, 1)
            continue
        rows, columns = _middle_line(stroke, painted.shape)
        is_seen = painted[rows, columns] == stroke.label
        if erased:
            places = zip(columns.tolist(), rows.tolist(), strict=True)
            is_seen &= np.array([not erased.getpixel(place) for place in places], bool)
        if len(seen := np.flatnonzero(is_seen)):
            length = (len(seen) - 1) / side
            count = min(2 + int(length / _SPACING), _MOST_PIXELS)
            chosen = seen[((np.arange(count) + 0.5) * len(seen) / count).astype(int)]
            marks.append(Mark(stroke.label, rows[chosen], columns[chosen], length))
    return marks[::-1]


def _middle_line(stroke: Stroke, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Its pixels, about one apart. Where it runs beside the image, the nearest ones inside."""
    points = np.floor(stroke.points) + 0.5
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    steps = np.linspace(0, along[-1], min(round(along[-1]) + 1, 4 * sum(shape)))
    xs, ys = (np.interp(steps, along, own) for own in points.T)
    rows, columns = np.clip(ys, 0, shape[0] - 1), np.clip(xs, 0, shape[1] - 1)
    is_near = np.hypot(rows - ys, columns - xs) <= max(stroke.size / 2, 1)
    return rows[is_near].astype(np.int32), columns[is_near].astype(np.int32)
