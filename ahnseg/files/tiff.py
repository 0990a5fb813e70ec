"""TIFFs of any depth and layout, through tifffile."""

from typing import Any, BinaryIO

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.files.raster import Raster, require_few_pixels
from ahnseg.runtime.limits import require_memory

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE = range(4)
_PREMULTIPLIED, _ALPHA = 1, 2
_JPEGS, _ORIENTATION, _MOST_PAGES_COUNTED = (6, 7), 274, 1000


def read_tiff(stream: BinaryIO) -> Raster | None:
    """None if its colours need converting, as CMYK's do, which Pillow is better at."""
    import tifffile

    with tifffile.TiffFile(stream) as tiff:
        page: Any = tiff.pages.first
        require_few_pixels(page.imagewidth, page.imagelength)
        if page.photometric > _PALETTE:
            return None
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise AhnsegError(
                f"has {max(page.samplesperpixel, page.imagedepth)} bands; save the one or three "
                "that matter, as grey or as RGB"
            )
        require_memory(2 * page.nbytes, "reading it", "scale it down")
        planes = page.asarray(maxworkers=1).reshape(page.shaped)[:, 0]
        values = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        others: Any = zip(range(_MOST_PAGES_COUNTED), tiff.pages, strict=False)
        # Thumbnails and pyramid levels are smaller.
        pages = sum(other.shape[:2] == page.shape[:2] for _, other in others)
        bits, extra = page.bitspersample, page.extrasamples[-1:]
        if extra == (_PREMULTIPLIED,) and values.dtype == np.uint8:
            return None
        raster = Raster(
            values.astype(np.uint8) if values.dtype == np.bool_ else values,
            top=2**bits - 1 if values.dtype.kind in "bu" and bits not in (8, 16, 32, 64) else None,
            palette=_palette(page.colormap) if page.photometric == _PALETTE else None,
            has_alpha=values.shape[2] in (2, 4) and extra in ((), (_PREMULTIPLIED,), (_ALPHA,)),
            white_is_zero=page.photometric == _WHITE_IS_ZERO,
            is_jpeg=page.compression in _JPEGS,
            pages=max(pages, (tiff.imagej_metadata or {}).get("images", 1)),
        )
        return raster.upright(page.tags.valueof(_ORIENTATION))


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Its entries should have 16 bits, but some programs write 8."""
    return np.asarray(colormap.T >> 8 * int(colormap.max() > 255), np.uint8)
