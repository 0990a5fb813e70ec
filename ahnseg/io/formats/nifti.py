"""Read and write NIfTI 1 and 2. Their arrays run x, y, z, and then time or bands."""

import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout, Shape
from ahnseg.io.image_file import UNNAMED, ImageFile, Series, import_extra, require_whole
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS
from ahnseg.io.result_image import ResultImage, planes
from ahnseg.io.source import Source
from ahnseg.transform import Transform
from ahnseg.units import parse_unit

_GZIP = b"\x1f\x8b"
_UNIT_CODES = {"m": "meter", "mm": "mm", "µm": "micron"}
# All that a result takes from its image's header. Other fields may name a patient.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "toffset", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)


@contextmanager
def open_image(source: Source, _: Series) -> Iterator[ImageFile]:
    nibabel = import_extra("nibabel", "NIfTI", "volumes")
    with source.open() as file:
        is_gzipped = file.read(2) == _GZIP
        file.seek(0)
        stream: Any = gzip.GzipFile(fileobj=file) if is_gzipped else file
        start = stream.read(540)
        kinds = nibabel.Nifti1Image, nibabel.Nifti2Image
        kind = next((each for each in kinds if each.header_class.may_contain_header(start)), None)
        if kind is None:
            raise AhnsegError("is not a NIfTI file; check its name, or export it again")
        stream.seek(0)
        with nibabel.imageglobals.LoggingOutputSuppressor():
            image = kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
        size = prod(map(int, image.shape)) * image.get_data_dtype().itemsize
        require_whole(source, image.dataobj.offset + size, is_gzipped)
        yield _describe(image, "nii.gz" if is_gzipped else "nii")


def _describe(image: Any, form: str) -> ImageFile:
    header = image.header
    shape = (*image.shape[:3], *(side for side in image.shape[3:] if side > 1))
    if len(image.shape) == 4:  # labels keep a fourth axis of length 1
        shape = image.shape
    # The fourth axis is meant for time, but without a step it may as well hold MR sequences.
    has_time = header.get_xyzt_units()[1].endswith("sec") and header["pixdim"][4] not in (0, 1)
    fourth = "C" if len(image.shape) > 4 else "T" if has_time or shape[-1] == 1 else UNNAMED
    axes = {2: "XY", 3: "XYZ", 4: f"XYZ{fourth}", 5: "XYZTC"}.get(len(shape))
    if axes is None:
        raise AhnsegError(f"has shape {image.shape}; save it with two to five axes")
    proxy, dtype = image.dataobj.reshape(shape), header.get_data_dtype()
    colours = (3,) if dtype.names else ()

    def read(box: Box) -> np.ndarray:
        values = proxy[box[: len(shape)]]  # nibabel applies the slope and the intercept
        return np.stack([values[name] for name in "RGB"], axis=-1) if colours else values

    is_scaled = (proxy.slope, proxy.inter) != (1, 0)
    return ImageFile(
        shape=(*shape, *colours),
        axes=axes + "S" * len(colours),
        dtype=np.dtype(np.uint8 if colours else np.float32 if is_scaled else dtype),
        read=read,
        block=(*shape[:2], *[1] * (len(shape) - 2), *colours),
        is_column_major=True,
        form=form,
        names=COLOURS if colours else (),
        has_colours=bool(colours),
        transform=_transform(header),
        header=(type(header).__name__, {name: header[name].tolist() for name in _GEOMETRY}),
    )


def _transform(header: Any) -> Transform:
    unit = parse_unit(header.get_xyzt_units()[0]) or "mm"
    if header["sform_code"] or header["qform_code"]:
        return Transform.of_affine(header.get_best_affine(), unit, in_patient=True)
    return Transform.of_steps(dict(zip("XYZ", map(str, header.get_zooms()), strict=False)), unit)


def write_image(result: ResultImage, path: Path) -> None:
    if not isinstance(result.axis_layout.header, tuple):  # it came from another format
        result = result.in_order("XYZT")
    layout, values = result.axis_layout, result.values
    if "Z" not in layout.axes and values.ndim > 2:
        values = values[:, :, None]  # the first three axes are always those in space
    header = _header(result, values.shape)
    with path.open("wb") as file:
        is_gzipped = layout.form.endswith(".gz")
        opened: Any = gzip.GzipFile("", "wb", 1, file, 0) if is_gzipped else nullcontext(file)
        with opened as stream:
            header.write_to(stream)
            stream.write(bytes(header.get_data_offset() - stream.tell()))
            for plane in planes(values.T):
                stream.write(plane.astype(header.get_data_dtype()).tobytes())


def _header(result: ResultImage, shape: Shape) -> Any:
    """Make a header with the image's geometry, so that the labels lie where it does."""
    nibabel, layout = import_extra("nibabel", "NIfTI", "volumes"), result.axis_layout
    kind, geometry = layout.header if isinstance(layout.header, tuple) else ("Nifti1Header", {})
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
    _set_geometry(header, layout)
    return header


def _set_geometry(header: Any, layout: AxisLayout) -> None:
    """Put in a geometry that the header lacks, such as a DICOM's or the user's spacing."""
    own = _transform(header)
    unit = layout.unit if layout.unit in _UNIT_CODES and not header["xyzt_units"] else own.unit
    # The user may have renamed the axes, but the affine's columns follow the file's order.
    letters = dict.fromkeys(layout.axes[:3].replace("T", "") + "XYZ")
    affine = layout.affine_in(unit)[:, [*map("XYZ".index, letters), 3]]
    if own.affine is not None and unit == own.unit and np.allclose(own.affine, affine, 1e-5, 0):
        return
    if layout.transform.in_patient:
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
    header["pixdim"][1:4] = np.linalg.norm(affine[:3, :3], axis=0)
    header.set_xyzt_units(_UNIT_CODES[str(unit)], header.get_xyzt_units()[1])
