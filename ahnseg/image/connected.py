"""Find a label map's connected components, and tell which are thin and which are visible."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ahnseg.image.classes import VOID
from ahnseg.io.lazy import widen

_DIRECTIONS = ((0, 1), (1, 0), (0, -1), (-1, 0))
_DIAGONALS = ((1, 1), (1, -1), (-1, -1), (-1, 1))
# The corners and the fringe of a thick part are not thin.
_FRINGE = 2
# A thin part is outnumbered in a square of this side. The gap between two cracks is not.
_NEIGHBOURHOOD = 25
# A step in Lab shows if it is this large, and so many standard errors from nothing.
_VISIBLE_STEP, _STANDARD_ERRORS = 2.0, 2.0


@dataclass(frozen=True)
class Parts:
    """A set of connected components.

    `pixels` are row-major numbers, and `ids` say which part each is in, from 0.
    """

    pixels: np.ndarray
    ids: np.ndarray
    classes: np.ndarray

    def __len__(self) -> int:
        return len(self.classes)

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """Sum one value for each of `pixels`, by component. Without values, return the areas."""
        return np.bincount(self.ids, values, len(self))

    def only(self, chosen: np.ndarray) -> "Parts":
        kept, new_ids = chosen[self.ids], np.cumsum(chosen) - 1
        return Parts(self.pixels[kept], new_ids[self.ids[kept]], self.classes[chosen])


def connected_parts(labels: np.ndarray) -> Parts:
    """Find the connected components of every class. VOID is in none."""
    ids = np.full(labels.shape, -1, np.int32)
    classes: list[int] = []
    for label, box in _boxes(labels, 0):
        own, count = ndimage.label(labels[box] == label, np.ones([3] * labels.ndim))
        np.copyto(ids[box], own + (len(classes) - 1), where=own > 0)
        classes += [label] * count
    pixels = np.flatnonzero(ids >= 0)
    return Parts(pixels, ids.ravel()[pixels], np.array(classes, np.intp))


def thin_parts(labels: np.ndarray, side: int) -> Parts:
    """Find the pixels that no square of this odd `side` can reach from within their class."""
    thin = np.full(labels.shape, VOID, np.uint8)
    for label, box in _boxes(labels, _NEIGHBOURHOOD):
        own = labels[box] == label
        centres = ndimage.minimum_filter(own, side)
        rest = own & ~ndimage.maximum_filter(centres, side + 2 * _FRINGE)
        if rest.any():
            rest &= ndimage.uniform_filter(own.astype(np.float32), _NEIGHBOURHOOD) < 0.5
            thin[box][rest] = label
    return connected_parts(thin)


def open_mask(mask: np.ndarray, sides: int | np.ndarray) -> np.ndarray:
    """Keep the parts of a mask that hold a box of these `sides`, with one pixel more around."""
    return np.asarray(mask & ndimage.maximum_filter(ndimage.minimum_filter(mask, sides), sides + 2))


def depth_within(mask: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
    """Measure how far each pixel of a flat mask is from its outline, or from the map's edge."""
    return np.asarray(ndimage.distance_transform_edt(np.pad(mask, 1), steps)[1:-1, 1:-1])


def stands_out(parts: Parts, labels: np.ndarray, lab: np.ndarray, reach: int) -> np.ndarray:
    """Tell whether each part differs in colour from the other classes `reach` pixels away."""
    rows, columns = np.divmod(parts.pixels, labels.shape[1])
    ids, steps = [], []
    for down, across in _DIRECTIONS:
        there = (
            np.clip(rows + down * reach, 0, labels.shape[0] - 1),
            np.clip(columns + across * reach, 0, labels.shape[1] - 1),
        )
        outside = labels[there] != parts.classes[parts.ids]
        ids.append(parts.ids[outside])
        steps.append((lab[rows, columns] - lab[there])[outside])
    owner, step = np.concatenate(ids), np.concatenate(steps)
    pairs = np.maximum(np.bincount(owner, minlength=len(parts)), 1)
    squared_mean = sum((np.bincount(owner, each, len(parts)) / pairs) ** 2 for each in step.T)
    variance = np.bincount(owner, (step**2).sum(axis=1), len(parts)) / pairs - squared_mean
    # A few pixels cannot tell their own variance, so the image's grain is the least allowed.
    error = np.maximum(variance, _grain(lab)) / np.maximum(pairs / len(_DIRECTIONS), 1)
    return np.asarray(squared_mean > np.maximum(_VISIBLE_STEP**2, _STANDARD_ERRORS**2 * error))


def stray_pixels(labels: np.ndarray, lab: np.ndarray) -> np.ndarray:
    """Find bumps and notches of one pixel, whose colour is nearer that of the labels around them.

    A real line that is one pixel thick has the colour of its own label, so it is not stray.
    """
    around = np.pad(labels, 1, mode="edge")
    sides = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    rows, columns = np.nonzero(np.sum([side == labels for side in sides], axis=0) <= 1)
    nearest_own, nearest_other = np.full((2, len(rows)), np.inf)
    for down, across in _DIRECTIONS + _DIAGONALS:
        there = (
            np.clip(rows + down, 0, labels.shape[0] - 1),
            np.clip(columns + across, 0, labels.shape[1] - 1),
        )
        step = np.linalg.norm(lab[rows, columns] - lab[there], axis=1)
        is_own = labels[there] == labels[rows, columns]
        nearest_own = np.minimum(nearest_own, np.where(is_own, step, np.inf))
        nearest_other = np.minimum(nearest_other, np.where(is_own, np.inf, step))
    stray = np.zeros(labels.shape, np.bool_)
    stray[rows, columns] = nearest_own > nearest_other + _VISIBLE_STEP
    return stray


def _grain(lab: np.ndarray) -> float:
    """Estimate the noise, as the median squared step between neighbours."""
    steps = (np.diff(lab[::4], axis=1) ** 2).sum(axis=2)
    return float(np.median(steps)) if steps.size else 0.0


def _boxes(labels: np.ndarray, margin: int) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """Yield each class that is present, with its bounding box."""
    for label, box in enumerate(ndimage.find_objects(labels.astype(np.int16) + 1, VOID)):
        if box:
            yield label, widen(box, margin, labels.shape)
