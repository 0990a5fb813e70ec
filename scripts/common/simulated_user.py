"""A program that acts as a careful user would: one click or short stroke on the largest error."""

from typing import Any

import numpy as np
from skimage.measure import label

from ahnseg.image.classes import VOID
from ahnseg.image.connected import depth_within

# A stroke's length is at most this share of the photo's longer side.
LONGEST, BRUSH, DIRECTIONS = 0.08, 3, 12
# Its result is scored after so many strokes.
SCORED_AFTER = (2, 5, 10, 20)


def next_stroke(
    truth: np.ndarray, shown: np.ndarray | None, painted: list[int], longest: float = LONGEST
) -> tuple[dict[str, Any], np.ndarray] | None:
    """The stroke as the page sends it, and the error that it lies on.

    Until a result is `shown`, all but the `painted` classes are errors.
    """
    is_wrong = ~np.isin(truth, painted) if shown is None else truth != shown
    if not (found := _largest_error(truth, is_wrong)):
        return None
    largest, depth = found
    centre = np.array(np.unravel_index(depth.argmax(), depth.shape))
    # People keep to the middle of an error, and take a fine brush for a thin one.
    is_wide = depth.max() >= BRUSH
    allowed = depth >= max(depth.max() / 3, BRUSH) if is_wide else largest
    lines = []
    for angle in np.linspace(0, np.pi, DIRECTIONS, endpoint=False):
        way = np.array([np.sin(angle), np.cos(angle)])
        lines.append([_last_within(allowed, centre, sign * way, longest) for sign in (1, -1)])
    ends = max(lines, key=lambda line: float(np.linalg.norm(line[0] - line[1])))
    points = [[float(column) + 0.5, float(row) + 0.5] for row, column in ends]
    size = BRUSH if is_wide else 1
    return {"label": int(truth[tuple(centre)]), "size": size, "points": points}, largest


def next_click(truth: np.ndarray, shown: np.ndarray) -> list[float] | None:
    """Click in the middle of the largest error in an outline: x, y, and 1 if that is inside."""
    if not (found := _largest_error(truth, truth != shown)):
        return None
    row, column = map(int, np.unravel_index(found[1].argmax(), truth.shape))
    return [column + 0.5, row + 0.5, int(truth[row, column])]


def _largest_error(truth: np.ndarray, is_wrong: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the largest wrong piece of one class, and how deep each pixel lies in it."""
    errors = label(np.where(is_wrong, truth, VOID), background=VOID)
    if not errors.any():
        return None
    largest = errors == np.bincount(errors.ravel())[1:].argmax() + 1
    return largest, depth_within(largest)


def _last_within(
    allowed: np.ndarray, start: np.ndarray, way: np.ndarray, longest: float
) -> np.ndarray:
    last = start
    for step in range(1, round(longest * max(allowed.shape) / 2)):
        at = np.rint(start + step * way).astype(int)
        if (at < 0).any() or (at >= allowed.shape).any() or not allowed[tuple(at)]:
            break
        last = at
    return last
