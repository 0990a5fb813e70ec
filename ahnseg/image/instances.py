"""Work with instance maps, which hold a number from 1 for each object, and 0 for none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from skimage.measure import label

from ahnseg.image.classes import VOID
from ahnseg.io.lazy import row_blocks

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
