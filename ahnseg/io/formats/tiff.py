"""Read TIFF with tifffile: plain, ImageJ's, OME's and whole slides. GDAL reads a map's values.

`tiff`, `series` and `page` are tifffile's.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice, product
from math import ceil, prod
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Shape
from ahnseg.io.formats import geo, pictures
from ahnseg.io.formats.tiff_writing import OME
from ahnseg.io.image_file import (
    UNNAMED,
    ImageFile,
    Series,
    choose_series,
    map_array,
    plane_file,
    turn_upright,
)
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS, require_within_limits
from ahnseg.io.source import Source
from ahnseg.transform import Transform
from ahnseg.units import convert_length, parse_unit

_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 2, 3, 5, 6
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG, _JPEG = 6, 7
_ORIENTATION, _NO_DATA = 274, 42113
# Pixel size, tie points, a matrix, a camera model, and GDAL's metadata and no-data value.
_MAP_TAGS = (33550, 33922, 34264, 50844, 42112, _NO_DATA)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# Programs write these many dots an inch where they know no size.
_DEFAULT_DPI = (1, 72, 96, 300)
_MOST_PAGES_SEARCHED = 1000


@contextmanager
def open_image(source: Source, wanted: Series) -> Iterator[ImageFile]:
    with source.open() as stream, tifffile.TiffFile(stream) as tiff:
        series, full, ome = _choose_image(tiff, wanted)
        page = series.keyframe
        require_within_limits((page.imagelength, page.imagewidth, page.samplesperpixel))
        _require_all_pages(tiff, series)
        file = _describe(source, tiff, series, ome)
        with suppress(ValueError, TypeError, ArithmeticError):  # a damaged size should not cost it
            file = replace(file, transform=_pixel_size(tiff, page, full.keyframe, ome))
        is_map = any(code in page.tags for code in _MAP_TAGS) or bool(source.sidecars())
        if is_map and prod(file.shape) == page.size and page.offset == tiff.pages.first.offset:
            _require_numeric_no_data(page)
            with geo.open_image(source, driver="GTiff") as own:
                own = replace(own, transform=file.transform, valid=_inner_mask(tiff, page))
                own = replace(own, scale=own.scale or file.scale, description=file.description)
                yield (
                    own if own.georeference else turn_upright(own, page.tags.valueof(_ORIENTATION))
                )
        elif _needs_converting(page):
            with pictures.open_image(source) as own:
                yield replace(own, transform=file.transform)
        elif is_map:
            yield geo.add_declarations(file, source, "TIFF")
        else:
            yield file if "Z" in file.axes else turn_upright(file, page.tags.valueof(_ORIENTATION))


def _choose_image(tiff: Any, wanted: Series) -> tuple[Any, Any, Any]:
    """Return the series to read, the same at its full size, and the XML that describes it."""
    if tiff.is_ome and (images := ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")):
        number = choose_series([series.name for series in tiff.series], wanted)
        series = tiff.series[number]
        return series, series, images[number] if len(images) == len(tiff.series) else images[0]
    levels = tiff.series[0].levels
    if tiff.pages.first.is_reduced:  # a thumbnail of a later one, or of one in a SubIFD
        every = [level for series in tiff.series for level in series.levels]
        levels = [max(every, key=lambda each: each.keyframe.imagelength * each.keyframe.imagewidth)]
    sizes = [f"{each.keyframe.imagewidth}x{each.keyframe.imagelength}" for each in levels]
    return levels[choose_series(sizes, wanted, first_will_do=True)], levels[0], None


def _require_all_pages(tiff: Any, series: Any) -> None:
    """Refuse a truncated stack, of which tifffile would give the pages that are left."""
    found = series.size // series.keyframe.size
    is_short = found < (tiff.imagej_metadata or {}).get("images", 1) and len(tiff.series) == 1
    if series.kind in ("generic", "uniform") and found > 1 and tiff.pages.next_page_offset:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        is_short |= any(tiff.filehandle.read(tiff.tiff.offsetsize))
    if is_short:
        raise AhnsegError(f"is truncated after {found} page(s); copy or export it again")


def _describe(source: Source, tiff: Any, series: Any, ome: Any) -> ImageFile:
    page, shape, pages = series.keyframe, series.shape, series.pages
    axes = "".join(axis if axis in "TZYXCS" else UNNAMED for axis in series.axes)
    alike = [each for each in tiff.series if (each.shape, each.dtype) == (shape, series.dtype)]
    if series.size == page.size and alike[1:] and ome is None:  # a loop wrote a page at a time
        shape, axes, pages = (len(alike), *shape), UNNAMED + axes, [s.keyframe for s in alike]
    elif series.kind == "shaped" and set(axes[:-2]) == {UNNAMED}:
        axes = UNNAMED * len(axes)  # tifffile calls the last two axes of any array Y and X
    outer = max(n for n in range(len(shape) - 1) if prod(shape[n:]) == page.size)
    dtype = np.dtype(np.uint8) if series.dtype == np.bool_ else series.dtype
    read_page = partial(_read_page, pages, shape[:outer], shape[outer:])
    file = plane_file(shape, axes, dtype, outer, read_page, **_tags(tiff, page, axes, shape, ome))
    if series.dataoffset and shape == series.shape and page.parent is tiff:
        # This needs no page's header, which ImageJ leaves out of a large stack.
        values = map_array(source, shape, dtype.newbyteorder(tiff.byteorder), series.dataoffset)
        file = replace(file, read=values.__getitem__, block=(1,) * len(shape), is_windowed=True)
    elif shape[outer:] == page.shape and page.imagedepth == 1:
        sides = {"Y": page.tilelength or page.rowsperstrip, "X": page.tilewidth or page.imagewidth}
        block = (*[1] * outer, *(sides.get(axis, page.samplesperpixel) for axis in page.axes))
        file = replace(file, block=block, is_windowed=True)
    if page.extrasamples[-1:] == (_PREMULTIPLIED,) and page.samplesperpixel in (2, 4):
        values = _divide_by_alpha(file.read_all(), axes.index("S"), 2**page.bitspersample - 1)
        file = replace(file, read=values.__getitem__, kind="picture")
    return file


def _read_page(pages: Any, outer: Shape, inner: Shape, index: Shape, box: Box) -> np.ndarray:
    """Read a box of one page, and decode only the tiles or strips that it touches."""
    if (page := pages[int(np.ravel_multi_index(index, outer)) if outer else 0]) is None:
        raise AhnsegError("some of its slices or channels are missing; save it as one file")
    key, is_whole = page.keyframe, box == tuple(slice(0, side) for side in inner)
    if is_whole or inner != key.shape or key.imagedepth > 1:
        return np.asarray(page.asarray(maxworkers=1, buffersize=1 << 24).reshape(inner)[box])
    rows, columns = box[key.axes.index("Y")], box[key.axes.index("X")]
    height, width = key.tilelength or key.rowsperstrip, key.tilewidth or key.imagewidth
    down = range(rows.start // height, ceil(rows.stop / height))
    across = range(columns.start // width, ceil(columns.stop / width))
    separate, _, _, _, together = key.shaped
    counts = separate, ceil(key.imagelength / height), ceil(key.imagewidth / width)
    values = np.zeros((separate, len(down) * height, len(across) * width, together), key.dtype)
    for plane, row, column in product(range(separate), down, across):
        number = int(np.ravel_multi_index((plane, row, column), counts))
        if size := page.databytecounts[number]:
            page.parent.filehandle.seek(page.dataoffsets[number])
            data, tables = page.parent.filehandle.read(size), page.jpegtables
            (tile,) = key.decode(data, number, jpegtables=tables, jpegheader=key.jpegheader)[0]
            top, left = (row - down[0]) * height, (column - across[0]) * width
            values[plane, top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    values = values[:, rows.start % height :, columns.start % width :]
    values = values[:, : rows.stop - rows.start, : columns.stop - columns.start]
    if "S" not in key.axes:
        return values[0, ..., 0]
    return values[box[0], ..., 0] if separate > 1 else values[0, ..., box[2]]


def _tags(tiff: Any, page: Any, axes: str, shape: Shape, ome: Any) -> dict[str, Any]:
    bits, extra, imagej = page.bitspersample, page.extrasamples, tiff.imagej_metadata or {}
    channels = shape[axes.index("C")] if "C" in axes else 1
    is_untagged_alpha = not extra and page.samplesperpixel in (2, 4)
    # A microscope's colour table is only for display, unless it colours one channel of bytes.
    has_palette = page.photometric == _PALETTE and channels == 1
    has_palette = has_palette and (bits <= 8 or not (imagej or tiff.is_ome))
    is_whole = page.dtype is not None and page.dtype.kind in "bu" and isinstance(bits, int)
    names, description = [], page.description
    if ome is not None:
        names = [each.get("Name", "") for each in ome.iterfind("{*}Pixels/{*}Channel")]
        description = ome.findtext("{*}Description")
    elif imagej:
        description = imagej.get("Info")
        names = list(np.ravel(imagej.get("Labels", []))) if channels > 1 else []
    names = [str(name).partition("\n")[0].strip() for name in names]
    if not (len(names) == channels * page.samplesperpixel and any(names)):
        is_rgb = page.photometric in (_RGB, _YCBCR)
        names = [*COLOURS, *[""] * (page.samplesperpixel - 3)] if is_rgb else []
    is_linear = imagej.get("cf") == 0  # of ImageJ's calibration functions
    curve = "has a curve that calibrates its values, which is not applied"
    return {
        "names": tuple(names),
        "top": 2**bits - 1 if is_whole and bits not in (8, 16, 32, 64) else None,
        "palette": _palette(page.colormap) if has_palette else None,
        "has_alpha": is_untagged_alpha or extra[-1:] in ((_PREMULTIPLIED,), (_ALPHA,)),
        "white_is_zero": page.photometric == _WHITE_IS_ZERO,
        "is_jpeg": page.compression in (_OLD_JPEG, _JPEG),
        "scale": ((imagej.get("c1", 1), imagej.get("c0", 0)),) if is_linear else (),
        "notes": (curve,) if imagej.get("cf") else (),
        "description": description,
        "header": OME if tiff.is_ome else None,
        "has_pages": True,
    }


def _pixel_size(tiff: Any, page: Any, full: Any, ome: Any) -> Transform:
    if ome is not None:
        said = ome.find("{*}Pixels").attrib
        units = {axis: said.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}
        return Transform.of_steps({axis: said.get(f"PhysicalSize{axis}") for axis in "ZYX"}, units)
    if tiff.is_svs and (microns := re.search(r"\|MPP = ([\d.]+)", full.description)):
        step = float(microns[1]) * full.imagewidth / page.imagewidth
        return Transform.of_steps({"Y": step, "X": step}, "µm")
    if tiff.is_lsm:
        return Transform.of_steps(
            {a: 1e6 * tiff.lsm_metadata[f"VoxelSize{a}"] for a in "ZYX"}, "µm"
        )
    said = tiff.imagej_metadata or {}
    dots = {axis: page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"}
    steps = {axis: top and bottom / top for axis, (top, bottom) in dots.items()}
    unit = (
        parse_unit(said["unit"]) if "unit" in said else _RESOLUTION_UNITS.get(page.resolutionunit)
    )
    dpi = steps["X"] and 1 / convert_length(steps["X"], unit, "inch")
    if any(abs(dpi / usual - 1) < 0.001 for usual in _DEFAULT_DPI):
        steps, unit = dict.fromkeys("YX", 1.0) if "spacing" in said else {}, None
    if not (unit or "spacing" in said):
        return Transform()
    # ImageJ leaves out a spacing of 1.
    steps["Z"] = said.get("spacing", "unit" in said)
    return Transform.of_steps(steps, {a: said.get(f"{a.lower()}unit", unit) for a in steps})


def _needs_converting(page: Any) -> bool:
    if page.photometric == _CMYK and page.samplesperpixel > 4:
        raise AhnsegError("is CMYK with alpha or further inks; save it as RGB")
    decodes_to_rgb = (page.photometric, page.compression, page.planarconfig) == (_YCBCR, _JPEG, 1)
    return page.photometric > _PALETTE and not decodes_to_rgb


def _inner_mask(tiff: Any, page: Any) -> np.ndarray | None:
    """Read GDAL's validity mask, if it is a page of the file."""
    for other in islice(tiff.pages, 1, _MOST_PAGES_SEARCHED):
        if other.keyframe.is_mask and other.shape == (page.imagelength, page.imagewidth):
            return np.asarray(other.asarray(maxworkers=1) > 0)
    return None


def read_validity_mask(source: Source, image: ImageFile) -> np.ndarray:
    """Read the .msk file that GDAL keeps beside an image of any format."""
    with error_context(source), source.open() as stream:
        with suppress(ValueError), tifffile.TiffFile(stream) as tiff:
            page = tiff.pages.first
            valid = page.asarray(maxworkers=1).reshape(page.shaped).any(axis=(0, 1, 4))
            if np.shape(valid) == image.plane_shape:
                return np.asarray(valid)
        raise AhnsegError("is not a TIFF of its image's size; make the mask again, or remove it")


def _require_numeric_no_data(page: Any) -> None:
    """Refuse a no-data tag that is no number, which GDAL would take for 0."""
    text = str(page.tags.valueof(_NO_DATA, "")).strip()
    try:
        float(text.replace(",", ".") or 0)
    except ValueError:
        raise AhnsegError(
            f"its no-data value, {text!r}, is not a number; set it again with gdal_edit -a_nodata"
        ) from None


def _divide_by_alpha(values: np.ndarray, axis: int, opaque: int) -> np.ndarray:
    """Undo premultiplication, a row at a time."""
    values, is_float = np.array(values), values.dtype.kind == "f"
    for row in np.moveaxis(values, axis, -1):
        colour, alpha = row[..., :-1], row[..., -1:] / (1 if is_float else opaque)
        straight = colour / np.where(alpha > 0, alpha, 1)
        colour[:] = straight if is_float else np.minimum(np.rint(straight), opaque)
    return values


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Convert a colour map to bytes. Its entries should have 16 bits, but some programs write 8."""
    return np.asarray(colormap.T >> 8 * int(colormap.max() > 255), np.uint8)
