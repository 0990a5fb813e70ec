"""Going through a large array a few rows at a time, so that no whole copy of it is made."""

import mmap
from collections.abc import Iterator
from math import prod

import numpy as np

_VALUES_AT_ONCE = 1 << 18


def row_blocks(array: np.ndarray) -> Iterator[slice]:
    step = max(_VALUES_AT_ONCE // max(prod(array.shape[1:]), 1), 1)
    for start in range(0, len(array), step):
        yield slice(start, start + step)
        release_pages(array)


def release_pages(array: np.ndarray) -> None:
    """If the array is mapped from a file, give back the memory of the parts that have been read."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        if isinstance(owner, np.memmap):  # the caller's own, which may hold unsaved changes
            return
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
