"""Fill the holes in a label map's objects, block by block."""

import numpy as np

from ahnseg.analysis.objects import (
    KnownObjects,
    blocks_with_margin,
    number_components,
    object_blocks,
    sides_of,
)
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import large_zeros


def fill_class(labels: np.ndarray, label: int, known: KnownObjects | None) -> None:
    """Give a class all that it encloses, in place. What reaches an edge or VOID is no hole.

    Among `known` objects, a hole must lie within just one: the space between several stays.
    """
    is_own, holes = np.arange(VOID + 1) == label, large_zeros(labels.shape, np.uint32)
    others = look_up(np.where(is_own, VOID, 0).astype(np.uint8), labels)
    is_open = np.zeros(len(number_components(others, holes, by_sides=True)), np.bool_)
    is_open[0] = True
    for axis in range(holes.ndim):
        is_open[np.moveaxis(holes, axis, 0)[[0, -1]]] = True
    for rows in object_blocks(holes):
        is_open[holes[rows][labels[rows] == VOID]] = True
    if known and label in known.classes:
        owners = _only_owners(holes, len(is_open), known.numbers)
        is_open |= owners == 0
        for rows in object_blocks(holes):
            is_filled = ~is_open[holes[rows]]
            known.numbers[rows][is_filled] = owners[holes[rows][is_filled]]
    for rows in object_blocks(holes):
        labels[rows][~is_open[holes[rows]]] = label


def _only_owners(holes: np.ndarray, count: int, objects: np.ndarray) -> np.ndarray:
    """Find the object around each hole, or 0 if it has several."""
    least, most = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    both = zip(blocks_with_margin(holes, 1), blocks_with_margin(objects, 1), strict=True)
    for (rows, padded_holes), (_, padded_objects) in both:
        for hole, owner in zip(sides_of(padded_holes), sides_of(padded_objects), strict=True):
            is_edge = (holes[rows] > 0) & (hole == 0)
            np.minimum.at(least, holes[rows][is_edge], owner[is_edge])
            np.maximum.at(most, holes[rows][is_edge], owner[is_edge])
    return np.where(least == most, most, 0)
