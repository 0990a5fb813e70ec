"""Read and write georeferenced rasters, such as GeoTIFF, with rasterio.

Some of GDAL's drivers open the files and addresses that a file names. So each file is opened with
one named driver, and GDAL is never asked for masks or overviews, which it opens with any driver.
"""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import prod
from threading import RLock
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Georeference, Shape
from ahnseg.io.lazy import LAZY_FROM_BYTES, Box, LazyArray, Values
from ahnseg.io.raster import COLOURS, Raster, require_within_limits
from ahnseg.io.source import Source
from ahnseg.io.text import decode

# By Pillow's name for a format.
DRIVERS = {
    "TIFF": "GTiff",
    "ENVI": "ENVI",
    "PNG": "PNG",
    "JPEG": "JPEG",
    "MPO": "JPEG",
    "JPEG2000": "JP2OpenJPEG",
    "BMP": "BMP",
}
_SETTINGS = {"GTIFF_DIRECT_IO": "NO", "GTIFF_VIRTUAL_MEM_IO": "NO", "PROJ_NETWORK": "OFF"}
_FIRST_MAP_TAG = 33550
_filtering_warnings = RLock()


def read_map(source: Source, form: str) -> Raster:
    """Read a GeoTIFF or an ENVI file."""
    with _open(source, form) as file:
        require_within_limits((file.height, file.width, file.count))
        if form == "ENVI":
            _require_whole(source, file)
        meanings, structure = [each.name for each in file.colorinterp], _structure(file)
        is_inverted = structure.get("MINISWHITE") == "YES"
        raster = Raster(
            _values(source, form, [None], file),
            "tiff",
            names=tuple(meaning if meaning in COLOURS else "" for meaning in meanings),
            top=2 ** int(structure["NBITS"]) - 1 if _is_packed(file, structure) else None,
            has_alpha=file.count > 1 and meanings[-1] == "alpha",
            white_is_zero=is_inverted,
            is_jpeg="JPEG" in structure.get("COMPRESSION", ""),
            description=file.tags().get("TIFFTAG_IMAGEDESCRIPTION"),
        )
        # GDAL makes up a palette for a black and white picture.
        if meanings[0] == "palette" and not is_inverted and not _is_bilevel(file, raster):
            colours = np.array(list(file.colormap(1).values()), np.uint8)
            raster = replace(raster, palette=colours[:, :3])
        return _with_declarations(raster, source, file)


def add_georeference(raster: Raster, source: Source, form: str) -> Raster:
    """Add the place that GDAL finds in or beside a picture that another library has decoded."""
    with _open(source, form) as file:
        if (file.height, file.width) != raster.values.shape[:2]:  # it has been turned upright
            return raster
        return replace(raster, georeference=_place(source, file))


def page_values(source: Source, offsets: Sequence[int]) -> Values:
    """Read the bands of those pages of a TIFF that start at these bytes."""
    with _open(source, "TIFF", offsets[0]) as file:
        return _values(source, "TIFF", offsets, file)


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
def _open(source: Source, form: str, page_offset: int | None = None) -> Iterator[Any]:
    with source.local_path() as path, gdal() as rasterio:
        name = f"GTIFF_DIR:off:{page_offset}:{path}" if page_offset else path
        try:
            with no_georeference_warning():
                file = rasterio.open(name, driver=DRIVERS[form])
            with file:
                yield file
        except rasterio.errors.RasterioError as error:
            reason = " ".join(str(error.__cause__ or error).split())
            raise AhnsegError(
                f"{source}: the image is truncated or damaged ({reason}); copy or export it again"
            ) from error


def _structure(file: Any) -> dict[str, str]:
    return dict(file.tags(ns="IMAGE_STRUCTURE") | file.tags(1, ns="IMAGE_STRUCTURE"))


def _is_packed(file: Any, structure: dict[str, str]) -> bool:
    return "NBITS" in structure and file.dtypes[0].startswith("uint")


def _is_bilevel(file: Any, raster: Raster) -> bool:
    return raster.top == 1 and [file.colormap(1)[n][:3] for n in (0, 1)] == [(0,) * 3, (255,) * 3]


def _require_whole(source: Source, file: Any) -> None:
    """Refuse an ENVI file that has been cut short, where GDAL would read zeros."""
    header = file.tags(ns="ENVI")
    needed = file.height * file.width * file.count * np.dtype(file.dtypes[0]).itemsize
    with source.open() as stream:
        size = stream.seek(0, 2) - int(header.get("header_offset", 0))
    if size < needed and header.get("file_compression", "0") == "0":
        raise AhnsegError(
            f"is truncated: its header describes {needed} bytes, but it has {size}; copy it again"
        )


def _values(source: Source, form: str, offsets: Sequence[int | None], first: Any) -> Values:
    if first.dtypes[0].startswith("complex"):
        raise AhnsegError("its pixels are complex; save their amplitude, as floats")
    shape = first.height, first.width, first.count * len(offsets)
    read = partial(_read, source, form, offsets)
    values = LazyArray(shape, np.dtype(first.dtypes[0]), first.block_shapes[0], read)
    is_large = prod(shape) * values.dtype.itemsize >= LAZY_FROM_BYTES
    return values if is_large and source.is_local else np.asarray(values)


def _read(source: Source, form: str, offsets: Sequence[int | None], box: Box) -> np.ndarray:
    """Read one box.

    The file is opened each time, so GDAL's cache never holds more than this box.
    """
    pages = []
    for offset in offsets:
        with _open(source, form, offset) as file:
            pages.append(file.read(window=tuple((side.start, side.stop) for side in box)))
    return np.moveaxis(np.concatenate(pages) if pages[1:] else pages[0], 0, -1)


def _with_declarations(raster: Raster, source: Source, file: Any) -> Raster:
    described = [(text or "").strip() for text in file.descriptions]
    names = tuple(described) if any(described) else raster.names
    return replace(raster, names=names, no_data=file.nodata, georeference=_place(source, file))


def _place(source: Source, file: Any) -> Georeference | None:
    points, points_crs = file.gcps
    is_rectified = not file.transform.is_identity and not file.transform.is_degenerate
    camera = tuple(file.tags(ns="RPC").items())
    if not (is_rectified or points or camera):
        return None
    crs = file.crs or points_crs
    return Georeference(
        crs.to_wkt() if crs else declared_crs(source),
        tuple(file.transform)[:6] if is_rectified else None,
        tuple((each.row, each.col, each.x, each.y, each.z) for each in points),
        camera,
    )


def declared_crs(source: Source) -> str | None:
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


def label_geotiff(
    values: np.ndarray,
    colours: np.ndarray,
    no_data: int,
    georeference: Georeference,
    description: str | None,
) -> bytes:
    """Encode labels as a palette GeoTIFF.

    `colours` has an RGB row for each number that the values' type can hold.
    """
    with gdal() as rasterio, rasterio.MemoryFile() as memory:
        with _new_map(memory, (1, *values.shape), values.dtype, no_data, georeference) as file:
            file.write_colormap(1, dict(enumerate(map(tuple, colours.tolist()))))
            file.update_tags(TIFFTAG_SOFTWARE="ahnseg")
            if description:
                file.update_tags(TIFFTAG_IMAGEDESCRIPTION=description)
            file.write(values, 1)
        return bytes(memory.read())


def map_tags(
    georeference: Georeference, dtype: np.dtype, bands: Sequence[str]
) -> list[tuple[Any, ...]]:
    """List the tags that GDAL would put in a GeoTIFF, for tifffile to write.

    NaN is the floats' no-data. GDAL itself may not report a full disk, and cannot write to every
    path.
    """
    import tifffile

    no_data = np.nan if dtype.kind == "f" else None
    with gdal() as rasterio, rasterio.MemoryFile() as memory:
        with _new_map(memory, (len(bands) or 1, 1, 1), dtype, no_data, georeference) as file:
            for number, name in enumerate(bands, 1):
                file.set_band_description(number, name)
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            tags = [tag.astuple() for tag in tiff.pages.first.tags if tag.code >= _FIRST_MAP_TAG]
    # GDAL may pad a text with zeros, and then warn of them in a file of ours.
    return [
        (code, kind, count, value.rstrip(b"\0") if kind == tifffile.DATATYPE.ASCII else value, True)
        for code, kind, count, value, _ in tags
    ]


@contextmanager
def _new_map(
    memory: Any, shape: Shape, dtype: np.dtype, no_data: float | None, georeference: Georeference
) -> Iterator[Any]:
    """Open a new GeoTIFF in memory, of (bands, height, width)."""
    import rasterio

    points = [rasterio.control.GroundControlPoint(*each) for each in georeference.control_points]
    with no_georeference_warning():
        file = memory.open(
            driver="GTiff",
            count=shape[0],
            height=shape[1],
            width=shape[2],
            dtype=dtype,
            nodata=no_data,
            crs=rasterio.CRS.from_wkt(georeference.crs) if georeference.crs else rasterio.CRS(),
            transform=georeference.transform and rasterio.Affine(*georeference.transform),
            gcps=points or None,
            tiled=True,
            compress="deflate",
        )
    with file:
        if georeference.camera:
            file.update_tags(ns="RPC", **dict(georeference.camera))
        yield file
