"""The connected regions of a label map, and their outlines."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import find_contours

from ahnseg.imaging.label_images import label_counts


@dataclass(frozen=True, eq=False)
class Region:
    """Pixels of one label that are joined side by side. `inside` covers its bounding box."""

    label: int
    top: int
    left: int
    inside: np.ndarray

    @property
    def box(self) -> tuple[slice, slice]:
        height, width = self.inside.shape
        return slice(self.top, self.top + height), slice(self.left, self.left + width)

    def corner_rings(self) -> list[np.ndarray]:
        """Its outline and then its holes', as the (x, y) of every corner of a pixel along them."""
        lines = self._edge_middles()
        return [self._in_photo(np.floor((each[:-1] + each[1:]) / 2)) for each in lines]

    def rings(self) -> list[np.ndarray]:
        """The same, with only the corners at which they turn. No ring touches itself."""
        return [turning_points(ring) for ring in self.corner_rings()]

    def outermost_pixels(self) -> np.ndarray:
        """The (x, y) of the pixels along its outline, for formats that fill an outline too."""
        middles = self._edge_middles()[0][:-1]
        before, after = np.floor(middles).astype(int), np.ceil(middles).astype(int)
        is_inside = np.pad(self.inside, 1)[before[:, 0], before[:, 1]]
        return turning_points(self._in_photo(np.where(is_inside[:, None], before, after) - 1))

    def _edge_middles(self) -> list[np.ndarray]:
        """Closed lines through the middle of each boundary edge, in a box with a rim of 1."""
        lines = find_contours(np.pad(self.inside, 1), 0.5, fully_connected="high")
        return sorted(lines, key=lambda line: line[:, 0].min())

    def _in_photo(self, rows_and_columns: np.ndarray) -> np.ndarray:
        return np.asarray(rows_and_columns.astype(int)[:, ::-1] + (self.left, self.top))


def regions_of(numbers: np.ndarray) -> Iterator[Region]:
    """Those of VOID too."""
    for label in np.flatnonzero(label_counts(np.ascontiguousarray(numbers))).tolist():
        pieces, _ = ndimage.label(numbers == label)
        for number, box in enumerate(ndimage.find_objects(pieces), 1):
            yield Region(label, box[0].start, box[1].start, pieces[box] == number)


def signed_area(ring: np.ndarray) -> float:
    """Positive if the ring runs anticlockwise, with y pointing up."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def turning_points(ring: np.ndarray) -> np.ndarray:
    moves = (ring != np.roll(ring, 1, axis=0)).any(axis=1)
    if not moves.any():
        return ring[:1]
    ring = ring[moves]
    steps = ring - np.roll(ring, 1, axis=0)
    return np.asarray(ring[(steps != np.roll(steps, -1, axis=0)).any(axis=1)])
