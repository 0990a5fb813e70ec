"""Giving each object a number, block by block. Pixels join if they share a side or a corner."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from ahnseg.imaging.classes import VOID
from ahnseg.runtime.blocks import release_pages, row_blocks

PIXELS_IN_A_BLOCK = 1 << 22


def blocks_of(array: np.ndarray) -> Iterator[slice]:
    """Runs of whole rows, or of whole slices."""
    return row_blocks(array, PIXELS_IN_A_BLOCK)


def pieces_of(block: np.ndarray, nothing: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's connected piece, and each piece's value. Piece 0 is where that is `nothing`."""
    pieces, count = label(block, background=nothing, return_num=True)
    values = np.full(count + 1, nothing, block.dtype)
    values[pieces] = block
    return pieces, values


def number_objects(classes: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Fill `objects` with numbers from 1, in reading order. Returns each number's class."""
    class_of_piece, count, joined = [np.array([VOID], np.uint8)], 0, [np.zeros((2, 0), np.int64)]
    for rows in blocks_of(objects):
        pieces, own_classes = pieces_of(classes[rows], VOID)
        objects[rows] = np.where(pieces > 0, pieces + count, 0)
        class_of_piece.append(own_classes[1:])
        count += len(own_classes) - 1
        if rows.start:
            seam = slice(rows.start - 1, rows.start + 1)
            joined.append(_joined_across(classes[seam], objects[seam]))
        release_pages(classes)

    pairs = np.concatenate(joined, axis=1)
    graph = coo_array((np.ones(pairs.shape[1], np.bool_), tuple(pairs)), (count + 1, count + 1))
    found, object_of_piece = connected_components(graph, directed=False)
    renumber(objects, object_of_piece)
    class_of_object = np.empty(found, np.uint8)
    class_of_object[object_of_piece] = np.concatenate(class_of_piece)
    return class_of_object


def _joined_across(classes: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """(2, pairs) pieces that are one object, from the two rows or slices where blocks meet."""
    groups = label(classes, background=VOID)
    leaders = np.zeros(groups.max() + 1, pieces.dtype)
    leaders[groups] = pieces
    pairs = np.stack([pieces.ravel(), leaders[groups].ravel()])
    is_new = np.append(True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0))
    return np.unique(pairs[:, is_new & (pairs[0] != pairs[1])], axis=1)


def renumber(objects: np.ndarray, new_numbers: np.ndarray) -> None:
    """In place."""
    if not np.array_equal(new_numbers, np.arange(len(new_numbers))):
        for rows in blocks_of(objects):
            objects[rows] = new_numbers[objects[rows]]
