"""Read GeoTIFF, ENVI and JPEG 2000 with rasterio, and make the tags of a GeoTIFF.

Some of GDAL's drivers open the files and addresses that a file names. So each file is opened with
one named driver, and GDAL is never asked for masks or overviews, which it opens with any driver.
"""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Shape
from ahnseg.io.image_file import ImageFile, Series, require_whole, view_as
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS
from ahnseg.io.source import Source
from ahnseg.io.text import decode
from ahnseg.transform import LARGEST_STEP, Georeference

# By Pillow's name for a format.
DRIVERS = {"TIFF": "GTiff", "PNG": "PNG", "JPEG": "JPEG", "MPO": "JPEG", "BMP": "BMP"}
_SETTINGS = {"GTIFF_DIRECT_IO": "NO", "GTIFF_VIRTUAL_MEM_IO": "NO", "PROJ_NETWORK": "OFF"}
_FIRST_MAP_TAG = 33550
_WAVELENGTH = re.compile(r" \([\d.]+( [A-Za-z]+meters| Unknown)?\)$")
_filtering_warnings = RLock()


@contextmanager
def open_image(source: Source, _: Series = None, driver: str = "") -> Iterator[ImageFile]:
    """Open a file whose values GDAL reads. With no `driver`, it is ENVI or JPEG 2000."""
    if source.path.suffix.lower() == ".hdr":
        raise AhnsegError("is an ENVI header with no data; put its .img or .dat file beside it")
    driver = driver or ("ENVI" if source.sidecar(".hdr") else "JP2OpenJPEG")
    with source.local_path() as path:
        with _open(path, driver) as dataset:
            file = _describe(dataset, path, driver)
            file = replace(file, **_declarations(source, dataset))
            if driver == "ENVI":
                file = _with_envi_header(file, source, dataset.tags(ns="ENVI"))
        yield file


def add_declarations(file: ImageFile, source: Source, form: str) -> ImageFile:
    """Add what GDAL finds in or beside an image that another library decodes."""
    with source.local_path() as path, _open(path, DRIVERS[form]) as dataset:
        if dataset.shape != file.plane_shape:
            return file  # it has been turned upright
        declared = _declarations(source, dataset)
    # GDAL takes a transparent colour for no-data, and knows only the first page's bands.
    if file.clear_key or (file.palette is not None and file.kind == "picture"):
        declared.pop("no_data", None)
    if file.has_pages:
        declared |= {"names": file.names, "scale": declared.get("scale", file.scale)[:1]}
    return replace(file, **declared)


@contextmanager
def gdal() -> Iterator[Any]:
    """Yield rasterio, with GDAL's messages sent to its log and not to the terminal."""
    import rasterio

    with rasterio.Env(**_SETTINGS):
        yield rasterio


@contextmanager
def no_georeference_warning() -> Iterator[None]:
    """Silence rasterio's warning of a missing georeference.

    The filters belong to the whole process, so threads take turns.
    """
    from rasterio.errors import NotGeoreferencedWarning

    with _filtering_warnings, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def _open(path: Path, driver: str) -> Iterator[Any]:
    with gdal() as rasterio:
        with no_georeference_warning():
            dataset = rasterio.open(path, driver=driver)
        with dataset:
            yield dataset


def _describe(dataset: Any, path: Path, driver: str) -> ImageFile:
    if dataset.dtypes[0].startswith("complex"):
        raise AhnsegError("its pixels are complex; save their amplitude, as floats")
    structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(1, ns="IMAGE_STRUCTURE")
    meanings, is_inverted = [each.name for each in dataset.colorinterp], "MINISWHITE" in structure
    is_packed = "NBITS" in structure and dataset.dtypes[0].startswith("uint")
    top, palette = 2 ** int(structure["NBITS"]) - 1 if is_packed else None, None
    if meanings[0] == "palette" and not is_inverted:
        palette = np.array(list(dataset.colormap(1).values()), np.uint8)[:, :3]
        # GDAL makes up a palette for a black and white picture.
        palette = None if top == 1 and palette[:2].tolist() == [[0] * 3, [255] * 3] else palette
    is_planar = structure.get("INTERLEAVE") == "BAND"
    axes = "YX" if dataset.count == 1 else "SYX" if is_planar else "YXS"

    def in_order(bands: int, shape: Shape) -> Shape:
        return tuple((bands, *shape)["SYX".index(axis)] for axis in axes)

    def read(box: Box) -> np.ndarray:
        sides = {"S": slice(None)} | dict(zip(axes, box, strict=True))
        # The file is opened each time, so that GDAL's cache never holds more than this box.
        with _open(path, driver) as own:
            values = own.read(window=tuple((sides[a].start, sides[a].stop) for a in "YX"))
        return view_as(values[sides["S"]], "SYX", axes)

    return ImageFile(
        shape=in_order(dataset.count, dataset.shape),
        axes=axes,
        dtype=np.dtype(dataset.dtypes[0]),
        read=read,
        block=in_order(dataset.count, dataset.block_shapes[0]),
        is_windowed=True,
        names=tuple(meaning if meaning in COLOURS else "" for meaning in meanings),
        top=top,
        palette=palette,
        has_alpha=dataset.count > 1 and meanings[-1] == "alpha",
        white_is_zero=is_inverted,
        is_jpeg=structure.get("COMPRESSION", "").endswith("JPEG"),
        description=dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION"),
    )


def _declarations(source: Source, dataset: Any) -> dict[str, Any]:
    """Return the fields of an ImageFile that a map declares, in itself or in its sidecars."""
    names = without_wavelengths([(text or "").strip() for text in dataset.descriptions])
    scale = tuple(zip(dataset.scales, dataset.offsets, strict=True))
    declared = {
        "names": names if any(names) else None,
        "scale": None if set(scale) == {(1, 0)} else scale,
        "no_data": dataset.nodata,
        "georeference": _georeference(source, dataset),
    }
    return {key: value for key, value in declared.items() if value is not None}


def without_wavelengths(names: Sequence[str]) -> tuple[str, ...]:
    """Drop the wavelengths that GDAL adds to ENVI's band names, unless only those differ."""
    bare = tuple(_WAVELENGTH.sub("", name) for name in names)
    return bare if len(set(bare)) == len(set(names)) else tuple(names)


def _with_envi_header(file: ImageFile, source: Source, header: dict[str, str]) -> ImageFile:
    if header.get("file_compression", "0") == "0":  # GDAL would read zeros past the end
        offset = int(header.get("header_offset", 0))
        require_whole(source, offset + prod(file.shape) * file.dtype.itemsize)
    if "class_names" not in header:
        return file
    names = [name.strip() for name in header["class_names"].strip("{} ").split(",")]
    no_data = 0 if names[0].lower() == "unclassified" and file.no_data is None else file.no_data
    return replace(file, class_names=dict(enumerate(names)), no_data=no_data)


def _georeference(source: Source, dataset: Any) -> Georeference | None:
    points, points_crs = dataset.gcps
    transform = tuple(dataset.transform)[:6]
    if not (np.abs(transform) < LARGEST_STEP * 1000).all():
        raise AhnsegError("its georeference has impossible numbers; georeference it again")
    is_rectified = not dataset.transform.is_identity and not dataset.transform.is_degenerate
    camera = tuple(dataset.tags(ns="RPC").items())
    if not (is_rectified or points or camera):
        return None
    crs = dataset.crs or points_crs
    return Georeference(
        crs.to_wkt() if crs else _crs_beside(source),
        transform if is_rectified else None,
        tuple((each.row, each.col, each.x, each.y, each.z) for each in points),
        camera,
    )


def _crs_beside(source: Source) -> str | None:
    """Read the coordinate system in the .prj file beside it, as WKT."""
    if not (file := source.sidecar(".prj")) or not (text := decode(file.read(), file).strip()):
        return None
    with error_context(file):
        return crs_from_text(text)


def crs_from_text(text: str) -> str:
    """Convert WKT in any dialect, or a code such as EPSG:4326, to plain WKT."""
    with gdal() as rasterio, suppress(ValueError):
        if code := re.fullmatch(r"(EPSG|ESRI):(\d+)", text, re.I):
            return str(rasterio.CRS.from_authority(code[1].upper(), code[2]).to_wkt())
        return str(rasterio.CRS.from_wkt(text).to_wkt())
    raise AhnsegError(
        f"its coordinate system, {text[:60]!r}, is unknown; export it again, with an EPSG code"
    )


def map_tags(
    georeference: Georeference, no_data: float | None, bands: Sequence[str]
) -> list[tuple[Any, ...]]:
    """List the tags that GDAL would put in a GeoTIFF, for tifffile to write.

    GDAL itself may not report a full disk, and cannot write to every path.
    """
    import tifffile

    with gdal() as rasterio, rasterio.MemoryFile() as memory, no_georeference_warning():
        points = [
            rasterio.control.GroundControlPoint(*each) for each in georeference.control_points
        ]
        with memory.open(
            driver="GTiff",
            count=len(bands) or 1,
            height=1,
            width=1,
            dtype=np.float32,
            nodata=no_data,
            crs=rasterio.CRS.from_wkt(georeference.crs) if georeference.crs else rasterio.CRS(),
            transform=georeference.transform and rasterio.Affine(*georeference.transform),
            gcps=points or None,
        ) as file:
            if georeference.camera:
                file.update_tags(ns="RPC", **dict(georeference.camera))
            for number, name in enumerate(bands, 1):
                file.set_band_description(number, name)
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            tags = [tag.astuple() for tag in tiff.pages.first.tags if tag.code >= _FIRST_MAP_TAG]
    # GDAL may pad a text with zeros, and then warn of them in a file of ours.
    return [
        (code, kind, count, value.rstrip(b"\0") if kind == tifffile.DATATYPE.ASCII else value, True)
        for code, kind, count, value, _ in tags
    ]
