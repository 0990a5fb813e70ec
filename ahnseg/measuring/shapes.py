"""Where numbered objects lie, and how they spread: `regionprops` on each block, added up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.measure import regionprops

from ahnseg.measuring.numbering import blocks_of, pieces_of


@dataclass(frozen=True, eq=False)
class Shapes:
    """In pixels, with a row for each object from number 1.

    Attributes:
        centres: (objects, axes) means of its pixels' indices.
        covariances: (objects, axes, axes), of those indices.
    """

    centres: np.ndarray
    covariances: np.ndarray


def bounding_boxes(objects: np.ndarray, numbers: int) -> tuple[np.ndarray, np.ndarray]:
    """Two of (numbers, axes): each number's first index, and the one after its last."""
    starts = np.tile(objects.shape, (numbers, 1))
    stops = np.zeros_like(starts)
    for pieces, owners, corner in _pieces(objects):
        boxes = ndimage.find_objects(pieces)
        np.minimum.at(starts, owners, corner + [[side.start for side in box] for box in boxes])
        np.maximum.at(stops, owners, corner + [[side.stop for side in box] for box in boxes])
    return starts, stops


def shapes_of(objects: np.ndarray, pixels: np.ndarray, starts: np.ndarray) -> Shapes:
    """From each number's count of `pixels`, and the `starts` of its box."""
    axes = objects.ndim
    unit_powers = np.eye(axes, dtype=int)
    first_order: Any = (..., *unit_powers)
    second_order: Any = (..., *(unit_powers[:, :, None] + unit_powers[:, None, :]))
    # The sums are taken about each object's own corner, where they stay small and exact.
    sums, products = np.zeros((len(pixels), axes)), np.zeros((len(pixels), axes, axes))
    for pieces, owners, corner in _pieces(objects):
        regions = regionprops(pieces, cache=False)
        moments = np.array([region.moments for region in regions])
        shift = corner + [region.bbox[:axes] for region in regions] - starts[owners]
        counts, own_sums = moments.reshape(len(regions), -1)[:, :1], moments[first_order]
        shifted_sums = own_sums + counts * shift
        np.add.at(sums, owners, shifted_sums)
        shifting = _outer(shift, own_sums) + _outer(shifted_sums, shift)
        np.add.at(products, owners, moments[second_order] + shifting)
    means = sums[1:] / pixels[1:, None]
    return Shapes(starts[1:] + means, products[1:] / pixels[1:, None, None] - _outer(means, means))


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def _pieces(objects: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each block that has any: its pieces from 1, the object of each, and its own corner."""
    for rows in blocks_of(objects):
        pieces, owners = pieces_of(objects[rows], 0)
        if len(owners) > 1:
            yield pieces, owners[1:], np.array([rows.start, 0, 0][: objects.ndim])
