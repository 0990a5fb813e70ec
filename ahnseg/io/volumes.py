"""Choose the reader or the writer for a volume's file format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Stacking
from ahnseg.io.listing import stack_form
from ahnseg.io.mrc import open_mrc, write_mrc
from ahnseg.io.nifti import open_nifti, write_nifti
from ahnseg.io.ome_zarr import open_zarr, write_zarr
from ahnseg.io.overwrite import Content
from ahnseg.io.source import Source
from ahnseg.io.tiff_stacks import write_tiff
from ahnseg.io.volume_types import ResultImage, StackFile, planes

Opener = Callable[[Source], AbstractContextManager[StackFile]]


def _write_array(result: ResultImage, path: Path) -> None:
    values = result.values
    header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for plane in planes(values):
            stream.write(plane.tobytes())


# TIFFs and arrays are known by their first bytes, and may be flat, so images.py opens those.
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


def roomy_form(stacking: Stacking) -> str:
    """For bands or large numbers: the image's own form if that holds them and a place, or TIFF."""
    return stacking.form if _family(stacking.form) in ("nii", "zarr") else "tif"


def writer_for(result: ResultImage, path: Path) -> Content:
    """Choose the format that the name asks for: the image's own, TIFF or NumPy's."""
    own = result.stacking.form
    form = stack_form(path) or {"tiff": "tif"}.get(ending := path.suffix.lower()[1:], ending)
    if _family(form) not in (_family(own), "tif", "npy"):
        names = " or ".join(dict.fromkeys((f".{own}", ".tif", ".npy")))
        raise AhnsegError(f"{path}: cannot hold these labels; end the name in {names}")
    stacking, values = replace(result.stacking, form=form), result.values
    if form == "tif" and (own != "tif" or result.bands):  # whose readers expect the usual order
        axes = "".join(axis for axis in "TZYX" if axis in stacking.axes)
        values = np.moveaxis(values, [stacking.axes.index(axis) for axis in axes], range(len(axes)))
        steps = tuple(map(stacking.step, axes))
        stacking = replace(stacking, axes=axes, shape=values.shape[: len(axes)], steps=steps)
    return partial(_WRITERS[_family(form)], replace(result, values=values, stacking=stacking))
