"""Read TIFFs of any bit depth and layout: GeoTIFFs with rasterio, and others with tifffile.

`tiff`, `series` and `page` are tifffile's.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from math import prod
from typing import Any, BinaryIO

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.io.axes import (
    BAND_AXES,
    ReadOptions,
    arrange_axes,
    is_stack,
    length,
    name_axes,
    with_pixel_size,
)
from ahnseg.io.geo import add_georeference, page_values, read_map
from ahnseg.io.lazy import LAZY_FROM_BYTES, Values, from_mapped_file, map_file, row_blocks
from ahnseg.io.raster import COLOURS, Raster, has_bands_first, require_within_limits
from ahnseg.io.source import Source
from ahnseg.io.tiff_stacks import ome_pixels, require_all_pages, stated_description, tiff_file
from ahnseg.io.volume_types import UNNAMED, StackFile
from ahnseg.runtime.limits import MOST_BANDS, require_memory

MOST_PAGES_COUNTED = 1000
_RGB, _YCBCR = 2, 6
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _PALETTE, _CMYK = 0, 3, 5
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG, _JPEG = 6, 7
_ORIENTATION, _NO_DATA = 274, 42113
# Pixel size, tie points, a matrix, a camera model, and GDAL's metadata and no-data value.
_MAP_TAGS = (33550, 33922, 34264, 50844, 42112, _NO_DATA)


def full_image(tiff: Any) -> Any:
    """Choose the first series, unless that is a thumbnail of a later one, or of one in a SubIFD."""
    if not tiff.pages.first.is_reduced:
        return tiff.series[0].levels[0]
    every = [level for series in tiff.series for level in series.levels]
    return max(every, key=lambda each: each.keyframe.imagelength * each.keyframe.imagewidth)


def band_pages(series: Any, may_guess: bool) -> tuple[list[int], str | None]:
    """List the pages that hold the first slice's bands, and say how the file is `paged`."""
    page, count = series.keyframe, series.size // series.keyframe.size
    if count == 1 or is_saved_with_bands_last(series):
        return [0], None
    outer = dict(zip(series.axes, series.shape[: -len(page.shape)], strict=False))
    if outer.get("C", 1) > 1:
        step = prod(series.shape[series.axes.index("C") + 1 : -len(page.shape)])
        return list(range(0, step * outer["C"], step)), "channels"
    is_one_unnamed_axis = set(outer) <= set("IQ") and count in series.shape[: -len(page.shape)]
    if may_guess and is_one_unnamed_axis and len(page.shape) == 2 and count <= MOST_BANDS:
        return list(range(count)), "guessed"
    return [0], None


def is_saved_with_bands_last(series: Any) -> bool:
    """Tell whether tifffile wrote a (height, width, bands) array, with a page for each row."""
    shape = series.shape
    if series.kind != "shaped" or len(shape) != 3 or series.keyframe.shape != shape[1:]:
        return False
    is_likely = shape[2] < min(shape[:2]) and not has_bands_first(shape)
    return series.axes[:2] == "YX" or (series.axes == "QYX" and is_likely)


def page_count(tiff: Any, series: Any) -> int:
    first = series.keyframe
    # Thumbnails and pyramid levels are smaller, or are marked as reduced.
    alike = [
        page
        for page in islice(tiff.pages, MOST_PAGES_COUNTED)
        if page.shape == first.shape and not (page.keyframe.is_reduced or page.keyframe.is_mask)
    ]
    return max(len(alike), series.size // first.size * first.imagedepth)


def declared_names(tiff: Any, page: Any, count: int) -> tuple[str, ...]:
    names: list[Any] = []
    if tiff.is_ome:
        pixels = ome_pixels(tiff)
        channels = [] if pixels is None else pixels.findall("{*}Channel")
        names = [channel.get("Name", "") for channel in channels]
    elif tiff.is_imagej and tiff.imagej_metadata.get("images") == count > 1:
        names = list(np.ravel(tiff.imagej_metadata.get("Labels", [])))
    if len(names) == count and any(names):
        return tuple(str(name).partition("\n")[0].strip() for name in names)
    return (*COLOURS, *[""] * (count - 3)) if page.photometric in (_RGB, _YCBCR) else ()


def read_tiff(source: Source, stream: BinaryIO, how: ReadOptions) -> Raster | None:
    """Read a TIFF, or return None if Pillow should convert its colours, as for CMYK."""
    import tifffile

    with tifffile.TiffFile(stream) as tiff:
        series = full_image(tiff)
        page = series.keyframe
        require_within_limits((page.imagelength, page.imagewidth, page.samplesperpixel))
        if not how.first_page:
            require_all_pages(tiff, series)
        file = _describe(tiff, series)
        if how.wants_photo and page.samplesperpixel == 1:  # an image's colours are seldom pages
            how = replace(how, bands=(1,))
        if _is_arranged(source, file, page, how):
            return arrange_axes(file, how)
        if not (raster := _flat(source, tiff, series)):
            return None
        if raster.georeference:  # GDAL takes a map's pixels as they are stored
            return raster
        orientation, steps = page.tags.valueof(_ORIENTATION), file.steps
        if orientation in (5, 6, 7, 8):
            steps = {axis: steps[other] for axis, other in ("YX", "XY") if other in steps}
        return with_pixel_size(raster.upright(orientation), replace(file, steps=steps), how)


def _is_map(source: Source, page: Any) -> bool:
    return any(code in page.tags for code in _MAP_TAGS) or bool(source.sidecars())


def _is_arranged(source: Source, file: StackFile, page: Any, how: ReadOptions) -> bool:
    """Tell whether it is read as stacks are. Flat images have a shorter way."""
    if how.first_page or _needs_converting(page) or (how.image and not how.image.is_stack):
        return False
    if how.axes:
        return name_axes(file, how)[0] != file.axes or is_stack(file.axes, file.shape)
    if _is_map(source, page) and "Z" not in file.axes:
        return False
    if UNNAMED in file.axes and how.partner and len(how.partner or ()) == 2:
        return False
    return is_stack(name_axes(file, how)[0], file.shape)


def _describe(tiff: Any, series: Any) -> StackFile:
    page = series.keyframe
    bands = length(series.axes, series.shape, BAND_AXES)
    tags = _tags(tiff, page, bands, is_paged=bands > page.samplesperpixel)
    if tiff.is_ome and len(tiff.series) > 1:
        note = f"holds {len(tiff.series)} images, and only the first is used; save each on its own"
        tags = replace(tags, notes=(note,))
    return tiff_file(tiff, series, tags)


def _flat(source: Source, tiff: Any, series: Any) -> Raster | None:
    page, is_map = series.keyframe, _is_map(source, series.keyframe)
    planes, paged = band_pages(series, may_guess=not is_map)
    if is_map and not paged and page.offset == tiff.pages.first.offset:
        _require_numeric_no_data(page)
        raster = read_map(source, "TIFF")
    elif _needs_converting(page):
        return None
    else:
        raster = _decode(source, tiff, series, planes, paged)
        raster = add_georeference(raster, source, "TIFF") if is_map else raster
    pages = max(page_count(tiff, series) // len(planes), 1)
    pages = 1 if is_saved_with_bands_last(series) else pages
    return replace(raster, pages=pages, valid=_validity(source, tiff, page))


@contextmanager
def open_tiff(source: Source) -> Iterator[StackFile]:
    """Open a TIFF for its header alone."""
    import tifffile

    with source.open() as stream, tifffile.TiffFile(stream) as tiff:
        yield _describe(tiff, full_image(tiff))


def _needs_converting(page: Any) -> bool:
    if page.photometric == _CMYK and page.samplesperpixel > 4:
        raise AhnsegError("is CMYK with alpha or further inks; save it as RGB")
    decodes_to_rgb = (page.photometric, page.compression, page.planarconfig) == (_YCBCR, _JPEG, 1)
    return page.photometric > _PALETTE and not decodes_to_rgb


def _decode(source: Source, tiff: Any, series: Any, planes: list[int], paged: str | None) -> Raster:
    page = series.keyframe
    if is_saved_with_bands_last(series):
        require_within_limits(series.shape)
        return Raster(_whole_series(source, tiff, series, lambda array: array), "tiff")

    values = _values(source, tiff, series, planes)
    raster = _tags(tiff, page, values.shape[2], bool(paged))
    if page.extrasamples[-1:] == (_PREMULTIPLIED,) and values.shape[2] in (2, 4):
        values, raster = np.asarray(values), replace(raster, kind="picture")
        _divide_by_alpha(values, 1 if values.dtype.kind == "f" else 2**page.bitspersample - 1)
    values = values.astype(np.uint8) if values.dtype == np.bool_ else values
    return replace(raster, values=values, paged=paged)


def _tags(tiff: Any, page: Any, bands: int, is_paged: bool) -> Raster:
    """Read a TIFF's tags, as a Raster that has no values yet."""
    bits, extra = page.bitspersample, page.extrasamples
    is_untagged_alpha = not extra and page.samplesperpixel in (2, 4)
    is_alpha = is_untagged_alpha or extra[-1:] in ((_PREMULTIPLIED,), (_ALPHA,))
    # A microscope's colour table is only for display, unless it colours one channel of bytes.
    has_palette = page.photometric == _PALETTE and not is_paged
    has_palette = has_palette and (bits <= 8 or not (tiff.is_imagej or tiff.is_ome))
    is_whole = page.dtype is not None and page.dtype.kind in "bu" and isinstance(bits, int)
    return Raster(
        None,
        "tiff",
        names=declared_names(tiff, page, bands),
        top=2**bits - 1 if is_whole and bits not in (8, 16, 32, 64) else None,
        palette=_palette(page.colormap) if has_palette else None,
        has_alpha=is_alpha and not is_paged,
        white_is_zero=page.photometric == _WHITE_IS_ZERO,
        is_jpeg=page.compression in (_OLD_JPEG, _JPEG),
        description=stated_description(tiff, page),
    )


def _values(source: Source, tiff: Any, series: Any, planes: list[int]) -> Values:
    first = series.keyframe
    require_within_limits(
        (first.imagelength, first.imagewidth, len(planes) * first.samplesperpixel)
    )
    size = len(planes) * first.nbytes
    if len(series.pages) <= planes[-1]:  # ImageJ's pages after the first may have no header
        own = slice(0, planes[-1] + 1, planes[1])
        return _whole_series(
            source,
            tiff,
            series,
            lambda array: np.moveaxis(array.reshape(-1, *first.shape)[own], 0, -1),
        )

    pages = [series.pages[number] for number in planes]
    if any(page is None for page in pages):
        raise AhnsegError("its channels lie in other files, or are missing; save it as one file")
    is_photo = first.bitspersample <= 8 and len(pages) == 1 and first.samplesperpixel <= 4
    if size >= LAZY_FROM_BYTES and source.is_local and not is_photo and first.imagedepth == 1:
        return page_values(source, [page.offset for page in pages])
    require_memory(2 * size, "reading it", "scale it down")
    bands = [_page_values(page) for page in pages]
    return np.concatenate(bands, axis=2) if bands[1:] else bands[0]


def _whole_series(
    source: Source, tiff: Any, series: Any, view: Callable[[np.ndarray], np.ndarray]
) -> Values:
    """Read a series through a `view`.

    If that lies in the file in one piece, a large one stays there.
    """
    if series.nbytes < LAZY_FROM_BYTES or not (series.dataoffset and source.is_local):
        require_memory(2 * series.nbytes, "reading it", "save it as an OME-TIFF")
        return view(series.asarray(maxworkers=1))
    with source.open() as stream:
        pages = map_file(stream)
    dtype = series.dtype.newbyteorder(tiff.byteorder)
    return from_mapped_file(view(np.ndarray(series.shape, dtype, pages, series.dataoffset)))


def _page_values(page: Any) -> np.ndarray:
    layout = page.keyframe
    planes = page.asarray(maxworkers=1, buffersize=1 << 24).reshape(layout.shaped)[:, 0]
    return np.moveaxis(planes, 0, -1).reshape(layout.imagelength, layout.imagewidth, -1)


def _validity(source: Source, tiff: Any, page: Any) -> np.ndarray | None:
    """Read GDAL's validity mask: a page of the file, or else a TIFF beside it."""
    import tifffile

    size = page.imagelength, page.imagewidth
    for other in islice(tiff.pages, 1, MOST_PAGES_COUNTED):
        if other.keyframe.is_mask and other.shape[:2] == size:
            return np.asarray(_page_values(other)[..., 0] > 0)
    if not (beside := source.sidecar(".msk")):
        return None
    with error_context(beside), beside.open() as stream:
        if stream.read(4) in SIGNATURES:
            stream.seek(0)
            with tifffile.TiffFile(stream) as masks:
                first: Any = masks.pages.first
                if (first.imagelength, first.imagewidth) == size:
                    return np.asarray(_page_values(first).any(axis=2))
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


def _divide_by_alpha(values: np.ndarray, opaque: int) -> None:
    """Undo premultiplication, in place."""
    for rows in row_blocks(values):
        colour, alpha = values[rows, :, :-1], values[rows, :, -1:] / opaque
        straight = colour / np.where(alpha > 0, alpha, 1)
        colour[:] = straight if opaque == 1 else np.minimum(np.rint(straight), opaque)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Convert a colour map to bytes. Its entries should have 16 bits, but some programs write 8."""
    return np.asarray(colormap.T >> 8 * int(colormap.max() > 255), np.uint8)


def label_tiff(
    values: np.ndarray, colours: np.ndarray, no_data: int, description: str | None
) -> bytes:
    """Encode labels as a palette TIFF.

    `colours` has an RGB row for each number that the values' type can hold.
    """
    import tifffile

    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        values,
        byteorder="<",
        photometric="palette",
        colormap=colours.T.astype(np.uint16) * 257,
        tile=(256, 256),
        compression="zlib",
        maxworkers=1,
        metadata=None,
        description=description,
        software="ahnseg",
        extratags=[(_NO_DATA, "s", 0, str(no_data), True)],
    )
    return buffer.getvalue()
