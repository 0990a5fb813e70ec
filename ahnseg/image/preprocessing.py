"""The preprocessing that a model stores: which bands it reads, and how it scales them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.bands import Names, band_mismatch, describe_bands, find_by_name, find_model_bands
from ahnseg.image.normalize import ContrastLimits, Projection, Ranges, fit_projection
from ahnseg.io.raster import COLOURS
from ahnseg.runtime.threads import one_thread

SCALINGS = ("set", "image")
# In ranges: how far outside the training images' values others still count as like them.
_OUTSIDE = 0.25
# With a smaller share of such values, an image is refused.
ALMOST_NONE = 0.01
# Fractions and bytes that are so many times smaller than the training values are in other units.
_SMALLER = 8


@dataclass(frozen=True)
class PhotoPreprocessing:
    """The preprocessing of a model of 8-bit grey or RGB images.

    A 16-bit or float image is scaled by its own bits in use, or by older models' rules.

    Attributes:
        levels: The black and white of an older model's 16-bit or float training photos.
        own_levels_up_to: A photo whose own white is at most this is always scaled by its own.
        by_position: It is from before bands had names, and learned from a file's first page.
    """

    levels: ContrastLimits | None = None
    own_levels_up_to: int = 0
    by_position: bool = False
    is_volume: ClassVar[bool] = False
    orientation: ClassVar[str] = ""
    aspect: ClassVar[float] = 1.0
    raw_values: ClassVar[bool] = True

    def positions(self, names: Names, paged: str | None, notes: list[str]) -> list[int]:
        """Find the positions of the bands that the model reads."""
        advice = f"to choose others, pass {param('bands')}"
        if paged == "guessed" or (paged and self.by_position):
            notes.append(f"has several pages, and only the first is used; {advice}")
            return [0]
        if len(names) in (1, 3) and (self.by_position or not find_by_name(COLOURS, names)):
            return list(range(len(names)))
        positions = None if self.by_position and len(names) <= 4 else find_by_name(COLOURS, names)
        if not positions and (paged or len(names) > 4):
            raise band_mismatch(names, f"photos, which are grey or have {describe_bands(COLOURS)}")
        positions = positions or list(range(len(names) - 1))
        if len(positions) < len(names):
            used = ", ".join(names[position] for position in positions)
            notes.append(f"has {describe_bands(names)}, but the model reads only {used}; {advice}")
        return positions


@dataclass(frozen=True)
class BandPreprocessing:
    """The preprocessing of a model that projects certain bands on their principal components.

    Attributes:
        names: Of the bands, in order.
        numbers: Their positions among the `among` bands of the training images.
        is_spectral: A pixel's own values tell the most, as in an image of many bands, or in a map
            with a few shapes. Otherwise it is a grey or RGB picture, and is learned as a photo is.
        dtype: The type of those images' values.
        scaling: "set" if all images share the `ranges`, or "image" if each has its own.
        insists: The user chose the scaling, so no training image is refused for its values.
        is_volume: The model learned from volumes. Any other labels a stack slice by slice.
        orientation: As in `AxisLayout`. Volumes that say how they lie are turned to match it.
        spacing: That of the training volumes, in the `unit`, if they said.
        raw_values: It learned from stored values, without the scale and offset that files declare.
    """

    names: Names
    numbers: tuple[int, ...]
    among: int
    is_spectral: bool
    dtype: str = ""
    scaling: str = "image"
    insists: bool = False
    ranges: Ranges | None = None
    projection: Projection | None = None
    is_volume: bool = False
    orientation: str = ""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    raw_values: bool = False

    @property
    def aspect(self) -> float:
        """The long side of a training pixel over its short one."""
        return max(self.spacing[1:]) / min(self.spacing[1:]) if self.spacing else 1.0

    def positions(self, names: Names, paged: str | None, notes: list[str]) -> list[int]:
        """Find the positions of the bands that the model reads."""
        if positions := find_model_bands(self.names, self.numbers, self.among, names):
            return positions
        raise band_mismatch(names, describe_bands(self.names))

    def for_grids(self, grids: Sequence[Grid]) -> "BandPreprocessing":
        """Take the usual orientation and spacing of these grids, if they are stacks."""
        if not (stacks := [grid for grid in grids if grid.is_stack]):
            return self
        ways = Counter(grid.axis_layout.orientation if grid.axis_layout else "" for grid in stacks)
        ((orientation, _),) = ways.most_common(1)
        alike = [g for g in stacks if not g.axis_layout or g.axis_layout.orientation == orientation]
        middle = sorted(alike, key=lambda grid: grid.spacing or ())[len(alike) // 2]
        return replace(
            self, is_volume=True, orientation=orientation, spacing=middle.spacing, unit=middle.unit
        )

    def fitted_to(self, scaled_pairs: np.ndarray, ranges: Ranges) -> Projection:
        with one_thread():
            return fit_projection(scaled_pairs, ranges, self.names, not self.is_spectral)

    def ranges_for(self, sample: np.ndarray) -> Ranges:
        """Choose the ranges for an image with these (pixels, bands) values, as training did."""
        return Ranges.of(sample) if self.scaling == "image" or self.ranges is None else self.ranges

    def require_known_values(self, sample: np.ndarray) -> None:
        """Refuse an image with almost no value in the range that the whole set was scaled by."""
        if self.scaling == "image" or self.ranges is None or self.insists or not len(sample):
            return
        usual = self.ranges
        is_inside = np.abs(usual.scaled(sample) - 0.5) <= 0.5 + _OUTSIDE
        # These all lie at the range's dark end, so they would pass for one even shade.
        is_tiny = sample.dtype.name != self.dtype and sample.max() <= min(
            255, usual.high.max() / _SMALLER
        )
        if is_inside.mean() < ALMOST_NONE or is_tiny:
            own = Ranges.of(sample)
            raise AhnsegError(
                f"its values run from {own.low.min():g} to {own.high.max():g}, but those of the "
                f"training images from {usual.low.min():g} to {usual.high.max():g}; convert it to "
                f"their units, or train with {param('scaling', 'image')}"
            )


Preprocessing = PhotoPreprocessing | BandPreprocessing
