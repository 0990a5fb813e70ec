"""An image: its values, and the forms of it that several stages need."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ahnseg.files.deferred import Values, mapped
from ahnseg.grid import Grid, Shape, Window
from ahnseg.imaging.components import Rendering
from ahnseg.imaging.filters import edge_responses, to_lab
from ahnseg.imaging.scaling import resize_channels, resize_photo, working_shape
from ahnseg.runtime.lazy import cached_property

_REDUCED_PIXELS = 300_000


@dataclass(frozen=True, eq=False)
class Image:
    """A photo, or an image of any bands, on a grid. Derived forms are computed on demand.

    Attributes:
        values: (*grid.shape, channels). A photo's are grey or RGB bytes. Other images' are the
            float32 components of their bands, which are deferred if they are large.
        rendering: What those components look like. A photo has none.
        valid: Booleans on the grid, if nothing was measured at some pixels.
        name: What messages call it.
        notes: What its reader left out or guessed.
    """

    values: Values
    grid: Grid
    rendering: Rendering | None = None
    valid: np.ndarray | None = None
    name: str = "the photo"
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, values: np.ndarray, grid: Grid | None = None, rendering: Rendering | None = None
    ) -> "Image":
        """From an array whose last axis is the channels."""
        return cls(values, grid or Grid(values.shape[:-1]), rendering)

    @classmethod
    def from_forms(cls, guide: np.ndarray, lab: np.ndarray) -> "Image":
        """With just these two, which are not computed again."""
        image = cls.of(np.ascontiguousarray(guide))
        vars(image)["lab"] = np.ascontiguousarray(lab)
        return image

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
        """(*shape, 3) bytes, which DINOv2 reads and people see."""
        if not (rendering := self.rendering):
            return np.ascontiguousarray(np.broadcast_to(self.values, (*self.shape, 3)))
        if isinstance(self.values, np.ndarray):
            return rendering.guide(self.values)
        return np.asarray(mapped(self.values, lambda own, _: rendering.guide(own), 3, np.uint8))

    @cached_property
    def lab(self) -> np.ndarray:
        """(*shape, 3) floats, which the filters and the hierarchy read."""
        return self.rendering.lab(np.asarray(self.values)) if self.rendering else to_lab(self.guide)

    @cached_property
    def edges(self) -> np.ndarray:
        return edge_responses(self.lab[..., 0])

    def resized(self, shape: Shape) -> "Image":
        """A flat image at another size, with no mask and no place."""
        if self.rendering:
            values = resize_channels(self.values, shape)
        else:
            values = resize_photo(self.guide, shape)
        return Image.of(values, self.grid.resized(shape), self.rendering)

    def at_most(self, long_side: int) -> "Image":
        if max(self.shape) <= long_side:
            return self
        return self.resized(working_shape(self.shape, long_side))

    @cached_property
    def halved(self) -> "Image":
        return self.resized(working_shape(self.shape, max(self.shape) / 2))

    @property
    def reduced(self) -> "Image":
        """The image, or if it is large, a smaller copy for work whose result can be enlarged."""
        return self._shrunk or self

    @cached_property
    def _shrunk(self) -> "Image | None":
        shrink = (_REDUCED_PIXELS / prod(self.shape)) ** 0.5
        shape = working_shape(self.shape, shrink * max(self.shape))
        return self.resized(shape) if shrink < 1 else None

    @cached_property
    def mirrored(self) -> "Image":
        return Image.from_forms(self.guide[..., ::-1, :], self.lab[..., ::-1, :])
