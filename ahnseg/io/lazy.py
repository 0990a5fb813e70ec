"""Arrays that are too large for memory, and how to go through any array block by block.

A `LazyArray` leaves an image in its file until a window of it is read. `large_zeros` puts a large
result in a scratch file. Go through either with `row_blocks`, `boxes` or `block_by_block`, or take
one window with `copy_window`. These give back the pages of every mapped file, so memory stays flat.
"""

import mmap
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from tempfile import TemporaryFile
from typing import IO, Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ahnseg.errors import DiskFull
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.limits import require_memory

Box = tuple[slice, ...]
Block = TypeVar("Block")
# An array or a LazyArray, of (height, width, bands) or (slices, height, width, bands).
Values = Any
# Smaller values are simply kept in memory.
LAZY_FROM_BYTES = 1 << 27
_VALUES_AT_ONCE, _VALUES_AT_ONCE_IN_MEMORY = 1 << 23, 1 << 19
_VALUES_IN_A_ROW_BLOCK = 1 << 18
ON_DISK_FROM_BYTES = 1 << 25
_FLAT_ON_DISK_FROM_BYTES = 1 << 29
_mapped_files: WeakValueDictionary[int, mmap.mmap] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class LazyArray:
    """An array that stays in its file.

    Indexing reads a box, or a slice of a stack. The file is stored in blocks like `block`.
    """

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

    def __reduce__(self) -> tuple[Any, ...]:
        """Go to another process as its values, since an open file cannot."""
        return np.asarray, (np.asarray(self),)


def boxes(values: Values, within: Box | None = None) -> Iterator[Box]:
    """Yield boxes that cover the values, or those `within` a box, and split no stored block."""
    sides = within or tuple(slice(0, length) for length in values.shape[:-1])
    most = _VALUES_AT_ONCE if isinstance(values, LazyArray) else _VALUES_AT_ONCE_IN_MEMORY
    *depth, height, width = block = _block_of(values)
    blocks = max(most // (prod(block) * values.shape[-1]), 1)
    across = min(blocks, -(-values.shape[-2] // width))
    steps = *depth, height * (blocks // across), width * across
    return _cover(sides, steps)


def piece_boxes(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[Box]:
    """Yield boxes of whole chunks, which grow along the last axes until they are worth reading."""
    steps = list(chunk)
    for axis in reversed(range(len(shape))):
        times = max(_VALUES_AT_ONCE // prod(steps), 1)
        steps[axis] = min(steps[axis] * times, shape[axis])
    return _cover(tuple(slice(0, length) for length in shape), steps)


def widen(box: Box, margin: int, shape: tuple[int, ...]) -> Box:
    """Add a margin on each side of a box, as far as an array of this `shape` reaches."""
    sides = zip(box, shape, strict=True)
    return tuple(slice(max(s.start - margin, 0), min(s.stop + margin, end)) for s, end in sides)


def relative_to(box: Box, outer: Box) -> Box:
    """Return where a box lies in the array that was cut out at `outer`."""
    sides = zip(box, outer, strict=True)
    return tuple(slice(own.start - whole.start, own.stop - whole.start) for own, whole in sides)


def _cover(box: Box, steps: Sequence[int]) -> Iterator[Box]:
    return block_by_block(product(*map(_cut, box, steps)))


def _block_of(values: Values) -> tuple[int, ...]:
    """Return the shape of the blocks that values are stored in. An array is stored row by row."""
    rows = (*[1] * (len(values.shape) - 2), values.shape[-2])
    return values.block if isinstance(values, LazyArray) else rows


def _cut(side: slice, step: int) -> list[slice]:
    starts = range(side.start - side.start % step, side.stop, step)
    return [slice(max(start, side.start), min(start + step, side.stop)) for start in starts]


def map_blocks(
    values: Values, change: Callable[[np.ndarray, Box], np.ndarray], bands: int, dtype: Any
) -> Values:
    """Apply `change(values[box], box)` to every box. A large result stays lazy."""
    shape, dtype = (*values.shape[:-1], bands), np.dtype(dtype)
    read = partial(_change_box, values, change, bands, dtype)
    return read_if_small(LazyArray(shape, dtype, _block_of(values), read))


def read_if_small(values: LazyArray) -> Values:
    """Keep a large array lazy, and read a small one at once."""
    is_large = prod(values.shape) * values.dtype.itemsize >= LAZY_FROM_BYTES
    return values if is_large else values[:]


def _change_box(
    values: Values,
    change: Callable[[np.ndarray, Box], np.ndarray],
    bands: int,
    dtype: np.dtype,
    box: Box,
) -> np.ndarray:
    result = np.empty((*(side.stop - side.start for side in box), bands), dtype)
    for part in boxes(values, box):
        result[relative_to(part, box)] = change(values[part], part)
    return result


def select_bands(values: Values, numbers: list[int]) -> Values:
    if numbers == list(range(values.shape[-1])):
        return values
    return map_blocks(values, partial(_bands, numbers), len(numbers), values.dtype)


def select_slices(values: Values, start: int, stop: int) -> Values:
    if not isinstance(values, LazyArray):
        return values[start:stop]

    def read(box: Box) -> np.ndarray:
        return np.asarray(values.read((slice(box[0].start + start, box[0].stop + start), *box[1:])))

    return LazyArray((stop - start, *values.shape[1:]), values.dtype, values.block, read)


def _bands(numbers: list[int], values: np.ndarray, _: Box) -> np.ndarray:
    return values[..., numbers]


def from_mapped_file(array: np.ndarray) -> LazyArray:
    """Wrap a memory-mapped array, so that its pages are given back after each read."""
    return LazyArray(array.shape, array.dtype, _block_of(array), partial(copy_window, array))


def row_blocks(array: np.ndarray, values_at_once: int | None = None) -> Iterator[slice]:
    """Yield runs of whole rows, or of whole slices, with about so many values in each."""
    step = max((values_at_once or _VALUES_IN_A_ROW_BLOCK) // max(prod(array.shape[1:]), 1), 1)
    return block_by_block(slice(start, start + step) for start in range(0, len(array), step))


def block_by_block(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield each block, and after it give back the memory that mapped files have taken."""
    for block in blocks:
        yield block
        _release_pages()


def copy_window(array: np.ndarray, index: tuple[Any, ...], dtype: Any = None) -> np.ndarray:
    """Copy one window out of an array that may lie in a mapped file."""
    part = np.array(array[index], dtype)
    _release_pages()
    return part


def map_file(file: IO[bytes], writable: bool = False) -> mmap.mmap:
    """Map a whole file into memory, in such a way that its pages are given back after use."""
    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ)
    _mapped_files[id(pages)] = pages
    return pages


def _release_pages() -> None:
    if hasattr(mmap, "MADV_DONTNEED"):
        for reference in _mapped_files.valuerefs():
            if (pages := reference()) is not None:
                pages.madvise(mmap.MADV_DONTNEED)


def large_zeros(grid: tuple[int, ...], dtype: Any, more: tuple[int, ...] = ()) -> np.ndarray:
    """Make an array of zeros, of the shape `grid + more`.

    A large one lies in a file that ends with it.
    """
    shape = (*grid, *more)
    size = prod(shape) * np.dtype(dtype).itemsize
    if size < (ON_DISK_FROM_BYTES if len(grid) > 2 else _FLAT_ON_DISK_FROM_BYTES):
        return np.zeros(shape, dtype)
    try:
        with _scratch_file() as file:
            if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process later
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            return np.ndarray(shape, dtype, map_file(file, writable=True))
    except OSError as error:
        raise DiskFull(
            f"{cache_folder()}: has no room for {size / 2**30:.1f} GB of a large image "
            f"({error.strerror}); free some space, or set XDG_CACHE_HOME to a larger disk"
        ) from error


def large_copy(array: np.ndarray) -> np.ndarray:
    """Copy an array into one from `large_zeros`."""
    copy = large_zeros(array.shape, array.dtype)
    for rows in row_blocks(array):
        copy[rows] = array[rows]
    return copy


def _scratch_file() -> IO[bytes]:
    """Open a temporary file in the cache folder.

    The usual temporary folder is only the second choice, as it often lies in memory.
    """
    with suppress(OSError):
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        return TemporaryFile(dir=cache_folder())
    return TemporaryFile()
