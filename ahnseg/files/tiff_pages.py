"""Which of a TIFF's pages are its image and its bands, and what those are called.

`tiff`, `series` and `page` are tifffile's.
"""

from itertools import islice
from math import prod
from typing import Any

import numpy as np

from ahnseg.files.raster import COLOURS, has_bands_first
from ahnseg.files.stacks.tiffs import ome_pixels
from ahnseg.runtime.limits import MOST_BANDS

MOST_PAGES_COUNTED = 1000
_RGB, _YCBCR = 2, 6


def full_image(tiff: Any) -> Any:
    """The first series, unless that is a thumbnail of a later one, or of one in a SubIFD."""
    if not tiff.pages.first.is_reduced:
        return tiff.series[0].levels[0]
    every = [level for series in tiff.series for level in series.levels]
    return max(every, key=lambda each: each.keyframe.imagelength * each.keyframe.imagewidth)


def band_pages(series: Any, may_guess: bool) -> tuple[list[int], str | None]:
    """The numbers within the series of the first slice's pages, and how it is `paged`."""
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
    """tifffile writes a (height, width, bands) array with a page for each row."""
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
