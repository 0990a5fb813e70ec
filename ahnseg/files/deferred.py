"""Values that stay in their file until a window of them is wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ahnseg.runtime.blocks import release_pages
from ahnseg.runtime.limits import require_memory

Box = tuple[slice, ...]
# An array or a Deferred, of (height, width, bands).
Values = Any
# Smaller values are simply kept in memory.
DEFERRED_FROM_BYTES = 1 << 27
_VALUES_AT_ONCE, _VALUES_AT_ONCE_IN_MEMORY = 1 << 23, 1 << 19


@dataclass(frozen=True, eq=False)
class Deferred:
    """`values[rows, columns]` reads a box. The file is stored in blocks of the shape `block`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, int]
    read: Callable[[Box], np.ndarray]

    def __getitem__(self, box: Box) -> np.ndarray:
        sides = zip(box, self.shape, strict=False)
        return self.read(tuple(slice(*side.indices(length)[:2]) for side, length in sides))

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        needed = prod(self.shape) * self.dtype.itemsize
        require_memory(2 * needed, "reading it", "cut it in tiles")
        whole = np.empty(self.shape, self.dtype)
        for box in boxes(self):
            whole[box] = self[box]
        return whole


def boxes(values: Values, within: Box | None = None) -> Iterator[Box]:
    """Small boxes that cover the values, or those `within` a box, and split no stored block."""
    rows, columns = within or (slice(0, values.shape[0]), slice(0, values.shape[1]))
    height, width, most = 1, values.shape[1], _VALUES_AT_ONCE_IN_MEMORY
    if isinstance(values, Deferred):
        (height, width), most = values.block, _VALUES_AT_ONCE
    blocks = max(most // (height * width * values.shape[2]), 1)
    across = min(blocks, -(-values.shape[1] // width))
    yield from product(_cut(rows, height * (blocks // across)), _cut(columns, width * across))


def _cut(side: slice, step: int) -> list[slice]:
    starts = range(side.start - side.start % step, side.stop, step)
    return [slice(max(start, side.start), min(start + step, side.stop)) for start in starts]


def mapped(
    values: Values, change: Callable[[np.ndarray, Box], np.ndarray], bands: int, dtype: Any
) -> Values:
    """`change(values[box], box)` for every box. A large result is deferred."""
    shape, dtype = (*values.shape[:2], bands), np.dtype(dtype)
    block = values.block if isinstance(values, Deferred) else (1, shape[1])
    result = Deferred(shape, dtype, block, partial(_changed, values, change, bands, dtype))
    return result if prod(shape) * dtype.itemsize >= DEFERRED_FROM_BYTES else result[:, :]


def _changed(
    values: Values,
    change: Callable[[np.ndarray, Box], np.ndarray],
    bands: int,
    dtype: np.dtype,
    box: Box,
) -> np.ndarray:
    result = np.empty((*(side.stop - side.start for side in box), bands), dtype)
    for part in boxes(values, box):
        pairs = zip(part, box, strict=True)
        inner = tuple(
            slice(own.start - whole.start, own.stop - whole.start) for own, whole in pairs
        )
        result[inner] = change(values[part], part)
    return result


def only_bands(values: Values, numbers: list[int]) -> Values:
    if numbers == list(range(values.shape[2])):
        return values
    return mapped(values, partial(_bands, numbers), len(numbers), values.dtype)


def _bands(numbers: list[int], values: np.ndarray, _: Box) -> np.ndarray:
    return values[..., numbers]


def from_mapped_file(array: np.ndarray) -> Deferred:
    """Its pages are given back after each read, so they do not pile up in memory."""
    dtype = array.dtype.newbyteorder("=")
    return Deferred(array.shape, dtype, (1, array.shape[1]), partial(_copied, array, dtype))


def _copied(array: np.ndarray, dtype: np.dtype, box: Box) -> np.ndarray:
    part = array[box].astype(dtype)
    release_pages(array)
    return part
