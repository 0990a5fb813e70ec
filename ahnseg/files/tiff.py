"""TIFFs of any depth and layout, through tifffile."""

from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.files.geotiff import ORIENTATION, map_place, no_data_value
from ahnseg.files.raster import Raster, require_few_pixels
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.limits import require_memory

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG, _JPEG, _MOST_PAGES_COUNTED = 6, 7, 1000


def read_tiff(stream: BinaryIO) -> Raster | None:
    """None if its colours need converting, as CMYK's do, which Pillow is better at."""
    import tifffile

    with tifffile.TiffFile(stream) as tiff:
        page: Any = tiff.pages.first
        require_few_pixels(page.imagewidth, page.imagelength)
        decodes_to_rgb = (page.photometric, page.compression) == (
            _YCBCR,
            _JPEG,
        ) and page.planarconfig == 1
        if page.photometric == _CMYK and page.samplesperpixel > 4:
            raise AhnsegError("is CMYK with alpha or further inks; save it as RGB")
        if page.photometric > _PALETTE and not decodes_to_rgb:
            return None
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise AhnsegError(
                f"has {max(page.samplesperpixel, page.imagedepth)} bands; save the one or three "
                "that matter, as grey or as RGB"
            )
        require_memory(2 * page.nbytes, "reading it", "scale it down")
        values, bits, extra = _values(page), page.bitspersample, page.extrasamples[-1:]
        if extra == (_PREMULTIPLIED,) and values.shape[2] in (2, 4):
            _divide_by_alpha(values, 1 if values.dtype.kind == "f" else 2**bits - 1)
        raster = Raster(
            values.astype(np.uint8) if values.dtype == np.bool_ else values,
            top=2**bits - 1 if values.dtype.kind in "bu" and bits not in (8, 16, 32, 64) else None,
            palette=_palette(page.colormap) if page.photometric == _PALETTE else None,
            has_alpha=values.shape[2] in (2, 4) and extra in ((), (_PREMULTIPLIED,), (_ALPHA,)),
            white_is_zero=page.photometric == _WHITE_IS_ZERO,
            is_jpeg=page.compression in (_OLD_JPEG, _JPEG),
        )
        return _with_declarations(raster, tiff).upright(page.tags.valueof(ORIENTATION))


def with_declarations(upright: Raster, stream: BinaryIO) -> Raster:
    """Add what the tags say to a raster that Pillow has decoded."""
    import tifffile

    stream.seek(0)
    with tifffile.TiffFile(stream) as tiff:
        turned = _with_declarations(upright, tiff).upright(
            tiff.pages.first.tags.valueof(ORIENTATION)
        )
    return replace(turned, values=upright.values)


def tiff_shape(stream: BinaryIO) -> tuple[int, int]:
    import tifffile

    with tifffile.TiffFile(stream) as tiff:
        return tiff.pages.first.imagelength, tiff.pages.first.imagewidth


def _with_declarations(raster: Raster, tiff: Any) -> Raster:
    first = tiff.pages.first
    # Thumbnails and pyramid levels are smaller, or are marked as reduced.
    alike = [
        page
        for page in islice(tiff.pages, _MOST_PAGES_COUNTED)
        if (page.imagelength, page.imagewidth) == (first.imagelength, first.imagewidth)
        and not page.is_reduced
    ]
    masks = [page for page in alike[1:] if page.is_mask]
    return replace(
        raster,
        pages=max(len(alike) - len(masks), (tiff.imagej_metadata or {}).get("images", 1)),
        no_data=no_data_value(first),
        valid=_values(masks[0])[..., 0] > 0 if masks else None,
        place=map_place(first),
        description=first.description,
    )


def _values(page: Any) -> np.ndarray:
    planes = page.asarray(maxworkers=1, buffersize=1 << 24).reshape(page.shaped)[:, 0]
    return np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)


def _divide_by_alpha(values: np.ndarray, opaque: int) -> None:
    """Undo premultiplication, in place."""
    for rows in row_blocks(values):
        colour, alpha = values[rows, :, :-1], values[rows, :, -1:] / opaque
        straight = colour / np.where(alpha > 0, alpha, 1)
        colour[:] = straight if opaque == 1 else np.minimum(np.rint(straight), opaque)


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Its entries should have 16 bits, but some programs write 8."""
    return np.asarray(colormap.T >> 8 * int(colormap.max() > 255), np.uint8)
