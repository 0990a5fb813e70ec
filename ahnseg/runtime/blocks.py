"""Large arrays: going through one a few rows at a time, and keeping one on disk."""

import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from math import prod
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from ahnseg.errors import DiskFull
from ahnseg.runtime.places import cache_folder

_VALUES_AT_ONCE = 1 << 18
ON_DISK_FROM_BYTES = 1 << 25
_FLAT_ON_DISK_FROM_BYTES = 1 << 29


def row_blocks(array: np.ndarray, values_at_once: int = _VALUES_AT_ONCE) -> Iterator[slice]:
    step = max(values_at_once // max(prod(array.shape[1:]), 1), 1)
    for start in range(0, len(array), step):
        yield slice(start, start + step)
        release_pages(array)


def copied(array: np.ndarray, index: tuple[Any, ...]) -> np.ndarray:
    part = np.array(array[index])
    release_pages(array)
    return part


def release_pages(array: np.ndarray) -> None:
    """Give back the memory of the parts that have been read, if the array is mapped from a file."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        if isinstance(owner, np.memmap):  # the caller's own, which may hold unsaved changes
            return
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def zeros_on(grid: tuple[int, ...], dtype: Any, more: tuple[int, ...] = ()) -> np.ndarray:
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
            return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))
    except OSError as error:
        raise DiskFull(
            f"{cache_folder()}: has no room for {size / 2**30:.1f} GB of a large image "
            f"({error.strerror}); free some space, or set XDG_CACHE_HOME to a larger disk"
        ) from error


def _scratch_file() -> IO[bytes]:
    """Open a temporary file in the cache folder.

    The usual temporary folder is only the second choice, as it often lies in memory.
    """
    with suppress(OSError):
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        return TemporaryFile(dir=cache_folder())
    return TemporaryFile()
