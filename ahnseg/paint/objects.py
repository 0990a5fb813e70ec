"""Make the page's labels follow its objects, and mark the objects' edges for drawing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ahnseg.image.classes import VOID
from ahnseg.image.connected import open_mask
from ahnseg.io.lazy import Box, relative_to, widen
from ahnseg.labels.edited_objects import Objects
from ahnseg.paint.priors import Prior

# A fringe is at most twice this share of an object's diameter wide, and within these pixels.
_FRINGE, _RADII = 0.1, (1, 10)
_MARGIN = 3 * _RADII[1] + 2
# The bits of `edges_in`. page/outlines.js reads them.
_AT_LEFT, _AT_TOP, _IN_OBJECT = 1, 2, 4


def background_for(objects: Objects, candidates: Sequence[int]) -> int:
    """Choose the first of these classes that has no objects, or VOID."""
    used = objects.used_classes.tolist()
    return next((label for label in candidates if label not in used), VOID)


def without_guesses(start: Prior, classes: np.ndarray) -> Prior:
    """Drop the other images' guess at these classes, whose objects the user is outlining.

    The guess has no objects, so it would only leave false patches between the true ones.
    """
    if start.labels is not None:
        return start
    return replace(start, classes=np.setdiff1d(start.classes, classes).astype(np.uint8))


def without_lost_objects(start: Prior, objects: Objects, background: int) -> Prior:
    """Where the start's objects have been removed, give its labels the class that lies around."""
    if not start.objects or start.labels is None:
        return start
    lost = start.objects.numbers * (objects.numbers == 0)
    if not lost.any():
        return start
    labels, classes = start.labels.copy(), start.objects.used_classes
    for number, tight in enumerate(ndimage.find_objects(lost), 1):
        if tight:
            box = widen(tight, _MARGIN, labels.shape)
            around = _nearest_other(start.labels[box], classes, background)
            np.copyto(labels[box], around, where=lost[box] == number)
    known = np.union1d(start.classes, labels[lost > 0]).astype(np.uint8)
    return replace(start, labels=labels, classes=known)


class Fringes:
    """Removes the thin rim of its class that a rough result leaves around a new object.

    The `earlier` objects came with the start, whose labels follow them already.
    """

    def __init__(self, objects: Objects, earlier: Objects | None, background: int) -> None:
        self._objects, self._background = objects, background
        self._first = len(earlier.classes) if earlier else 1
        sizes = np.bincount(objects.numbers[objects.numbers >= self._first])
        diameter = 2 * (np.median(sizes[sizes > 0]) / np.pi) ** 0.5 if len(sizes) else 0
        self._side = 2 * round(float(np.clip(_FRINGE * diameter, *_RADII))) + 1

    def remove(
        self, labels_in: Callable[[Box], np.ndarray], painted: np.ndarray, box: Box
    ) -> np.ndarray:
        """Return a box's labels without fringes. What is `painted` stays."""
        wide = widen(box, _MARGIN, painted.shape)
        numbers, side = self._objects.numbers[wide], self._side
        of_new = np.where(numbers >= self._first, self._objects.classes[numbers], np.uint8(VOID))
        if of_new.min() == VOID:
            return labels_in(box)
        labels = labels_in(wide).copy()
        for label in np.setdiff1d(of_new, [VOID]):
            rest = (labels == label) & (numbers == 0)
            is_thick = open_mask(rest, side)
            is_near = ndimage.maximum_filter(of_new == label, 2 * side + 1)
            if (is_fringe := rest & is_near & ~is_thick & (painted[wide] == VOID)).any():
                around = _nearest_other(labels, self._objects.used_classes, self._background)
                labels[is_fringe] = around[is_fringe]
        return labels[relative_to(box, wide)]


def edges_in(objects: Objects, box: Box) -> np.ndarray:
    """Mark each pixel of a box that is in an object, or has an outline at its left or its top."""
    rows, columns = (np.arange(side.start - 1, side.stop).clip(0) for side in box)
    numbers = objects.numbers[np.ix_(rows, columns)]
    own, left, above = numbers[1:, 1:], numbers[1:, :-1], numbers[:-1, 1:]
    bits = _AT_LEFT * (own != left) + _AT_TOP * (own != above) + _IN_OBJECT * (own > 0)
    return np.asarray(bits, np.uint8)


def _nearest_other(labels: np.ndarray, classes: np.ndarray, otherwise: int) -> np.ndarray:
    """Give each pixel the nearest label that is a class, but none of these `classes`."""
    is_unfit = np.isin(labels, [*classes, VOID])
    if is_unfit.all():
        return np.full_like(labels, otherwise)
    return np.asarray(labels[tuple(ndimage.distance_transform_edt(is_unfit, None, False, True))])
