"""Cut a map of labels into the tiles that the page asks for."""

import threading
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from math import ceil

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.io.lazy import Box

LABEL_TILE = 256


class Tiled:
    """A map of labels whose tiles are each computed once, when they are first wanted."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._labels = np.empty(shape, np.uint8)
        self._done: set[tuple[int, int]] = set()
        self._locks: dict[tuple[int, int], threading.Lock] = defaultdict(threading.Lock)

    def get(self, box: Box, compute: Callable[[Box], np.ndarray]) -> np.ndarray:
        for tile in tiles_in(box):
            with self._locks[tile]:
                if tile not in self._done:
                    own = box_of_tile(*tile, self._labels.shape)
                    self._labels[own] = compute(own)
                    self._done.add(tile)
        return self._labels[box]


def tiles_in(box: Box) -> list[tuple[int, int]]:
    rows, columns = (range(side.start // LABEL_TILE, ceil(side.stop / LABEL_TILE)) for side in box)
    return list(product(rows, columns))


def box_of_tile(row: int, column: int, shape: tuple[int, ...]) -> Box:
    top, left, (height, width) = row * LABEL_TILE, column * LABEL_TILE, shape
    if top >= height or left >= width:
        raise AhnsegError("the result has no such tile")
    return slice(top, min(top + LABEL_TILE, height)), slice(left, min(left + LABEL_TILE, width))
