"""An image: its values, what they mean, and the forms of it that several stages need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ahnseg.grid import Grid, Shape, Window
from ahnseg.imaging.filters import edge_responses, to_lab
from ahnseg.imaging.scaling import resize_photo, working_shape
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.lazy import cached_property

_REDUCED_PIXELS = 300_000
_USUAL_BANDS = {1: ("grey",), 3: ("red", "green", "blue")}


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


@dataclass(frozen=True, eq=False)
class Image:
    """Any number of bands, on a grid of two or three axes. Derived forms are computed on demand.

    Attributes:
        values: (*grid.shape, bands), at the depth that they were stored in.
        bands: A name for each.
        valid: Booleans on the grid, if nothing was measured at some pixels.
        levels: The values that are black and white, unless they are bytes.
        span: The range of the values, unless they are bytes.
        name: What messages call it.
        notes: What its reader left out or guessed.
    """

    values: np.ndarray
    grid: Grid
    bands: tuple[str, ...]
    valid: np.ndarray | None = None
    levels: Levels | None = None
    span: Levels | None = None
    name: str = "the photo"
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray, grid: Grid | None = None) -> "Image":
        """From an array whose last axis is the bands."""
        count = values.shape[-1]
        bands = _USUAL_BANDS.get(count) or tuple(f"band {n + 1}" for n in range(count))
        return cls(values, grid or Grid(values.shape[:-1]), bands)

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    def crop(self, window: Window) -> "Image":
        """Only the window's own values are read, so the rest may stay on disk."""
        values = np.ascontiguousarray(self.values[window.slices])
        valid = None if self.valid is None else self.valid[window.slices].copy()
        return replace(self, values=values, grid=self.grid.within(window), valid=valid)

    @cached_property
    def guide(self) -> np.ndarray:
        """(*shape, 3) bytes, which DINOv2 and the hierarchy read and people see.

        They show the first three bands, or if there are fewer, the first as grey.
        """
        shown = self.values[..., : 3 if len(self.bands) >= 3 else 1]
        if shown.dtype != np.uint8:
            levels = self.levels or levels_for([span_of(shown)])
            assert levels
            shown = levels.to_bytes(shown)
        return np.ascontiguousarray(np.broadcast_to(shown, (*self.shape, 3)))

    @cached_property
    def lab(self) -> np.ndarray:
        return to_lab(self.guide)

    @cached_property
    def edges(self) -> np.ndarray:
        return edge_responses(self.lab[..., 0])

    def guide_at(self, shape: Shape) -> "Image":
        """The guide of a flat image, resized, as an image of its own."""
        return Image.of(resize_photo(self.guide, shape), self.grid.resized(shape))

    def at_most(self, long_side: int) -> "Image":
        if max(self.shape) <= long_side:
            return self
        return self.guide_at(working_shape(self.shape, long_side))

    @cached_property
    def halved(self) -> "Image":
        return self.guide_at(working_shape(self.shape, max(self.shape) / 2))

    @property
    def reduced(self) -> "Image":
        """The image, or if it is large, a smaller copy for work whose result can be enlarged."""
        return self._shrunk or self

    @cached_property
    def _shrunk(self) -> "Image | None":
        shrink = (_REDUCED_PIXELS / prod(self.shape)) ** 0.5
        shape = working_shape(self.shape, shrink * max(self.shape))
        return self.guide_at(shape) if shrink < 1 else None

    @cached_property
    def mirrored(self) -> "Image":
        other = Image.of(np.ascontiguousarray(self.guide[..., ::-1, :]))
        vars(other)["lab"] = np.ascontiguousarray(self.lab[..., ::-1, :])
        return other
