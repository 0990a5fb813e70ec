"""Telling transparency from a last band of data, such as infrared or a stain, and applying it."""

import numpy as np

from ahnseg.errors import param
from ahnseg.files.deferred import only_bands
from ahnseg.files.raster import Raster
from ahnseg.imaging.bands import BandChoice
from ahnseg.imaging.intake import BandIntake, Intake
from ahnseg.imaging.levels import Levels, levels_for
from ahnseg.runtime.blocks import row_blocks

_OPAQUE = 250
# A smaller opaque share of an array is a cut-out only if the rest has been blanked.
_LEAST_OPAQUE_SHARE = 0.2
_PIXELS_COMPARED = 10_000


def alpha_band(
    raster: Raster, choice: BandChoice, intake: Intake | None, is_chosen: bool, notes: list[str]
) -> tuple[np.ndarray | None, str | None]:
    """The last band as bytes, if it is alpha; and what its values say that it is, if they must."""
    count = raster.values.shape[2]
    if count == 1 or is_chosen or choice.last_band == "data":
        return None, None
    if choice.last_band == "alpha" and (raster.has_alpha or count in (2, 4)):
        return _last_band_as_bytes(raster), None
    if not raster.has_alpha or (isinstance(intake, BandIntake) and count == intake.among):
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
    """(height, width, 1), from 0 for transparent to 255 for opaque."""
    band = np.asarray(only_bands(raster.values, [raster.values.shape[2] - 1]))
    if band.dtype == np.uint8:
        return band
    if band.dtype.kind == "f":
        band = np.nan_to_num(band, posinf=0, neginf=0)
    return levels_for(Levels(0, float(band.max()), band.dtype.kind == "f")).to_bytes(band)


def _what_last_band_is(raster: Raster, band: np.ndarray) -> str | None:
    """ "alpha" or "data", for a band that may be alpha. None if it is the same everywhere."""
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
    first = np.asarray(only_bands(raster.values, [0]))
    return len(np.unique(first[::step, ::step][band[::step, ::step] == 0])) <= 1


def over_white(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    result = np.empty(colour.shape, np.uint8)
    for rows in row_blocks(colour):
        result[rows] = 255 - ((255 - colour[rows]).astype(np.uint16) * alpha[rows] + 127) // 255
    return result
