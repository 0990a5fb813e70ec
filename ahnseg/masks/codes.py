"""One whole number for each of a mask's pixels, and the distinct ones among those."""

from collections import Counter
from math import prod
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, as_scores
from ahnseg.files.deferred import Values, boxes
from ahnseg.files.raster import Raster
from ahnseg.runtime.blocks import copied, release_pages, row_blocks, zeros_on

# More colours than this under transparency are leftovers, and count as one.
_MOST_HIDDEN = 8
_MOST_VALUES = 1_000_000
_MOST_PIXELS_WHOLE = 1 << 22
Distinct = tuple[np.ndarray, list[int], tuple[int, ...], tuple[bool, ...]]


def _codes_and_clear(bands: np.ndarray, has_alpha: bool) -> tuple[np.ndarray, bool]:
    """A number for each pixel, and whether its lowest bit says that the pixel is transparent."""
    last = None
    if bands.shape[2] in (2, 4):
        bands, last = bands[..., :-1], bands[..., -1]
    if bands.shape[2] > 3 or (last is not None and not has_alpha and np.ptp(last)):
        raise AhnsegError("the mask has a band for each class; merge them, with a value for each")
    codes = _codes(bands)
    if last is None or (clear := _transparent(codes, last, bands.shape[2] == 3)) is None:
        return codes, False
    codes = codes * (~clear if len(np.unique(codes[clear])) > _MOST_HIDDEN else 1)
    return 2 * codes.astype(np.int64) + clear, True


def distinct_in_parts(raster: Raster) -> Distinct:
    """As `distinct_codes`, a part at a time. With an alpha band, every code has the bit for it."""
    counts, in_stray, codes_of_parts = Counter[int](), Counter[int](), []
    slots, parts = zeros_on(raster.values.shape[:-1], np.uint8), _parts(raster.values)
    for part in parts:
        codes, has_clear = _codes_and_clear(copied(raster.values, part), raster.has_alpha)
        if raster.values.shape[-1] in (2, 4) and not has_clear:
            codes = 2 * codes.astype(np.int64)
        own_slots, *found = distinct_codes(codes)
        for code, count, is_stray in zip(*found, strict=True):
            counts[code] += count
            in_stray[code] += count * is_stray
        if len(counts) > _MOST_VALUES:
            raise AhnsegError(f"has over {_MOST_VALUES} values, unlike a mask; check the path")
        slots = _wide_enough(slots, len(counts))
        slots[part] = own_slots
        release_pages(slots)
        codes_of_parts.append(found[0])

    distinct = sorted(counts)
    ordered = np.array(distinct)
    for part, own_codes in zip(parts, codes_of_parts, strict=True):
        if len(own_codes) < len(distinct):
            slots[part] = np.searchsorted(ordered, own_codes).astype(slots.dtype)[slots[part]]
            release_pages(slots)
    stray = tuple(in_stray[code] == counts[code] for code in distinct)
    return slots, distinct, tuple(counts[code] for code in distinct), stray


def _parts(values: Values) -> list[tuple[Any, ...]]:
    """A flat mask's transparency is judged as a whole, so one with an alpha band is never cut."""
    if len(values.shape) == 4:
        return [(number,) for number in range(values.shape[0])]
    if values.shape[-1] in (2, 4) or prod(values.shape[:2]) <= _MOST_PIXELS_WHOLE:
        return [(slice(None),)]
    return list(boxes(values))


def _wide_enough(slots: np.ndarray, count: int) -> np.ndarray:
    if (dtype := np.min_scalar_type(count)) == slots.dtype:
        return slots
    wider = zeros_on(slots.shape, dtype)
    for rows in row_blocks(slots):
        wider[rows] = slots[rows]
        release_pages(wider)
    return wider


def _codes(bands: np.ndarray) -> np.ndarray:
    """One whole number for each pixel."""
    if bands.dtype.kind not in "biu":
        whole = bands.dtype.kind == "f" and (np.abs(bands) < 2**31).all() and not (bands % 1).any()
        if not whole:
            raise AhnsegError(
                "the mask holds fractions or NaN; round it to class numbers, or if these are "
                f"scores, pass them {as_scores()}"
            )
    if bands.shape[2] == 1:
        return bands[..., 0].astype(np.uint8 if bands.dtype in (np.uint8, np.bool_) else np.int64)
    if bands.dtype != np.uint8 and not 0 <= bands.min() <= bands.max() <= 255:
        # 8-bit colours that were widened repeat their byte, or leave the low one empty.
        high, low = np.divmod(bands.astype(np.int64), 256)
        if high.min() < 0 or high.max() > 255 or not ((low == high).all() or not low.any()):
            raise AhnsegError(
                "the mask's colours have over 8 bits; save it as grey, or as 8-bit RGB"
            )
        bands = high
    red, green, blue = np.moveaxis(bands.astype(np.int32), 2, 0)
    return np.asarray(red << 16 | green << 8 | blue)


def _transparent(codes: np.ndarray, alpha: np.ndarray, coloured: bool) -> np.ndarray | None:
    """None if nothing is. A soft brush's edge counts as painted where it is over half as strong."""
    one_colour = not np.ptp(codes)
    # An alpha that is zero under a whole painting is padding.
    if not np.ptp(alpha) and (alpha.max() or not one_colour):
        return None
    strengths, _, stray = distinct_codes(alpha.astype(np.int64))[1:]
    solid = [each for each, thin in zip(strengths, stray, strict=True) if each and not thin]
    grey = not coloured or codes.flat[0] % 0x010101 == 0
    if one_colour and (len(solid) > 1 or (grey and solid and solid[0] < 32)):
        raise AhnsegError("the mask's classes lie in its alpha band; save that band as a grey PNG")
    clear = np.asarray(alpha <= min(solid, default=alpha.max()) / 2)
    return clear if clear.any() else None


def distinct_codes(codes: np.ndarray) -> Distinct:
    """Each pixel's slot; and each slot's code, count, and whether it is stray."""
    flat = codes.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
    distinct, of_run = np.unique(flat[starts], return_inverse=True)
    lengths = np.diff(starts, append=flat.size)
    slots = of_run.astype(np.min_scalar_type(len(distinct))).repeat(lengths).reshape(codes.shape)
    counts, corner = np.bincount(of_run, lengths).astype(np.int64), slots[:-1, :-1]
    broken = (corner != slots[1:, :-1]) | (corner != slots[:-1, 1:]) | (corner != slots[1:, 1:])
    loose = np.concatenate([corner[broken], slots[-1], slots[:-1, -1]])
    stray = np.bincount(loose, minlength=len(counts)) > 0.95 * counts
    return slots, distinct.tolist(), tuple(counts.tolist()), tuple(stray.tolist())
