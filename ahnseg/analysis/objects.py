"""Number a label map's objects, and count their pixels, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from ahnseg.image.calibration import Calibration
from ahnseg.image.classes import VOID
from ahnseg.image.instances import classes_of_objects, renumber
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import row_blocks
from ahnseg.pipeline.result import Segmentation

PIXELS_IN_A_BLOCK = 1 << 22


def object_blocks(array: np.ndarray) -> Iterator[slice]:
    """Yield runs of whole rows, or of whole slices."""
    return row_blocks(array, PIXELS_IN_A_BLOCK)


def blocks_with_margin(array: np.ndarray, margin: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each block's rows, and its values with a margin, which is 0 beyond the image."""
    for rows in object_blocks(array):
        start, stop = rows.start - margin, min(rows.stop, len(array)) + margin
        along_rows = max(-start, 0), max(stop - len(array), 0)
        margins = [along_rows, *[(margin, margin)] * (array.ndim - 1)]
        yield rows, np.pad(array[max(start, 0) : stop], margins)


def sides_of(padded: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the neighbours on each side of the pixels of a block that has a margin of 1."""
    for axis in range(padded.ndim):
        for side in (slice(None, -2), slice(2, None)):
            yield padded[tuple(side if n == axis else slice(1, -1) for n in range(padded.ndim))]


def find_cut(objects: np.ndarray, count: int, within: np.ndarray | None) -> np.ndarray:
    """Tell for each number whether it touches the image's edge, or the edge of a sample."""
    is_cut = np.zeros(count, np.bool_)
    inside = np.broadcast_to(True, objects.shape) if within is None else within
    for rows, padded in blocks_with_margin(inside, 1):
        for beside in sides_of(padded):
            is_cut[objects[rows][beside == 0]] = True
    return is_cut


def label_components(
    block: np.ndarray, nothing: int, by_sides: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Label connected components. Return each pixel's piece, and each piece's value.

    Piece 0 is where that is `nothing`. Pixels join at corners too, unless only `by_sides`.
    """
    pieces, count = label(block, nothing, return_num=True, connectivity=1 if by_sides else None)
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
        return number_components(classes, objects)
    without_known = np.arange(VOID + 1, dtype=np.uint8)
    without_known[list(known.classes)] = VOID
    of_others = number_components(look_up(without_known, classes), objects)
    of_known = classes_of_objects(known.numbers, classes, known.classes)
    for rows in object_blocks(objects):
        own = known.numbers[rows] * np.isin(classes[rows], known.classes)
        objects[rows] = np.where(objects[rows] > 0, objects[rows] + len(of_known) - 1, own)
    return np.concatenate([of_known, of_others[1:]])


def number_components(
    classes: np.ndarray, objects: np.ndarray, by_sides: bool = False
) -> np.ndarray:
    """Number the connected components in reading order, and return each number's class."""
    class_of_piece, count, joined = [np.array([VOID], np.uint8)], 0, [np.zeros((2, 0), np.int64)]
    for rows in object_blocks(objects):
        pieces, own_classes = label_components(classes[rows], VOID, by_sides)
        objects[rows] = np.where(pieces > 0, pieces + count, 0)
        class_of_piece.append(own_classes[1:])
        count += len(own_classes) - 1
        if rows.start:
            seam = slice(rows.start - 1, rows.start + 1)
            joined.append(_join_across(classes[seam], objects[seam], by_sides))

    pairs = np.concatenate(joined, axis=1)
    graph = coo_array((np.ones(pairs.shape[1], np.bool_), tuple(pairs)), (count + 1, count + 1))
    found, object_of_piece = connected_components(graph, directed=False)
    renumber(objects, object_of_piece)
    class_of_object = np.empty(found, np.uint8)
    class_of_object[object_of_piece] = np.concatenate(class_of_piece)
    return class_of_object


def _join_across(classes: np.ndarray, pieces: np.ndarray, by_sides: bool) -> np.ndarray:
    """Find the (2, pairs) pieces that are one object, where two blocks meet."""
    groups = label_components(classes, VOID, by_sides)[0]
    leaders = np.zeros(groups.max() + 1, pieces.dtype)
    leaders[groups] = pieces
    pairs = np.stack([pieces.ravel(), leaders[groups].ravel()])
    is_new = np.append(True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0))
    return np.unique(pairs[:, is_new & (pairs[0] != pairs[1])], axis=1)


def bounding_boxes(objects: np.ndarray, numbers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each object's first index and the one after its last, both as (numbers, axes)."""
    starts = np.tile(objects.shape, (numbers, 1))
    stops = np.zeros_like(starts)
    for pieces, owners, corner in pieces_by_block(objects):
        boxes = ndimage.find_objects(pieces)
        np.minimum.at(starts, owners, corner + [[side.start for side in box] for box in boxes])
        np.maximum.at(stops, owners, corner + [[side.stop for side in box] for box in boxes])
    return starts, stops


def pieces_by_block(objects: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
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

    def only(self, kept: np.ndarray) -> tuple["Objects", np.ndarray]:
        """Keep some of the objects. Also return the number that each of those had.

        The `numbers` are changed in place, to leave no gap. An object's parts follow it.
        """
        chosen = np.flatnonzero(kept & (self.classes != VOID) & (self.pixels > 0))
        order = np.append(0, chosen[np.argsort(self.origins[chosen], kind="stable")])
        new_numbers = np.zeros(len(kept), self.numbers.dtype)
        new_numbers[order] = np.arange(len(order))
        renumber(self.numbers, new_numbers)
        columns = self.classes, self.pixels, self.sizes, self.origins
        return Objects(self.numbers, *(column[order] for column in columns)), order
