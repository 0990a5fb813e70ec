"""The objects of a flat image or of one volume, and their table."""

from dataclasses import dataclass

import numpy as np

from ahnseg.files.deferred import Values, boxes
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.ruler import Ruler
from ahnseg.measuring.numbering import blocks_of, renumber
from ahnseg.measuring.shapes import bounding_boxes, shapes_of
from ahnseg.runtime.blocks import copied

Columns = dict[str, np.ndarray]
_AXIS_NAMES = {2: ("major_axis", "minor_axis"), 3: ("major_axis", "middle_axis", "minor_axis")}


@dataclass(frozen=True, eq=False)
class Objects:
    """`numbers` has each pixel's object, or 0. The other arrays have an entry for each number.

    `origins` are the numbers that they had before any were split or left out.
    """

    numbers: np.ndarray
    classes: np.ndarray
    pixels: np.ndarray
    sizes: np.ndarray
    origins: np.ndarray

    @classmethod
    def counted(
        cls, numbers: np.ndarray, classes: np.ndarray, origins: np.ndarray, ruler: Ruler
    ) -> "Objects":
        """`classes` has one for each of the first numbers."""
        pixels, sizes = np.zeros(len(origins), np.int64), np.zeros(len(origins))
        for rows in blocks_of(numbers):
            owners, pixel_sizes = numbers[rows].astype(np.intp).ravel(), ruler.pixel_sizes([rows])
            np.add.at(pixels, owners, 1)
            if isinstance(pixel_sizes, np.ndarray):
                np.add.at(sizes, owners, pixel_sizes.ravel())
        if not isinstance(pixel_sizes, np.ndarray):
            sizes[:] = pixels * pixel_sizes
        return cls(numbers, classes[origins], pixels, sizes, origins)

    def only(self, kept: np.ndarray) -> "Objects":
        """The `numbers` are changed in place, to leave no gap. An object's parts follow it."""
        chosen = np.flatnonzero(kept & (self.classes != VOID) & (self.pixels > 0))
        order = np.append(0, chosen[np.argsort(self.origins[chosen], kind="stable")])
        new_numbers = np.zeros(len(kept), self.numbers.dtype)
        new_numbers[order] = np.arange(len(order))
        renumber(self.numbers, new_numbers)
        columns = self.classes, self.pixels, self.sizes, self.origins
        return Objects(self.numbers, *(column[order] for column in columns))


def shape_columns(objects: Objects, grid: Grid, ruler: Ruler) -> Columns:
    """Places are along the file's own axes, and lengths are as `regionprops` defines them."""
    shape, axes = objects.numbers.shape, objects.numbers.ndim
    starts, stops = bounding_boxes(objects.numbers, len(objects.pixels))
    shapes = shapes_of(objects.numbers, objects.pixels, starts)
    starts, stops, centres = starts[1:], stops[1:], shapes.centres.copy()
    touches_border = ((starts == 0) | (stops == shape)).any(axis=1)

    letters = grid.layout.order[-axes:]
    for axis, letter in enumerate(letters):
        if letter in grid.layout.reversed_axes:
            ends = shape[axis] - stops[:, axis], shape[axis] - starts[:, axis]
            starts[:, axis], stops[:, axis] = ends
            centres[:, axis] = shape[axis] - 1 - centres[:, axis]
    places = {"centre": ruler.positions(centres), "bbox_start": starts, "bbox_stop": stops}
    columns = {
        f"{title}_{letter.lower()}": values[:, letters.index(letter)]
        for title, values in places.items()
        for letter in sorted(letters)
    }

    sizes = ruler.in_length_units(objects.sizes[1:])
    columns["equivalent_diameter"] = (2 * axes * sizes / np.pi) ** (1 / axes)
    root = np.linalg.cholesky(ruler.metric_at(shapes.centres))
    variances = np.linalg.eigvalsh(root.mT @ shapes.covariances @ root)[:, ::-1]
    # Along an axis of length L, an ellipse's variance is L²/16, and an ellipsoid's L²/20.
    lengths = np.sqrt(4 * (axes + 2) * np.maximum(variances, 0))
    columns |= dict(zip(_AXIS_NAMES[axes], lengths.T, strict=True))
    columns["length_unit"] = np.full(len(sizes), ruler.length_unit, object)
    return columns | {"touches_border": touches_border}


def band_means(objects: Objects, values: Values, valid: np.ndarray | None) -> np.ndarray:
    """(bands, objects from 1), over the pixels that have data. NaN if an object has none."""
    counts = np.zeros(len(objects.pixels), np.int64)
    sums = np.zeros((values.shape[-1], len(counts)))
    for box in boxes(values):
        owners = copied(objects.numbers, box).astype(np.intp)
        kept = (owners > 0) if valid is None else (owners > 0) & copied(valid, box)
        owners, bands = owners[kept], values[box][kept].T
        np.add.at(counts, owners, 1)
        for total, band in zip(sums, bands, strict=True):
            np.add.at(total, owners, band.astype(np.float64))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))[:, 1:]
