"""What a model takes in: photos, or certain bands on a certain scale."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ahnseg.errors import param
from ahnseg.files.raster import COLOURS
from ahnseg.grid import Grid
from ahnseg.imaging.bands import Names, by_name, fitting_bands, listed, misfit
from ahnseg.imaging.components import Projection, Ranges, fit_projection
from ahnseg.imaging.levels import Levels
from ahnseg.runtime.threads import one_thread

SCALINGS = ("set", "image")
# In ranges: how far values may lie outside the training images', and how much narrower they may be.
_OUTSIDE, _NARROWER = 0.25, 8


@dataclass(frozen=True)
class PhotoIntake:
    """8-bit grey or RGB. A deep photo is scaled by its own bits in use, or by older models' rules.

    Attributes:
        levels: The black and white of an older model's deep training photos.
        own_levels_up_to: A photo whose own white is at most this is always scaled by its own.
        by_position: It is from before bands had names, and learned from a file's first page.
    """

    levels: Levels | None = None
    own_levels_up_to: int = 0
    by_position: bool = False
    is_volume: ClassVar[bool] = False
    orientation: ClassVar[str] = ""

    def positions(self, names: Names, paged: str | None, notes: list[str]) -> list[int]:
        """Of the bands that it reads."""
        advice = f"to choose others, pass {param('bands')}"
        if paged == "guessed" or (paged and self.by_position):
            notes.append(f"has several pages, and only the first is used; {advice}")
            return [0]
        if len(names) in (1, 3) and (self.by_position or not by_name(COLOURS, names)):
            return list(range(len(names)))
        positions = None if self.by_position and len(names) <= 4 else by_name(COLOURS, names)
        if not positions and (paged or len(names) > 4):
            raise misfit(names, f"photos, which are grey or have {listed(COLOURS)}")
        positions = positions or list(range(len(names) - 1))
        if len(positions) < len(names):
            used = ", ".join(names[position] for position in positions)
            notes.append(f"has {listed(names)}, but the model reads only {used}; {advice}")
        return positions


@dataclass(frozen=True)
class BandIntake:
    """Certain bands, which become components.

    Attributes:
        names: Of the bands, in order.
        numbers: Their positions among the `among` bands of the training images.
        is_spectral: A pixel's own values tell the most, as in a map or an image of many bands.
            Otherwise it is a grey or RGB picture, and is learned as a photo is.
        dtype: The type of those images' values.
        scaling: "set" if all images share the `ranges`, or "image" if each has its own.
        insists: The user chose the scaling, so it holds even for an image of quite other values.
        is_volume: The model learned from volumes. Any other labels a stack slice by slice.
        orientation: As in `Stacking`. Volumes that say how they lie are turned to match it.
        spacing: That of the training volumes, in the `unit`, if they said.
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

    def positions(self, names: Names, paged: str | None, notes: list[str]) -> list[int]:
        """Of the bands that it reads."""
        if positions := fitting_bands(self.names, self.numbers, self.among, names):
            return positions
        raise misfit(names, listed(self.names))

    def for_grids(self, grids: Sequence[Grid]) -> "BandIntake":
        """With what most of these have, if they are stacks."""
        if not (stacks := [grid for grid in grids if grid.is_stack]):
            return self
        ways = Counter(grid.stacking.orientation if grid.stacking else "" for grid in stacks)
        ((orientation, _),) = ways.most_common(1)
        alike = [g for g in stacks if not g.stacking or g.stacking.orientation == orientation]
        middle = sorted(alike, key=lambda grid: grid.spacing or ())[len(alike) // 2]
        return replace(
            self, is_volume=True, orientation=orientation, spacing=middle.spacing, unit=middle.unit
        )

    def fitted_to(self, scaled_pairs: np.ndarray, ranges: Ranges) -> Projection:
        with one_thread():
            return fit_projection(scaled_pairs, ranges, self.names, not self.is_spectral)

    def ranges_for(self, sample: np.ndarray, notes: list[str]) -> Ranges:
        """For an image with these (pixels, bands) values."""
        own = Ranges.of(sample)
        if self.scaling == "image" or self.ranges is None:
            return own
        if not len(sample) or not self._is_on_another_scale(sample, own, self.ranges):
            return self.ranges
        done = "so the labels may be wrong" if self.insists else "so it is scaled on its own"
        other = "image" if self.insists else "set"
        notes.append(
            f"its values run from {own.low.min():g} to {own.high.max():g}, but those of the "
            f"training images from {self.ranges.low.min():g} to {self.ranges.high.max():g}, "
            f"{done}; convert it to their units, or train with {param('scaling', other)}"
        )
        return self.ranges if self.insists else own

    def _is_on_another_scale(self, sample: np.ndarray, own: Ranges, usual: Ranges) -> bool:
        outside = np.abs(usual.scaled(sample) - 0.5) > 0.5 + _OUTSIDE
        # A tile of open water is narrow too, but it is stored as the others are.
        narrow = np.median((usual.high - usual.low) / (own.high - own.low)) > _NARROWER
        return bool(outside.mean() > 0.5 or (narrow and sample.dtype.name != self.dtype))


Intake = PhotoIntake | BandIntake
