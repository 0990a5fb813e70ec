"""Read and write NIfTI 1 and 2. Their arrays run x, y, z, and then time or bands."""

import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Shape
from ahnseg.io.raster import COLOURS, Raster
from ahnseg.io.source import Source
from ahnseg.io.volume_types import (
    UNNAMED,
    Piece,
    ResultImage,
    StackFile,
    library,
    planes,
    real_steps,
)
from ahnseg.units import convert_length, parse_unit

_GZIP = b"\x1f\x8b"
_UNIT_CODES = {"m": "meter", "mm": "mm", "µm": "micron"}
# All that a result takes from its image's header. Other fields may name a patient.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "toffset", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)


@contextmanager
def open_nifti(source: Source) -> Iterator[StackFile]:
    nibabel = library("nibabel", "NIfTI")
    with source.open() as file:
        is_compressed = file.read(2) == _GZIP
        file.seek(0)
        stream: Any = gzip.GzipFile(fileobj=file) if is_compressed else file
        start = stream.read(540)
        kinds = nibabel.Nifti1Image, nibabel.Nifti2Image
        kind = next((each for each in kinds if each.header_class.may_contain_header(start)), None)
        if kind is None:
            raise AhnsegError("is not a NIfTI file; check its name, or export it again")
        stream.seek(0)
        with nibabel.imageglobals.LoggingOutputSuppressor():
            image = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
        yield _describe(nibabel, image, "nii.gz" if is_compressed else "nii")


def _describe(nibabel: Any, image: Any, form: str) -> StackFile:
    header, proxy = image.header, image.dataobj
    shape = (*image.shape[:3], *(side for side in image.shape[3:] if side > 1))
    if len(image.shape) == 4:  # labels keep a fourth axis of length 1
        shape = image.shape
    # The fourth axis is meant for time, but many sets keep their MR sequences there.
    fourth = "C" if len(image.shape) > 4 else UNNAMED if shape[-1] > 1 else "T"
    axes = {2: "XY", 3: "XYZ", 4: f"XYZ{fourth}", 5: "XYZTC"}.get(len(shape))
    if axes is None:
        raise AhnsegError(f"has shape {image.shape}; save it with two to five axes")
    dtype, tags = header.get_data_dtype(), Raster(None, "tiff", has_colours=False)
    pieces = partial(_pieces, proxy.reshape(shape), len(dtype.names or ()))
    if dtype.names:
        shape, axes, dtype = (*shape, 3), axes + "S", np.dtype(np.uint8)
        tags = Raster(None, "tiff", COLOURS)
    elif (proxy.slope, proxy.inter) != (1, 0):
        dtype = np.dtype(np.float32)
    is_placed = header["sform_code"] or header["qform_code"]
    ways: Any = nibabel.aff2axcodes(image.affine) if is_placed else (None,)
    return StackFile(
        form,
        shape,
        axes,
        dtype,
        pieces,
        tags,
        real_steps(dict(zip("XYZ", map(_as_written, header.get_zooms()), strict=False))),
        parse_unit(header.get_xyzt_units()[0]) or "mm",
        dict(zip("XYZ", ways, strict=True)) if all(ways) else {},
        (type(header).__name__, {name: header[name].tolist() for name in _GEOMETRY}),
    )


def _as_written(step: np.floating) -> float:
    """Convert a float32 to the decimal that was meant: 0.7, and not 0.699999988."""
    return float(str(step))


def _pieces(proxy: Any, colours: int) -> Iterator[Piece]:
    """Yield planes in the file's own order, as a compressed one can only be read forwards."""
    for backwards in np.ndindex(proxy.shape[:1:-1]):
        index = slice(None), slice(None), *reversed(backwards)
        plane = proxy[index]
        if colours:
            plane = np.stack([plane[name] for name in plane.dtype.names[:3]], axis=-1)
        yield index, plane


def write_nifti(result: ResultImage, path: Path) -> None:
    nibabel, axis_layout, values = library("nibabel", "NIfTI"), result.axis_layout, result.values
    if result.bands and values.ndim == 3:  # the first three axes are always those in space
        values = values[:, :, None]
    header = _header(nibabel, result, values.shape)
    with path.open("wb") as file:
        is_compressed = axis_layout.form.endswith(".gz")
        opened: Any = gzip.GzipFile("", "wb", 1, file, 0) if is_compressed else nullcontext(file)
        with opened as stream:
            header.write_to(stream)
            stream.write(bytes(header.get_data_offset() - stream.tell()))
            for plane in planes(values.T):
                stream.write(plane.astype(header.get_data_dtype()).tobytes())


def _header(nibabel: Any, result: ResultImage, shape: Shape) -> Any:
    """Make a header with the image's geometry, so that the labels lie where it does."""
    axis_layout = result.axis_layout
    kind, geometry = axis_layout.header
    header = getattr(nibabel, kind)()
    for name, value in geometry.items():
        header[name] = value
    header.set_data_shape(shape)
    header.set_data_dtype(result.values.dtype)
    header.set_data_offset(0)
    header.set_slope_inter(1, 0)
    header.set_intent("none" if result.bands else "label")
    header["descrip"] = b"ahnseg labels"
    if result.bands:  # which NIfTI has no field to name
        header["descrip"] = result.description
        names = json.dumps({"bands": result.bands}).encode()
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", names))
    _set_steps(header, axis_layout.steps[:3], axis_layout.unit)
    return header


def _set_steps(header: Any, steps: tuple[float | None, ...], unit: str | None) -> None:
    """Put a spacing that the user gave into the header."""
    own_unit = parse_unit(header.get_xyzt_units()[0]) or "mm"
    own = np.array(header.get_zooms(), float)
    wanted = own.copy()
    for axis, step in enumerate(steps):
        wanted[axis] = convert_length(step, unit, own_unit) or step if step else own[axis]
    if np.allclose(own, wanted, rtol=1e-6, atol=0):
        return
    sform, code = header.get_sform(coded=True)
    header.set_zooms(wanted)
    header.set_xyzt_units(_UNIT_CODES[own_unit], header.get_xyzt_units()[1])
    if code:
        columns = sform[:3, : len(steps)]
        columns *= wanted[: len(steps)] / np.linalg.norm(columns, axis=0)
        header.set_sform(sform, int(code))
