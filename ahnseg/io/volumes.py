"""Choose the reader or the writer for a volume's file format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.listing import stack_form
from ahnseg.io.mrc import open_mrc, write_mrc
from ahnseg.io.nifti import open_nifti, write_nifti
from ahnseg.io.ome_zarr import open_zarr, write_zarr
from ahnseg.io.source import Source
from ahnseg.io.tiff_stacks import write_tiff
from ahnseg.io.volume_types import ResultImage, StackFile, planes
from ahnseg.io.write import Content

Opener = Callable[[Source], AbstractContextManager[StackFile]]


def _write_array(result: ResultImage, path: Path) -> None:
    values = result.values
    header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for plane in planes(values):
            stream.write(plane.tobytes())


# TIFFs and arrays are known by their first bytes, and may be flat, so read.py opens those.
_OPENERS: dict[str, Opener] = {"nii": open_nifti, "mrc": open_mrc, "zarr": open_zarr}
_WRITERS = {
    "tif": write_tiff,
    "npy": _write_array,
    "nii": write_nifti,
    "mrc": write_mrc,
    "zarr": write_zarr,
}


def opener_of(source: Source) -> Opener | None:
    return _OPENERS.get(_family(stack_form(source.path) or ""))


def _family(form: str) -> str:
    return form.removeprefix("ome.").removesuffix(".gz")


def form_for_bands(axis_layout: AxisLayout) -> str:
    """Choose a format for bands, large numbers and a geometry: the image's own, or TIFF."""
    return axis_layout.form if _family(axis_layout.form) in ("nii", "zarr") else "tif"


def writer_for(result: ResultImage, path: Path) -> Content:
    """Choose the format that the name asks for: the image's own, TIFF or NumPy's."""
    own = result.axis_layout.form
    form = stack_form(path) or {"tiff": "tif"}.get(ending := path.suffix.lower()[1:], ending)
    if _family(form) not in (_family(own), "tif", "npy"):
        names = " or ".join(dict.fromkeys((f".{own}", ".tif", ".npy")))
        raise AhnsegError(f"{path}: cannot hold these labels; end the name in {names}")
    axis_layout, values = replace(result.axis_layout, form=form), result.values
    if form == "tif" and (own != "tif" or result.bands):  # whose readers expect the usual order
        axes = "".join(axis for axis in "TZYX" if axis in axis_layout.axes)
        values = np.moveaxis(
            values, [axis_layout.axes.index(axis) for axis in axes], range(len(axes))
        )
        steps = tuple(map(axis_layout.step, axes))
        axis_layout = replace(axis_layout, axes=axes, shape=values.shape[: len(axes)], steps=steps)
    return partial(_WRITERS[_family(form)], replace(result, values=values, axis_layout=axis_layout))
