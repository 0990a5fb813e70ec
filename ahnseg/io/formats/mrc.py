"""Read and write MRC, the format of electron microscopy. Its lengths are in ångströms."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.image_file import (
    ImageFile,
    Series,
    array_file,
    import_extra,
    map_array,
    require_whole,
)
from ahnseg.io.result_image import ResultImage, planes
from ahnseg.io.source import Source
from ahnseg.runtime.limits import require_memory
from ahnseg.transform import Transform
from ahnseg.units import convert_length

# The fields that say where a volume lies.
_PLACE = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "origin", "ispg")
_ORDER = ("maps", "mapr", "mapc")
_IMOD, _IMOD_AT = 1146047817, slice(152, 160)
_HEADER_BYTES, _MRC_2014 = 1024, 20140


@contextmanager
def open_image(source: Source, _: Series) -> Iterator[ImageFile]:
    mrcfile = import_extra("mrcfile", "MRC", "volumes")
    is_gzipped = source.path.suffix.lower() == ".gz"
    with source.open() as file:
        stream = gzip.GzipFile(fileobj=file) if is_gzipped else file
        # mrcfile's own reader would reserve whatever a damaged header asks for.
        header = _parse_header(mrcfile, stream.read(_HEADER_BYTES))
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
        dtype = mrcfile.utils.data_dtype_from_header(header)
        offset = _HEADER_BYTES + int(header.nsymbt)
        size = prod(shape) * dtype.itemsize
        require_whole(source, offset + size, is_gzipped)
        if is_gzipped:
            require_memory(size, "reading it", "unpack it")
            stream.seek(offset)
            values = np.ndarray(shape, dtype, stream.read(size))
        else:
            values = map_array(source, shape, dtype, offset)
    stamp, flags = np.frombuffer(header.tobytes()[_IMOD_AT], header.mode.dtype)
    # The standard's bytes are signed. IMOD has a flag, and other programs give themselves away.
    is_imods_signed = dtype == np.int8 and stamp == _IMOD and flags & 1
    if dtype == np.int8 and not is_imods_signed and (stamp == _IMOD or header.dmax > 127):
        values = values.view(np.uint8)
    # Older programs wrote the space group 0 for volumes too, but with all their sections in `mz`.
    is_trusted = header.mz <= 1 or header.nversion >= _MRC_2014 or source.path.suffix == ".mrcs"
    yield array_file(
        values,
        ("TYX" if header.ispg == 0 and is_trusted else "TZYX")[-values.ndim :],
        form="mrc",
        has_colours=False,
        is_windowed=True,
        scale=((1, 128),) if is_imods_signed else (),
        transform=_transform(header),
        header={name: header[name].tolist() for name in (*_PLACE, *_ORDER)},
    )


def _parse_header(mrcfile: Any, content: bytes) -> Any:
    for order in "<>" if len(content) == _HEADER_BYTES else "":
        header: Any = np.frombuffer(content, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))
        header = header.reshape(()).view(np.recarray)
        if 0 <= header.mode <= 16 and 0 < header.nx < 1 << 24 and 0 <= header.mapc <= 3:
            return header
    raise AhnsegError("is truncated, or is not an MRC file; copy or export it again")


def _transform(header: Any) -> Transform:
    """Place the voxels by the origin, or if there is none, by the numbers of the first ones."""
    affine, origin = np.diag([0.0, 0, 0, 1]), header.origin.tolist()
    for column, cell in enumerate(reversed(_cell_axes(header))):
        row, step = "xyz".index(cell), header.cella[cell] / max(header[f"m{cell}"], 1)
        start = origin[row] if any(origin) else step * header[f"n{'xyz'[column]}start"]
        affine[row, [column, 3]] = step, start
    return Transform.of_affine(affine, "Å")


def _cell_axes(header: Any) -> list[str]:
    """Find the cell's axis that the sections, the rows and the columns each run along."""
    order = [int(header[name]) for name in _ORDER]
    return ["xyz"[n - 1] for n in order] if sorted(order) == [1, 2, 3] else list("zyx")


def write_image(result: ResultImage, path: Path) -> None:
    """Write an MRC file of signed bytes, or if the values need it, of 16 bits."""
    mrcfile, values = import_extra("mrcfile", "MRC", "volumes"), result.values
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
            length = convert_length(step, axis_layout.unit, "Å")
            header.cella[cell] = length * max(header[f"m{cell}"], 1)
