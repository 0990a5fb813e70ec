"""Photos in any common form, as the upright Image that their owner sees."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image

from ahnseg.errors import AhnsegError, about, require
from ahnseg.files.geotiff import equals_no_data
from ahnseg.files.images import raster_of, read_raster
from ahnseg.files.raster import Raster, require_few_pixels
from ahnseg.files.reading import Source, as_source
from ahnseg.grid import Grid
from ahnseg.imaging.image import Image, Levels, levels_for, span_of
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.messages import log

Photo = str | Path | Source | np.ndarray | PIL.Image.Image | Image


def read_photo(photo: Photo, levels: Levels | None = None, own_up_to: int = 0) -> np.ndarray:
    """A (height, width, 3) uint8 array from a file, a Pillow image or an array."""
    return open_photo(photo, levels, own_up_to).guide


def open_photo(photo: Photo, levels: Levels | None = None, own_up_to: int = 0) -> Image:
    """As `decode_photo`, and its notes are logged."""
    decoded = decode_photo(photo, levels, own_up_to)
    for note in decoded.notes:
        log.warning("%s: %s", decoded.name, note)
    return decoded


def name_of(given: object, otherwise: str) -> str:
    return str(given) if isinstance(given, str | Path | Source) else otherwise


def decode_photo(photo: Photo, levels: Levels | None = None, own_up_to: int = 0) -> Image:
    """A deep photo is scaled by `levels`, or else by its own bits in use.

    One whose own white is at most `own_up_to` is always scaled by its own.
    """
    if isinstance(photo, Image):
        return photo
    if isinstance(photo, np.ndarray):
        return _shown(_from_array(photo), levels, own_up_to)
    if isinstance(photo, PIL.Image.Image):
        return _shown(raster_of(photo), levels, own_up_to)
    require(
        isinstance(photo, str | os.PathLike | Source),
        "photo",
        type(photo),
        "a path, an image or an array",
    )
    with about(source := as_source(photo)):
        return replace(_shown(read_raster(source), levels, own_up_to), name=str(source))


def _from_array(array: np.ndarray) -> Raster:
    pixels = array[..., None] if array.ndim == 2 else array
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.size == 0:
        raise AhnsegError(
            f"the photo has shape {array.shape}; give (height, width) or (height, width, channels)"
        )
    require_few_pixels(pixels.shape[1], pixels.shape[0])
    kind, has_alpha = pixels.dtype.kind, pixels.shape[2] in (2, 4)
    if kind == "u" and pixels.itemsize <= 2:
        return Raster(pixels, has_alpha=has_alpha)
    # Anything else may be a normalised tensor, whose colours cannot be got back.
    top = 1 if kind in "fb" else 255
    if kind not in "biuf" or not (pixels.min() >= 0 and pixels.max() <= top):
        raise AhnsegError(
            f"its {pixels.dtype} pixels are not all within 0 to {top}; convert it to 8 or 16 bits"
        )
    return Raster(np.rint(pixels * np.float32(255 / top)).astype(np.uint8), has_alpha=has_alpha)


def _shown(raster: Raster, levels: Levels | None, own_up_to: int) -> Image:
    notes = []
    if raster.pages > 1:
        notes.append("has several pages, and only the first is used; save each on its own")
    missing = missing_pixels(raster)
    if missing is not None:
        raster = replace(raster, values=filled(raster.values, missing))
    colour, alpha = _colour_and_alpha(raster, notes)
    span = None
    if raster.top and raster.top < 256 and raster.palette is None:
        colour = np.rint(colour * (255 / raster.top)).astype(np.uint8)
    elif colour.dtype != np.uint8:
        colour = _finite(colour, notes)
        span = Levels(0, raster.top) if raster.top else span_of(colour)
        own = span if raster.top else levels_for([span])
        assert own
        if not levels or levels.floating != own.floating or 0 < own.white <= own_up_to:
            levels = own
        elif levels.clipped_share(colour) > 0.01:
            notes.append(
                f"its values run from {span.black:g} to {span.white:g}, but those of the training "
                f"photos from {levels.black:g} to {levels.white:g}, so it is scaled on its own"
            )
            levels = own
    if alpha is not None or raster.white_is_zero:  # only what is seen of these has a meaning
        colour = levels.to_bytes(colour) if levels and span else colour
        colour = 255 - colour if raster.white_is_zero else colour
        colour = colour if alpha is None else _over_white(colour, alpha)
    return replace(
        Image.of(colour, Grid(colour.shape[:2], place=raster.place)),
        valid=None if missing is None else ~missing,
        levels=levels if span else None,
        span=None if missing is not None and missing.all() else span,
        notes=tuple(notes),
    )


def _over_white(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    result = np.empty(colour.shape, np.uint8)
    for rows in row_blocks(colour):
        result[rows] = 255 - ((255 - colour[rows]).astype(np.uint16) * alpha[rows] + 127) // 255
    return result


def _colour_and_alpha(raster: Raster, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """One or three bands, and an 8-bit alpha if anything is transparent."""
    values, has_alpha = raster.values, raster.has_alpha
    if raster.palette is not None:
        values = np.dstack([raster.palette.take(values[..., 0], 0, mode="clip"), values[..., 1:]])
        has_alpha = True
    if values.shape[2] in (1, 3):
        clear = raster.clear_key and (values == raster.clear_key).all(axis=2, keepdims=True)
        return values, None if clear is None else np.where(clear, 0, 255).astype(np.uint8)
    colour, band = values[..., :-1], values[..., -1:]
    # A band that is zero everywhere is padding, not an invisible photo.
    if band.max() == 0 or not (own := levels_for([span_of(band)])):
        return colour, None
    alpha = band if band.dtype == np.uint8 else own.to_bytes(band)
    if alpha.min() == 255:
        return colour, None
    if not has_alpha or (np.ptp(alpha) and np.mean((alpha > 0) & (alpha < 250)) > 0.5):
        notes.append(
            "its last band looks like data, such as infrared, and not like transparency, so it is "
            "left out; to choose the bands, save those as RGB"
        )
        return colour, None
    return colour, alpha


def _finite(values: np.ndarray, notes: list[str]) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        raise AhnsegError(f"its pixels are {values.dtype}; convert it to 8 or 16 bits")
    if values.dtype.kind != "f" or -1e30 < float(values.min()) <= float(values.max()) < 1e30:
        return values
    real = np.abs(values) < np.float64(1e30)
    if not real.any():
        raise AhnsegError("every pixel is NaN or infinite; export it again")
    notes.append("some pixels are NaN or infinite, and are shown as its darkest")
    return np.where(real, values, values[real].min())


def missing_pixels(raster: Raster) -> np.ndarray | None:
    """(height, width) booleans, or None if the file declares no pixel to be missing."""
    # On a map, transparency marks the area that was not surveyed.
    by_alpha = raster.place is not None and raster.has_alpha and raster.values[..., -1].any()
    if raster.no_data is None and raster.valid is None and not by_alpha:
        return None
    missing = np.zeros(raster.values.shape[:2], np.bool_) if raster.valid is None else ~raster.valid
    bands = 3 if raster.values.shape[2] >= 3 else 1
    for rows in row_blocks(raster.values):
        if raster.no_data is not None:
            marked = equals_no_data(raster.values[rows, :, :bands], raster.no_data)
            # Pure red has two zeros, but a value like -9999 is real in no band.
            missing[rows] |= (
                marked.all(axis=2) if 0 <= raster.no_data <= 255 else marked.any(axis=2)
            )
        if by_alpha:
            missing[rows] |= raster.values[rows, :, -1] == 0
    return missing if missing.any() else None


def filled(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Missing pixels get a middling real value, which neither widens the range nor stands out.

    The values are changed in place if they may be.
    """
    step = max(int((missing.size / 1e5) ** 0.5), 1)
    real = values[::step, ::step][~missing[::step, ::step]]
    if not len(real):
        real = values[~missing]
    real = real[np.isfinite(real).all(axis=1)]
    middle = np.sort(real, axis=0)[len(real) // 2] if len(real) else 0
    values = values if values.flags.writeable else values.copy()
    np.copyto(values, middle, where=missing[..., None])
    return values
