"""Pixels in which nothing was measured, such as those outside a survey's area."""

import numpy as np

from ahnseg.files.geotiff import equals_no_data
from ahnseg.files.raster import Raster
from ahnseg.runtime.blocks import row_blocks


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
