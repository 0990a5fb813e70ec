"""Pick the few pixels that stand for each stroke."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from ahnseg.labels.brush import Stroke, draw_stroke
from ahnseg.paint.features import Features

# A stroke has two pixels, and one more for each such share of the image's side.
_SPACING, _MOST_PIXELS = 0.02, 12
# A stroke's surroundings start so many pixels, and the brush's width, from its middle. Its flanks
# lie at this share of that distance.
_BEYOND, _CLOSE = 4, 0.7
_FLANK_PIXELS, _SHORTEST = 32, 20
# A thin thing stands out from its surroundings by so many standard errors, and has this share of
# that contrast with the nearest of them. The shading of a wide thing has less.
_LEAST_CONTRAST, _LEAST_SHARPNESS, _MOST_SAMPLES = 5.5, 0.6, 50


@dataclass(frozen=True)
class Mark:
    """The sampled pixels of one stroke, as (row, column), with the class of each.

    `line` has all that can be seen of the stroke's middle, and `length` is that line's, as a share
    of the image's side.
    """

    stroke: Stroke
    line: np.ndarray
    length: float
    pixels: np.ndarray
    labels: np.ndarray

    @property
    def label(self) -> int:
        return int(self.labels[0])


def marks_of(strokes: Sequence[Stroke], painted: np.ndarray) -> list[Mark]:
    """Pick a few pixels to stand for each stroke, in order.

    What was erased, or has another class in `painted`, leaves no trace.
    """
    side, marks = painted.size**0.5, []
    has_eraser = any(stroke.label is None for stroke in strokes)
    erased = Image.new("1", painted.shape[::-1]) if has_eraser else None
    for stroke in reversed(strokes):
        if stroke.label is None:
            assert erased
            draw_stroke(erased, stroke, 1)
            continue
        line = _middle_line(stroke, painted.shape)
        is_seen = painted[tuple(line.T)] == stroke.label
        if erased:
            is_seen &= np.array([not erased.getpixel((x, y)) for y, x in line.tolist()], bool)
        if len(line := line[is_seen]):
            length = (len(line) - 1) / side
            count = min(2 + int(length / _SPACING), _MOST_PIXELS)
            pixels, labels = line[_spaced(count, len(line))], np.full(count, stroke.label)
            marks.append(Mark(stroke, line, length, pixels, labels))
    return marks[::-1]


def find_flanks(mark: Mark, features: Features) -> np.ndarray | None:
    """List pixels on both sides of a stroke, if it stands out from them as a ridge does."""
    line, distance = mark.line, _BEYOND + mark.stroke.size
    if len(line) < _SHORTEST:
        return None
    along = ndimage.gaussian_filter1d(line.astype(float), 4, axis=0, order=1, mode="nearest")
    across = along[:, ::-1] * (1, -1) / (np.linalg.norm(along, axis=1, keepdims=True) + 1e-9)
    last, some = np.subtract(features.shape, 1), _spaced(_FLANK_PIXELS, len(line))
    offsets = distance * np.multiply.outer([1, -1], [1, 2, 3])[..., None, None] * across[some]
    beside = np.rint(line[some] + offsets).clip(0, last).astype(np.int32)
    around = features.colours(*beside.reshape(-1, 2).T).reshape(2, 3, len(some), 3)
    left, right = features.colours(*line[some].T).mean(axis=0) - around.mean(axis=2)
    near, far, _ = (left * right).sum(axis=1)
    samples = min(len(line) / mark.stroke.size, _MOST_SAMPLES)
    variance = (around.reshape(-1, 3).var(axis=0).sum() + 1) / samples
    is_ridge = near > _LEAST_SHARPNESS**2 * far and far > _LEAST_CONTRAST**2 * variance
    flanks = np.rint(line[some] + _CLOSE * offsets[:, 0]).clip(0, last).astype(np.int32)
    return flanks.reshape(-1, 2) if is_ridge else None


def _spaced(count: int, among: int) -> np.ndarray:
    return ((np.arange(count) + 0.5) * among / count).astype(int)


def _middle_line(stroke: Stroke, shape: tuple[int, ...]) -> np.ndarray:
    """List the pixels along a stroke's middle, about one apart.

    Where it runs beside the image, the nearest ones inside.
    """
    points = np.floor(stroke.points) + 0.5
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    steps = np.linspace(0, along[-1], min(round(along[-1]) + 1, 4 * sum(shape)))
    xs, ys = (np.interp(steps, along, own) for own in points.T)
    rows, columns = np.clip(ys, 0, shape[0] - 1), np.clip(xs, 0, shape[1] - 1)
    is_near = np.hypot(rows - ys, columns - xs) <= max(stroke.size / 2, 1)
    return np.column_stack([rows, columns])[is_near].astype(np.int32)
