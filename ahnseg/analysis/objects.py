"""Number a label map's objects and find their `regionprops`, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label, regionprops

from ahnseg.geometry import Grid
from ahnseg.image.calibration import Calibration
from ahnseg.image.classes import VOID
from ahnseg.image.instances import classes_of_objects, renumber
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import Values, boxes, row_blocks
from ahnseg.pipeline.result import Segmentation

PIXELS_IN_A_BLOCK = 1 << 22
Columns = dict[str, np.ndarray]
_AXIS_NAMES = {2: ("major_axis", "minor_axis"), 3: ("major_axis", "middle_axis", "minor_axis")}


def object_blocks(array: np.ndarray) -> Iterator[slice]:
    """Yield runs of whole rows, or of whole slices."""
    return row_blocks(array, PIXELS_IN_A_BLOCK)


def label_components(block: np.ndarray, nothing: int) -> tuple[np.ndarray, np.ndarray]:
    """Label connected components. Return each pixel's piece, and each piece's value.

    Piece 0 is where that is `nothing`.
    """
    pieces, count = label(block, background=nothing, return_num=True)
    values = np.full(count + 1, nothing, block.dtype)
    values[pieces] = block
    return pieces, values


@dataclass(frozen=True, eq=False)
class KnownObjects:
    """Objects that are apart already: those of a model, or of a mask that numbers them.

    Attributes:
        numbers: Each pixel's object from 1, or 0.
        values: What its file calls each number, from 0.
        classes: The classes that these are all the objects of.
    """

    numbers: np.ndarray
    values: Sequence[int | str]
    classes: tuple[int, ...]

    @classmethod
    def of(cls, result: Segmentation) -> "KnownObjects | None":
        if result.object_numbers is None:
            return None
        return cls(
            result.object_numbers, range(len(result.classes_by_object)), result.object_classes
        )

    def at(self, time_point: int | slice) -> "KnownObjects":
        return replace(self, numbers=self.numbers[time_point])


def number_objects(
    classes: np.ndarray, objects: np.ndarray, known: KnownObjects | None = None
) -> np.ndarray:
    """Fill `objects` with numbers from 1, and return each number's class.

    Any `known` objects keep their numbers. Those of other classes are connected components.
    """
    if not known:
        return _number_components(classes, objects)
    without_known = np.arange(VOID + 1, dtype=np.uint8)
    without_known[list(known.classes)] = VOID
    of_others = _number_components(look_up(without_known, classes), objects)
    of_known = classes_of_objects(known.numbers, classes, known.classes)
    for rows in object_blocks(objects):
        own = known.numbers[rows] * np.isin(classes[rows], known.classes)
        objects[rows] = np.where(objects[rows] > 0, objects[rows] + len(of_known) - 1, own)
    return np.concatenate([of_known, of_others[1:]])


def _number_components(classes: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Number the connected components in reading order, and return each number's class."""
    class_of_piece, count, joined = [np.array([VOID], np.uint8)], 0, [np.zeros((2, 0), np.int64)]
    for rows in object_blocks(objects):
        pieces, own_classes = label_components(classes[rows], VOID)
        objects[rows] = np.where(pieces > 0, pieces + count, 0)
        class_of_piece.append(own_classes[1:])
        count += len(own_classes) - 1
        if rows.start:
            seam = slice(rows.start - 1, rows.start + 1)
            joined.append(_join_across(classes[seam], objects[seam]))

    pairs = np.concatenate(joined, axis=1)
    graph = coo_array((np.ones(pairs.shape[1], np.bool_), tuple(pairs)), (count + 1, count + 1))
    found, object_of_piece = connected_components(graph, directed=False)
    renumber(objects, object_of_piece)
    class_of_object = np.empty(found, np.uint8)
    class_of_object[object_of_piece] = np.concatenate(class_of_piece)
    return class_of_object


def _join_across(classes: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Find the (2, pairs) pieces that are one object, where two blocks meet."""
    groups = label(classes, background=VOID)
    leaders = np.zeros(groups.max() + 1, pieces.dtype)
    leaders[groups] = pieces
    pairs = np.stack([pieces.ravel(), leaders[groups].ravel()])
    is_new = np.append(True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0))
    return np.unique(pairs[:, is_new & (pairs[0] != pairs[1])], axis=1)


@dataclass(frozen=True, eq=False)
class Moments:
    """The objects' moments in pixels, with a row for each object from number 1.

    Attributes:
        centres: (objects, axes) means of its pixels' indices.
        covariances: (objects, axes, axes), of those indices.
    """

    centres: np.ndarray
    covariances: np.ndarray


def bounding_boxes(objects: np.ndarray, numbers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each object's first index and the one after its last, both as (numbers, axes)."""
    starts = np.tile(objects.shape, (numbers, 1))
    stops = np.zeros_like(starts)
    for pieces, owners, corner in _pieces(objects):
        boxes = ndimage.find_objects(pieces)
        np.minimum.at(starts, owners, corner + [[side.start for side in box] for box in boxes])
        np.maximum.at(stops, owners, corner + [[side.stop for side in box] for box in boxes])
    return starts, stops


def measure_moments(objects: np.ndarray, pixels: np.ndarray, starts: np.ndarray) -> Moments:
    """Compute each object's centre and covariance, from its `pixels` and its box's `starts`."""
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
    return Moments(starts[1:] + means, products[1:] / pixels[1:, None, None] - _outer(means, means))


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def _pieces(objects: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each block's pieces from 1, the object of each, and the block's own corner."""
    for rows in object_blocks(objects):
        pieces, owners = label_components(objects[rows], 0)
        if len(owners) > 1:
            yield pieces, owners[1:], np.array([rows.start, 0, 0][: objects.ndim])


@dataclass(frozen=True, eq=False)
class Objects:
    """The objects of one label map.

    `numbers` has each pixel's object, or 0. The other arrays have an entry for each number.
    `origins` are the numbers that they had before any were split or left out.
    """

    numbers: np.ndarray
    classes: np.ndarray
    pixels: np.ndarray
    sizes: np.ndarray
    origins: np.ndarray

    @classmethod
    def counted(
        cls, numbers: np.ndarray, classes: np.ndarray, origins: np.ndarray, calibration: Calibration
    ) -> "Objects":
        """Count each object's pixels and its size.

        `classes` has one for each of the first numbers.
        """
        pixels, sizes = np.zeros(len(origins), np.int64), np.zeros(len(origins))
        for rows in object_blocks(numbers):
            owners, pixel_sizes = (
                numbers[rows].astype(np.intp).ravel(),
                calibration.pixel_sizes([rows]),
            )
            np.add.at(pixels, owners, 1)
            if isinstance(pixel_sizes, np.ndarray):
                np.add.at(sizes, owners, pixel_sizes.ravel())
        if not isinstance(pixel_sizes, np.ndarray):
            sizes[:] = pixels * pixel_sizes
        return cls(numbers, classes[origins], pixels, sizes, origins)

    def only(self, kept: np.ndarray) -> "Objects":
        """Keep some of the objects.

        The `numbers` are changed in place, to leave no gap. An object's parts follow it.
        """
        chosen = np.flatnonzero(kept & (self.classes != VOID) & (self.pixels > 0))
        order = np.append(0, chosen[np.argsort(self.origins[chosen], kind="stable")])
        new_numbers = np.zeros(len(kept), self.numbers.dtype)
        new_numbers[order] = np.arange(len(order))
        renumber(self.numbers, new_numbers)
        columns = self.classes, self.pixels, self.sizes, self.origins
        return Objects(self.numbers, *(column[order] for column in columns))


def shape_columns(objects: Objects, grid: Grid, calibration: Calibration) -> Columns:
    """Compute the columns for each object's position and shape.

    Places are along the file's own axes, and lengths are as `regionprops` defines them.
    """
    shape, axes = objects.numbers.shape, objects.numbers.ndim
    starts, stops = bounding_boxes(objects.numbers, len(objects.pixels))
    shapes = measure_moments(objects.numbers, objects.pixels, starts)
    starts, stops, centres = starts[1:], stops[1:], shapes.centres.copy()
    touches_border = ((starts == 0) | (stops == shape)).any(axis=1)

    letters = grid.layout.order[-axes:]
    for axis, letter in enumerate(letters):
        if letter in grid.layout.reversed_axes:
            ends = shape[axis] - stops[:, axis], shape[axis] - starts[:, axis]
            starts[:, axis], stops[:, axis] = ends
            centres[:, axis] = shape[axis] - 1 - centres[:, axis]
    places = {"centre": calibration.positions(centres), "bbox_start": starts, "bbox_stop": stops}
    columns = {
        f"{title}_{letter.lower()}": values[:, letters.index(letter)]
        for title, values in places.items()
        for letter in sorted(letters)
    }

    sizes = calibration.in_length_units(objects.sizes[1:])
    columns["equivalent_diameter"] = (2 * axes * sizes / np.pi) ** (1 / axes)
    root = np.linalg.cholesky(calibration.metric_at(shapes.centres))
    variances = np.linalg.eigvalsh(root.mT @ shapes.covariances @ root)[:, ::-1]
    # Along an axis of length L, an ellipse's variance is L²/16, and an ellipsoid's L²/20.
    lengths = np.sqrt(4 * (axes + 2) * np.maximum(variances, 0))
    columns |= dict(zip(_AXIS_NAMES[axes], lengths.T, strict=True))
    columns["length_unit"] = np.full(len(sizes), calibration.length_unit, object)
    return columns | {"touches_border": touches_border}


def band_means(objects: Objects, values: Values, valid: np.ndarray | None) -> np.ndarray:
    """Average each band over each object's pixels that have data, as (bands, objects).

    NaN if an object has none.
    """
    counts = np.zeros(len(objects.pixels), np.int64)
    sums = np.zeros((values.shape[-1], len(counts)))
    for box in boxes(values):
        owners = objects.numbers[box].astype(np.intp)
        kept = (owners > 0) if valid is None else (owners > 0) & valid[box]
        owners, bands = owners[kept], values[box][kept].T
        np.add.at(counts, owners, 1)
        for total, band in zip(sums, bands, strict=True):
            np.add.at(total, owners, band.astype(np.float64))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))[:, 1:]
