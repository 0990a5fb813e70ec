"""A lazy array, whose values stay in their file until a window of them is read."""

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
# An array or a LazyArray, of (height, width, bands) or (slices, height, width, bands).
Values = Any
# Smaller values are simply kept in memory.
DEFERRED_FROM_BYTES = 1 << 27
_VALUES_AT_ONCE, _VALUES_AT_ONCE_IN_MEMORY = 1 << 23, 1 << 19


@dataclass(frozen=True, eq=False)
class LazyArray:
    """Indexing reads a box, or a slice of a stack. The file is stored in blocks like `block`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, ...]
    read: Callable[[Box], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *others = index if isinstance(index, tuple) else (index,)
        if not isinstance(first, slice):
            return np.asarray(self[slice(first, first + 1), *others][0])
        sides = zip([first, *others, slice(None), slice(None)], self.shape[:-1], strict=False)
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
    sides = within or tuple(slice(0, length) for length in values.shape[:-1])
    most = _VALUES_AT_ONCE if isinstance(values, LazyArray) else _VALUES_AT_ONCE_IN_MEMORY
    *depth, height, width = block = _block_of(values)
    blocks = max(most // (prod(block) * values.shape[-1]), 1)
    across = min(blocks, -(-values.shape[-2] // width))
    steps = *depth, height * (blocks // across), width * across
    yield from product(*map(_cut, sides, steps))


def _block_of(values: Values) -> tuple[int, ...]:
    """An array is stored row by row."""
    rows = (*[1] * (len(values.shape) - 2), values.shape[-2])
    return values.block if isinstance(values, LazyArray) else rows


def _cut(side: slice, step: int) -> list[slice]:
    starts = range(side.start - side.start % step, side.stop, step)
    return [slice(max(start, side.start), min(start + step, side.stop)) for start in starts]


def mapped(
    values: Values, change: Callable[[np.ndarray, Box], np.ndarray], bands: int, dtype: Any
) -> Values:
    """`change(values[box], box)` for every box. A large result is deferred."""
    shape, dtype = (*values.shape[:-1], bands), np.dtype(dtype)
    read = partial(_changed, values, change, bands, dtype)
    return if_large(LazyArray(shape, dtype, _block_of(values), read))


def if_large(values: LazyArray) -> Values:
    """Small ones are read at once."""
    is_large = prod(values.shape) * values.dtype.itemsize >= DEFERRED_FROM_BYTES
    return values if is_large else values[:]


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
    if numbers == list(range(values.shape[-1])):
        return values
    return mapped(values, partial(_bands, numbers), len(numbers), values.dtype)


def only_slices(values: Values, start: int, stop: int) -> Values:
    if not isinstance(values, LazyArray):
        return values[start:stop]

    def read(box: Box) -> np.ndarray:
        return np.asarray(values.read((slice(box[0].start + start, box[0].stop + start), *box[1:])))

    return LazyArray((stop - start, *values.shape[1:]), values.dtype, values.block, read)


def _bands(numbers: list[int], values: np.ndarray, _: Box) -> np.ndarray:
    return values[..., numbers]


def from_mapped_file(array: np.ndarray) -> LazyArray:
    """Its pages are given back after each read, so they do not pile up in memory."""
    dtype = array.dtype.newbyteorder("=")
    return LazyArray(array.shape, dtype, _block_of(array), partial(_copied, array, dtype))


def _copied(array: np.ndarray, dtype: np.dtype, box: Box) -> np.ndarray:
    part = array[box].astype(dtype)
    release_pages(array)
    return part
