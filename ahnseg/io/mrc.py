"""Read and write MRC, the format of electron microscopy. Its lengths are in ångströms."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.lazy import map_file
from ahnseg.io.raster import Raster
from ahnseg.io.source import Source
from ahnseg.io.volume_types import (
    ResultImage,
    StackFile,
    array_file,
    library,
    planes,
    real_steps,
)
from ahnseg.units import convert_length

# The fields that say where a volume lies.
_PLACE = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "origin", "ispg")
_ORDER = ("maps", "mapr", "mapc")
_IMOD, _IMOD_AT = 1146047817, slice(152, 160)


@contextmanager
def open_mrc(source: Source) -> Iterator[StackFile]:
    mrcfile = library("mrcfile", "MRC")
    is_compressed = source.path.suffix.lower() == ".gz"
    with source.local_path() as path:
        with warnings.catch_warnings():  # many programs leave the header's lesser fields wrong
            warnings.simplefilter("ignore")
            opened = (mrcfile.open if is_compressed else mrcfile.mmap)(path, permissive=True)
        with opened as mrc:
            if mrc.data is None:
                raise AhnsegError("is truncated, or is not an MRC file; copy or export it again")
            values = mrc.data if is_compressed else _map_values(path, mrc.data)
            yield _describe(values, mrc.header.copy())


def _map_values(path: Path, data: Any) -> np.ndarray:
    """Map the file's values, so that their pages can be given back as they are read."""
    with path.open("rb") as stream:
        pages = map_file(stream)
    return np.ndarray(data.shape, data.dtype, pages, data.offset)


def _describe(values: np.ndarray, header: Any) -> StackFile:
    if values.dtype == np.int8 and _has_unsigned_bytes(header):
        values = values.view(np.uint8)
    cells = dict(zip("ZYX", _cell_axes(header), strict=True))
    steps = {
        axis: float(str(header.cella[cell] / np.float32(max(header[f"m{cell}"], 1))))
        for axis, cell in cells.items()
    }
    return replace(
        array_file(values, "mrc"),
        axes="TZYX"[-values.ndim :],
        tags=Raster(None, "tiff", has_colours=False),
        steps=real_steps(steps),
        unit="Å",
        header={name: header[name].tolist() for name in (*_PLACE, *_ORDER)},
    )


def _cell_axes(header: Any) -> list[str]:
    """Find the cell's axis that the sections, the rows and the columns each run along."""
    order = [int(header[name]) for name in _ORDER]
    return ["xyz"[n - 1] for n in order] if sorted(order) == [1, 2, 3] else list("zyx")


def _has_unsigned_bytes(header: Any) -> bool:
    """Tell whether a file's bytes are unsigned.

    The standard says signed. IMOD has a flag, and other programs give themselves away.
    """
    stamp, flags = np.frombuffer(header.tobytes()[_IMOD_AT], header.mode.dtype)
    return bool(not flags & 1 if stamp == _IMOD else header.dmax > 127)


def write_mrc(result: ResultImage, path: Path) -> None:
    """Write an MRC file of signed bytes, or if the values need it, of 16 bits."""
    mrcfile, values = library("mrcfile", "MRC"), result.values
    counts = np.zeros(1 << 16, np.int64)
    for plane in planes(values):
        counts += np.bincount(plane.ravel(), minlength=len(counts))
    found = np.flatnonzero(counts)
    mode, dtype = (0, np.int8) if found[-1] < 128 else (6, np.uint16)
    with mrcfile.new_mmap(path, values.shape, mode, overwrite=True) as mrc:
        header, offset = mrc.header, mrc.data.offset
        _set_place(header, result.axis_layout)
        header.dmin, header.dmax = found[0], found[-1]
        header.dmean = mean = np.average(found, weights=counts[found])
        header.rms = np.average((found - mean) ** 2, weights=counts[found]) ** 0.5
    with path.open("r+b") as stream:
        stream.seek(offset)
        for plane in planes(values):
            stream.write(plane.astype(dtype).tobytes())


def _set_place(header: Any, axis_layout: AxisLayout) -> None:
    for name, value in axis_layout.header.items():
        header[name] = value
    for step, cell in zip(reversed(axis_layout.steps), reversed(_cell_axes(header)), strict=False):
        if step:
            length = convert_length(step, axis_layout.unit, "Å") or step
            header.cella[cell] = length * max(header[f"m{cell}"], 1)
