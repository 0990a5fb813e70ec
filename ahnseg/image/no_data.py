"""Find the pixels that have no data, by an alpha band or by a no-data value, and fill them."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.image.bands import BandChoice
from ahnseg.image.normalize import ContrastLimits, choose_limits
from ahnseg.image.preprocessing import BandPreprocessing, Preprocessing
from ahnseg.io.lazy import Box, Values, boxes, large_zeros, row_blocks, select_bands
from ahnseg.io.raster import Raster, equals_no_data, mark_no_data

_OPAQUE = 250
# A smaller opaque share of an array is a cut-out only if the rest has been blanked.
_LEAST_OPAQUE_SHARE = 0.2
_PIXELS_COMPARED = 10_000
_SAMPLED_PIXELS, _SAMPLED_VALUES, _FEWEST = 40_000, 2_000_000, 30
# Programs write the largest float for a missing value.
_HUGE = 1e30


def alpha_band(
    raster: Raster,
    choice: BandChoice,
    preprocessing: Preprocessing | None,
    is_chosen: bool,
    notes: list[str],
) -> tuple[np.ndarray | None, str | None]:
    """Return the last band as bytes if it is alpha, and "alpha" or "data" if its values decided."""
    count = raster.values.shape[2]
    if count == 1 or is_chosen or choice.last_band == "data":
        return None, None
    if choice.last_band == "alpha" and (raster.has_alpha or count in (2, 4)):
        return _last_band_as_bytes(raster), None
    if not raster.has_alpha or (
        isinstance(preprocessing, BandPreprocessing) and count == preprocessing.among
    ):
        return None, None
    band = _last_band_as_bytes(raster)
    last_band = _what_last_band_is(raster, band)
    if last_band == "data":
        notes.append(
            "its last band looks like data, such as infrared, and not like transparency; if it is "
            f"transparency, pass {param('last_band', 'alpha')}"
        )
        return None, last_band
    if last_band and raster.kind != "picture":
        notes.append(
            "its last band is read as transparency; if it is data, pass "
            + param("last_band", "data")
        )
    return band, last_band


def _last_band_as_bytes(raster: Raster) -> np.ndarray:
    """Scale the last band to (height, width, 1) bytes, from 0 for transparent to 255 for opaque."""
    band = np.asarray(select_bands(raster.values, [raster.values.shape[2] - 1]))
    if band.dtype == np.uint8:
        return band
    if band.dtype.kind == "f":
        band = np.nan_to_num(band, posinf=0, neginf=0)
    return choose_limits(ContrastLimits(0, float(band.max()), band.dtype.kind == "f")).to_bytes(
        band
    )


def _what_last_band_is(raster: Raster, band: np.ndarray) -> str | None:
    """Decide whether a band is "alpha" or "data". Return None if it is the same everywhere."""
    if band.min() == band.max():
        return None
    opaque, partly = np.count_nonzero(band >= _OPAQUE), np.count_nonzero(band) / band.size
    opaque_share = opaque / band.size
    if raster.kind == "picture":  # whose formats have no place for a fourth band of data
        return "data" if partly - opaque_share > 0.5 else "alpha"
    # GDAL tags any fourth band as alpha, but real transparency is all or nothing at most pixels.
    if opaque_share < partly / 2:
        return "data"
    if raster.kind == "array" and opaque_share < _LEAST_OPAQUE_SHARE:
        return "alpha" if _is_blank_where_clear(raster, band) else "data"
    return "alpha"


def _is_blank_where_clear(raster: Raster, band: np.ndarray) -> bool:
    step = max(int((band.size / _PIXELS_COMPARED) ** 0.5), 1)
    first = np.asarray(select_bands(raster.values, [0]))
    return len(np.unique(first[::step, ::step][band[::step, ::step] == 0])) <= 1


def composite_over_white(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    result = np.empty(colour.shape, np.uint8)
    for rows in row_blocks(colour):
        result[rows] = 255 - ((255 - colour[rows]).astype(np.uint16) * alpha[rows] + 127) // 255
    return result


@dataclass(frozen=True)
class Scan:
    """What one pass over an image found: its valid pixels, a sample, its extremes and empty bands.

    Attributes:
        valid: Booleans on the grid, unless every pixel has data.
        pairs: (pixels, 2, bands) values, of pixels that have data and of a neighbour of each.
        extremes: The least and the greatest value.
        dead: For each band, whether it has no data at all. Such a band costs no pixel.
    """

    valid: np.ndarray | None
    pairs: np.ndarray
    extremes: tuple[float, float]
    dead: np.ndarray


def scan(values: Values, no_data: float | None, valid: np.ndarray | None) -> Scan:
    """Find an image's missing pixels, and sample the rest. NaN and infinity count as missing."""
    found = _scan(values, no_data, valid, np.zeros(values.shape[-1], np.bool_))
    if len(found.pairs):
        return found
    dead = np.ones(values.shape[-1], np.bool_)
    for box in boxes(values):
        dead &= _mark(values[box], no_data).reshape(-1, len(dead)).all(axis=0)
    if dead.all() and no_data is None and valid is None:
        raise AhnsegError("every pixel is NaN or infinite; export it again")
    return _scan(values, no_data, valid, dead) if 0 < dead.sum() < len(dead) else found


def _scan(
    values: Values, no_data: float | None, given: np.ndarray | None, dead: np.ndarray, step: int = 0
) -> Scan:
    """Go through the values once, and sample every `step`-th row and column."""
    grid, bands = values.shape[:-1], values.shape[-1]
    valid, is_all_valid = large_zeros(grid, np.bool_), True
    most = min(_SAMPLED_PIXELS, _SAMPLED_VALUES // bands)
    step, pairs, extremes = step or ceil((prod(grid) / most) ** 0.5), [], []
    for box in boxes(values):
        own, valid[box] = values[box], True if given is None else given[box]
        if dead.any():
            own = np.where(dead, own.dtype.type(0), own)
        if no_data is not None or own.dtype.kind == "f":
            valid[box] &= ~_missing(own[..., ~dead] if dead.any() else own, no_data)
        if valid[box].any():
            real = own if valid[box].all() else own[valid[box]]
            extremes += [real.min(), real.max()]
            pairs.append(_pairs(own, valid[box], box, step))
        is_all_valid &= bool(valid[box].all())
    every = np.concatenate([np.zeros((0, 2, bands), values.dtype), *pairs])
    if extremes and len(every) < most / _FEWEST and step > 1:  # its data lie in a small part of it
        return _scan(values, no_data, given, dead, step // 2)
    limits = float(min(extremes, default=0)), float(max(extremes, default=0))
    return Scan(None if is_all_valid else valid, every, limits, dead)


def _pairs(values: np.ndarray, valid: np.ndarray, box: Box, step: int) -> np.ndarray:
    """Sample pairs of neighbours, on a lattice that does not depend on the boxes."""
    if len(box) == 3:  # each slice's lattice is shifted, or all would meet the same things
        numbers = range(box[0].start, box[0].stop)
        shifted = [
            (slice(box[1].start + 3 * n, None), slice(box[2].start + 7 * n, None)) for n in numbers
        ]
        return np.concatenate(
            [_pairs(*each, step) for each in zip(values, valid, shifted, strict=True)]
        )
    top, left = (-side.start % step for side in box)
    rows, columns = np.nonzero(valid[top::step, left::step])
    rows, columns = top + step * rows, left + step * columns
    beside = np.minimum(columns + np.where(columns % 2, -1, 1), valid.shape[1] - 1)
    beside = np.where(valid[rows, beside], beside, columns)
    return np.stack([values[rows, columns], values[rows, beside]], axis=1)


def _mark(values: np.ndarray, no_data: float | None) -> np.ndarray:
    marked = equals_no_data(values, no_data)
    return marked | _is_unreal(values) if values.dtype.kind == "f" else marked


def _is_unreal(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) < min(_HUGE, float(np.finfo(values.dtype).max)))


def _missing(values: np.ndarray, no_data: float | None) -> np.ndarray:
    return np.asarray((mark_no_data(values, no_data) | _mark(values, None)).any(axis=-1))


def fill_missing(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fill missing pixels with a middling value, which neither widens the range nor stands out."""
    step = max(int((missing.size / 1e5) ** 0.5), 1)
    real = values[::step, ::step][~missing[::step, ::step]]
    if not len(real):
        real = values[~missing]
    middle = np.sort(real, axis=0)[len(real) // 2] if len(real) else 0
    values = values.copy()
    np.copyto(values, middle, where=missing[..., None])
    return values
