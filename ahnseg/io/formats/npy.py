"""Read NumPy's arrays and files as images, and write labels as .npy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from math import prod
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.io.image_file import ImageFile, Series, array_file
from ahnseg.io.npz import declared_arrays, read_arrays
from ahnseg.io.result_image import ResultImage, planes
from ahnseg.io.source import Source


def bare_array(array: np.ndarray) -> ImageFile:
    """Describe an array, which says nothing of its axes or its values."""
    return array_file(array, form="npy", kind="array", has_colours=False)


@contextmanager
def open_image(source: Source, _: Series) -> Iterator[ImageFile]:
    arrays = declared_arrays(source)
    largest = max(arrays, key=lambda each: prod(each.shape))

    @cache
    def values() -> np.ndarray:
        if len(arrays) > 1:
            raise AhnsegError(f"holds {len(arrays)} arrays; save the one that you mean on its own")
        (array,) = read_arrays(source, "an image", may_map=True).values()
        return array

    if largest.dtype.hasobject:
        values()  # which refuses it
    yield replace(
        bare_array(np.broadcast_to(np.zeros((), largest.dtype), largest.shape)),
        read=lambda box: values()[box],
        is_windowed=True,
        is_column_major=largest.in_fortran_order,
    )


def write_image(result: ResultImage, path: Path) -> None:
    values = result.values
    header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for plane in planes(values):
            stream.write(plane.tobytes())
