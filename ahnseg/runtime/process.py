"""Tune garbage collection and the allocator, in ahnseg's own processes only.

A program that imports ahnseg keeps its own.
"""

import atexit
import ctypes
import gc
import platform

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# glibc's numbers for two settings of its allocator.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_memory() -> None:
    # Importing and compiling make many objects and little garbage, so Python should seldom look for
    # it, and not on its way out.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # Memory that went back to the system would be cleared again for the next image.
    if platform.libc_ver()[0] == "glibc":
        allocator = ctypes.CDLL(None)
        allocator.mallopt(_TRIM_THRESHOLD, 256 << 20)
        allocator.mallopt(_MMAP_THRESHOLD, 32 << 20)
