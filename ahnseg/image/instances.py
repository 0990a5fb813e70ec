"""Work with instance maps, which hold a number from 1 for each object, and 0 for none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import block_by_block, row_blocks
from ahnseg.io.result_image import ResultImage

# In true instance maps: the labels do not say which object this pixel is of, if any.
UNKNOWN = -1


@dataclass(frozen=True)
class Overlaps:
    """A table of the pairs of values that two maps have at the same place, with their `pixels`."""

    first: np.ndarray
    second: np.ndarray
    pixels: np.ndarray

    def only(self, kept: np.ndarray) -> "Overlaps":
        return Overlaps(self.first[kept], self.second[kept], self.pixels[kept])

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Count, for each row, all the pixels of its first value and of its second."""
        first, second = (
            np.unique(each, return_inverse=True)[1] for each in (self.first, self.second)
        )
        return np.bincount(first, self.pixels)[first], np.bincount(second, self.pixels)[second]

    def largest(self) -> "Overlaps":
        """Keep each first value's row that has the most pixels."""
        order = np.argsort(-self.pixels, kind="stable")
        return self.only(order[np.unique(self.first[order], return_index=True)[1]])

    def matches(self) -> "Overlaps":
        """Keep the pairs of objects of which one holds most of the other."""
        is_most = 2 * self.pixels > np.minimum(*self.sizes())
        return self.only(is_most & (self.first > 0) & (self.second > 0))

    def swapped(self) -> "Overlaps":
        return Overlaps(self.second, self.first, self.pixels)


def count_overlaps(first: np.ndarray, second: np.ndarray) -> Overlaps:
    """Count the pixels of each pair of values, block by block. No value may be below UNKNOWN."""
    keys, counts = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for rows in row_blocks(first):
        pairs = (first[rows].astype(np.int64) - UNKNOWN << 32) + second[rows] - UNKNOWN
        found, pixels = np.unique(pairs, return_counts=True)
        keys.append(found)
        counts.append(pixels)
    found, row = np.unique(np.concatenate(keys), return_inverse=True)
    pixels = np.bincount(row, np.concatenate(counts)).astype(np.int64)
    return Overlaps((found >> 32) + UNKNOWN, (found & 0xFFFFFFFF) + UNKNOWN, pixels)


def classes_of_objects(
    objects: np.ndarray, labels: np.ndarray, among: Sequence[int] = range(VOID)
) -> np.ndarray:
    """Give each object's number the class of most of its pixels, or VOID if none has a class."""
    table = count_overlaps(objects, labels)
    classes = np.full(table.first.max(initial=0) + 1, VOID, np.uint8)
    best = table.only((table.first > 0) & np.isin(table.second, among)).largest()
    classes[best.first] = best.second
    return classes


def keep_largest_pieces(objects: np.ndarray) -> np.ndarray:
    """Remove all of each object but its largest piece. Pieces join by their sides."""
    pieces, count = label(objects, connectivity=1, return_num=True)
    is_kept = np.zeros(count + 1, np.bool_)
    is_kept[count_overlaps(objects, pieces).largest().second] = True
    return np.asarray(objects * is_kept[pieces])


def renumber(objects: np.ndarray, new_numbers: np.ndarray) -> None:
    """Give the objects new numbers, in place."""
    if not np.array_equal(new_numbers, np.arange(len(new_numbers))):
        for rows in row_blocks(objects):
            objects[rows] = new_numbers[objects[rows]]


def unite(objects: np.ndarray, pairs: list[tuple[int, int]], highest: int) -> None:
    """Make each of the pairs one object, in place. No object's number is above the `highest`."""
    links = np.reshape(pairs, (-1, 2)).astype(np.intp)
    graph = coo_array((np.ones(len(links), np.bool_), tuple(links.T)), (highest + 1,) * 2)
    renumber(objects, connected_components(graph, directed=False)[1])


def link_slices(objects: np.ndarray, depth: int) -> None:
    """Unite each object with the one that it overlaps most in the next slice, in place.

    Each run of `depth` slices is a volume.
    """
    pairs, highest = list[tuple[int, int]](), 0
    for number in block_by_block(range(len(objects))):
        highest = max(highest, int(objects[number].max()))
        if number % depth:
            table = count_overlaps(objects[number - 1], objects[number]).matches()
            best = table.largest().swapped().largest()
            pairs += zip(best.first.tolist(), best.second.tolist(), strict=True)
    unite(objects, pairs, highest)


def close_gaps(objects: np.ndarray) -> int:
    """Number the objects from 1 in reading order, in place, and return how many there are."""
    in_order = [np.zeros(1, objects.dtype)]
    for rows in row_blocks(objects):
        numbers, first_seen = np.unique(objects[rows], return_index=True)
        in_order.append(numbers[np.argsort(first_seen)])
    numbers, first_seen = np.unique(np.concatenate(in_order), return_index=True)
    new_numbers = np.zeros(numbers[-1] + 1, objects.dtype)
    new_numbers[numbers[np.argsort(first_seen)]] = np.arange(len(numbers))
    renumber(objects, new_numbers)
    return len(numbers) - 1


def instance_image(grid: Grid, objects: np.ndarray) -> ResultImage:
    """Prepare an instance map for writing, in 16 bits if they suffice, as more programs read it."""
    highest = max(int(objects[rows].max()) for rows in row_blocks(objects))
    if highest < 2**16:
        objects = look_up(np.arange(highest + 1, dtype=np.uint16), objects)
    return ResultImage.on(grid, objects)
