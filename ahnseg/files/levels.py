"""Which values of a photo with more than 8 bits are black and white."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.blocks import row_blocks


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


def span_of(values: np.ndarray) -> Levels:
    return Levels(float(values.min()), float(values.max()), values.dtype.kind == "f")


def levels_for(spans: Iterable[Levels]) -> Levels | None:
    """One scale for all these photos, or for the commoner kind: that of the bits in use.

    Values that suit no usual scale are stretched from their least to their greatest.
    """
    if not (every := list(spans)):
        return None
    floating = 2 * sum(span.floating for span in every) > len(every)
    low = min(span.black for span in every if span.floating == floating)
    high = max(span.white for span in every if span.floating == floating)
    odd = floating and (0 < high < 1 / 16 or 1.5 < high < 32 or high > 2**16)
    if (odd or low < -0.1 * high) and high > low:
        return Levels(low, high, floating)
    if floating and high <= 1.5:
        return Levels(0, 1, floating=True)
    bits = max(int(high).bit_length(), 8)
    return Levels(0, 2 ** (bits + bits % 2) - 1, floating)
