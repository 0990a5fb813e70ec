"""Tell a file's format by its name or its first bytes, and hand it to that format's adapter."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.image_file import ImageFile, Series
from ahnseg.io.result_image import ResultImage
from ahnseg.io.source import Source


def _by_ending(**endings: str) -> dict[str, str]:
    return {ending: key for key, own in endings.items() for ending in own.split()}


# The module in formats/ that reads each ending. Other files are known by their first bytes.
ADAPTERS = _by_ending(
    nifti=".nii.gz .nii",
    ome_zarr=".ome.zarr .zarr",
    mrc=".mrc .mrcs .rec .map .mrc.gz .map.gz",
    nrrd=".seg.nrrd .nrrd .nhdr",
    dicom=".dcm .dicom .ima",
    nd2=".nd2",
    czi=".czi",
    lif=".lif .lof",
    hdf5=".h5 .hdf5",
)
_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "geo": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),  # JPEG 2000
}
_FIJI = "open it in Fiji, and export it as OME-TIFF with Bio-Formats"
_ITK = "open it in 3D Slicer or ITK-SNAP, and save it as NIfTI or NRRD"
_EDITOR = "save it as PNG, JPEG or TIFF"
# The formats that we do not read, and how to convert each. In a folder, they are reported too.
UNREAD_IMAGES = {
    ending: (title, advice)
    for title, endings, advice in (
        ("an Olympus file", ".oib .oif .oir .vsi", _FIJI),
        ("an Imaris file", ".ims", _FIJI),
        ("a Gatan file", ".dm3 .dm4", _FIJI),
        ("an older microscope's file", ".zvi .lei .dv .ics", _FIJI),
        ("a whole slide", ".mrxs .scn .vms .isyntax", "export it from QuPath as OME-TIFF"),
        ("a MetaImage", ".mha .mhd", _ITK),
        ("a FreeSurfer or MINC volume", ".mgz .mgh .mnc", _ITK),
        ("a HEIC image", ".heic .heif", _EDITOR),
    )
    for ending in endings.split()
}
# These often lie beside images without being any.
_UNREAD_OTHERS = {
    ending: (title, advice)
    for title, endings, advice in (
        ("a map in another format", ".vrt .nc .hdf .ecw .sid .asc", "use gdal_translate"),
        ("an Analyze or ERDAS file", ".img .hdr", f"use gdal_translate, or {_ITK}"),
        ("a camera's raw file", ".cr2 .cr3 .nef .arw .dng", _EDITOR),
        ("a document", ".pdf .svg .psd .xcf", _EDITOR),
        ("a video", ".mp4 .avi .mov", "save its frames as PNG, as ffmpeg can"),
        ("an ilastik project", ".ilp", "export its labels as HDF5 or TIFF"),
    )
    for ending in endings.split()
}
# The adapter that writes each form of labels.
_WRITERS = {".tif": "tiff_writing", ".tiff": "tiff_writing", ".npy": "npy"} | {
    ending: name
    for ending, name in ADAPTERS.items()
    if name in ("nifti", "ome_zarr", "mrc", "nrrd") and ending != ".nhdr"
}


def known_ending(path: Path) -> str:
    """Return the ending by which `ADAPTERS` knows a path, which may have two parts, or ""."""
    return next(filter(path.name.lower().endswith, ADAPTERS), "")


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a Zarr store, or an image within one."""
    return any(part.lower().endswith(".zarr") for part in path.parts) and os.path.isdir(path)


def adapter_for(source: Source) -> str:
    """Name the module in formats/ that reads a file."""
    if ending := known_ending(source.path):
        return ADAPTERS[ending]
    if source.is_folder:
        return "ome_zarr" if ".zarr" in str(source.path).lower() else "dicom"
    with source.open() as stream:
        start = stream.read(132)
    suffix = source.path.suffix.lower()
    if source.sidecar(".hdr") or start.startswith(b"ENVI"):
        return "geo"
    if unread := (UNREAD_IMAGES | _UNREAD_OTHERS).get(suffix):
        raise AhnsegError("is {}, which ahnseg does not read; to convert it, {}".format(*unread))
    if start[128:] == b"DICM":
        return "dicom"
    if suffix == ".npz":
        return "npy"
    return next((name for name, own in _SIGNATURES.items() if start.startswith(own)), "pictures")


def _load(adapter: str) -> Any:
    """Import an adapter only when a file needs it, so that a PNG waits for no other."""
    return import_module(f"ahnseg.io.formats.{adapter}")


@contextmanager
def open_file(source: Source, series: Series = None) -> Iterator[ImageFile]:
    """Open an image in its own axes. Its values are read only when they are asked for."""
    with _load(adapter_for(source)).open_image(source, series) as file:
        if not source.is_folder and (beside := source.sidecar(".msk")):
            file = replace(file, valid=_load("tiff").read_validity_mask(beside, file))
        yield file


def form_for_bands(layout: AxisLayout) -> str:
    """Choose a format for bands, large numbers and a geometry: the image's own, or TIFF."""
    return "tif" if layout.form in ("mrc", "npy") else layout.form


def writer_for(result: ResultImage, path: Path) -> partial[None]:
    """Choose the format that the name asks for: the image's own, TIFF or NumPy's.

    NIfTI and NRRD can stand in for each other.
    """
    own, ending = result.axis_layout.form, known_ending(path) or path.suffix.lower()
    forms = [own, *(["nii.gz", "nrrd"] if own.startswith(("nii", "nrrd")) else []), "tif", "npy"]
    if _WRITERS.get(ending) not in [_WRITERS[f".{form}"] for form in forms]:
        names = " or ".join(f".{form}" for form in dict.fromkeys(forms))
        raise AhnsegError(f"{path}: cannot hold these labels; end the name in {names}")
    if _WRITERS[ending] == "tiff_writing" and (own != "tif" or result.bands):
        result = result.in_order("TZYX")  # which readers of TIFF expect
    result = replace(result, axis_layout=replace(result.axis_layout, form=ending[1:]))
    return partial(_load(_WRITERS[ending]).write_image, result)
