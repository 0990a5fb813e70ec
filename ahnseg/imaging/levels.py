"""Showing a deep grey or RGB image as an 8-bit photo, for a model that learned from photos."""

from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.blocks import row_blocks

# A value is an outlier if it lies this many times the others' range beyond them.
_FAR = 4
_OUTLYING_PERCENT = 0.1
# Values that all lie above this share of their greatest sit on an offset.
_OFFSET = 0.75


@dataclass(frozen=True)
class Levels:
    """From `black` up to `white`, for photos of whole numbers or else for `floating` ones."""

    black: float
    white: float
    floating: bool = False

    def to_bytes(self, values: np.ndarray) -> np.ndarray:
        # Whole numbers are cut into equal steps, which for 16 bits takes the high byte.
        span = self.white - self.black
        gain, lift = (255 / span, 0.5) if self.floating else (256 / (span + 1), 0)
        wide = "f4" if values.itemsize <= 2 else "f8"
        result = np.empty(values.shape, np.uint8)
        for rows in row_blocks(values):
            result[rows] = np.clip((values[rows].astype(wide) - self.black) * gain + lift, 0, 255)
        return result

    def clipped_share(self, values: np.ndarray) -> float:
        slack = 0.05 * (self.white - self.black)
        below = np.count_nonzero(values < self.black - slack)
        return float(below + np.count_nonzero(values > self.white + slack)) / values.size


def span_of(sample: np.ndarray, least: float, greatest: float) -> Levels:
    """From the `least` to the `greatest` of the values, unless those are outliers."""
    low, high = np.percentile(sample, [_OUTLYING_PERCENT, 100 - _OUTLYING_PERCENT])
    reach = _FAR * (high - low)
    if reach and not low - reach <= least <= greatest <= high + reach:
        near = sample[(sample >= low - reach) & (sample <= high + reach)]
        least, greatest = near.min(), near.max()
    return Levels(float(least), float(greatest), sample.dtype.kind == "f")


def levels_for(span: Levels) -> Levels:
    """Those of the bits in use. Values that suit no usual scale are stretched over their span."""
    low, high, floating = span.black, span.white, span.floating
    odd = floating and (0 < high < 1 / 16 or 1.5 < high < 32 or high > 2**16)
    on_offset = low > _OFFSET * high and high > 255
    if (odd or on_offset or low < -0.1 * high) and high > low:
        return span
    if floating and high <= 1.5:
        return Levels(0, 1, floating=True)
    bits = max(int(high).bit_length(), 8)
    return Levels(0, 2 ** (bits + bits % 2) - 1, floating)
