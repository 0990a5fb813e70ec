"""The Image type: an image's values on their grid, and the forms of them that stages share."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ahnseg.geometry import Grid, Shape, Window, slice_by_slice
from ahnseg.image.colour import edge_responses, to_lab
from ahnseg.image.normalize import Rendering
from ahnseg.image.regions import Regions
from ahnseg.image.resample import resize_bytes, resize_channels, working_shape
from ahnseg.io.digests import digest, pixel_digest
from ahnseg.io.lazy import Values, copy_window, map_blocks
from ahnseg.runtime.cached import cached_property

_REDUCED_PIXELS = 300_000
_DIGESTED, _MOST_DIGESTED = (1024, 1024), 32


@dataclass(frozen=True, eq=False)
class NeighbourSlices:
    """The neighbouring slices of one slice, at distances of `reaches` pixels.

    `values` is (height, width, sides, channels): before and after, for each reach in turn.
    """

    values: np.ndarray
    reaches: np.ndarray


@dataclass(frozen=True, eq=False)
class Image:
    """An 8-bit photo, or an image of any bands, on a grid. Derived forms are computed on demand.

    Attributes:
        values: (*grid.shape, channels). A photo's are grey or RGB bytes. Other images' are the
            float32 components of their bands, which are lazy if they are large.
        rendering: What those components look like. A photo has none.
        valid: Booleans on the grid, if nothing was measured at some pixels.
        name: What messages call it.
        notes: What its reader left out or guessed.
        beside: What lies before and after it, if it is a slice of a volume.
        regions: The user's own, by file.
    """

    values: Values
    grid: Grid
    rendering: Rendering | None = None
    valid: np.ndarray | None = None
    name: str = "the image"
    notes: tuple[str, ...] = ()
    beside: NeighbourSlices | None = None
    regions: tuple[Regions, ...] = ()

    @classmethod
    def of(
        cls, values: np.ndarray, grid: Grid | None = None, rendering: Rendering | None = None
    ) -> "Image":
        """Wrap an array whose last axis is the channels."""
        return cls(values, grid or Grid(values.shape[:-1]), rendering)

    @classmethod
    def from_forms(cls, guide: np.ndarray, lab: np.ndarray, grid: Grid | None = None) -> "Image":
        """Make an image whose `guide` and `lab` are known already."""
        image = cls.of(np.ascontiguousarray(guide), grid)
        vars(image)["lab"] = np.ascontiguousarray(lab)
        return image

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    def crop(self, window: Window) -> "Image":
        """Cut out a window. Only the window's own values are read, so the rest may stay on disk."""
        values = np.ascontiguousarray(self.values[window.slices])
        valid = None if self.valid is None else copy_window(self.valid, window.slices)
        grid, regions = self.grid.within(window), tuple(each.crop(window) for each in self.regions)
        return replace(self, values=values, grid=grid, valid=valid, regions=regions)

    def slice(self, number: int) -> "Image":
        """Take one slice of a stack, as a flat image."""
        (whole,) = self.grid.flat.windows()
        return self.crop(Window(whole.spans, number))

    def digest(self) -> str:
        """Hash the pixels, to tell one image from another.

        A stack's is of a few windows, as all may not fit.
        """
        if not self.grid.is_stack:
            return pixel_digest(self.guide)
        windows = self.grid.in_every_slice(self.grid.flat.windows(_DIGESTED, overlapping=False))
        few = windows[:: -(-len(windows) // _MOST_DIGESTED)]
        return digest(" ".join(self.crop(each).digest() for each in few).encode())

    @cached_property
    def guide(self) -> np.ndarray:
        """(*shape, 3) bytes, which DINOv2 reads and people see."""
        if not (rendering := self.rendering):
            return np.ascontiguousarray(np.broadcast_to(self.values, (*self.shape, 3)))
        if isinstance(self.values, np.ndarray):
            return rendering.guide(self.values)
        return np.asarray(map_blocks(self.values, lambda own, _: rendering.guide(own), 3, np.uint8))

    @cached_property
    def lab(self) -> np.ndarray:
        """(*shape, 3) floats, which the filters and the hierarchy read."""
        return self.rendering.lab(np.asarray(self.values)) if self.rendering else to_lab(self.guide)

    @cached_property
    def edges(self) -> np.ndarray:
        return slice_by_slice(edge_responses, self.grid, self.lab[..., 0])

    def resized(self, shape: Shape) -> "Image":
        """Resize the image, which drops its mask and its georeference. A stack keeps its slices."""
        if self.grid.is_stack and shape == self.shape:
            values = np.asarray(self.values)
        elif self.grid.is_stack:
            values = np.stack([self.slice(n).resized(shape[1:]).values for n in range(shape[0])])
        elif self.rendering:
            values = resize_channels(self.values, shape)
        else:
            values = resize_bytes(self.guide, shape)
        regions = tuple(each.resized(shape) for each in self.regions)
        return Image(values, self.grid.resized(shape), self.rendering, regions=regions)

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
        flat = self.shape[-2:]
        shrink = (_REDUCED_PIXELS / prod(flat)) ** 0.5
        shape = *self.shape[:-2], *working_shape(flat, shrink * max(flat))
        return self.resized(shape) if shrink < 1 else None

    @cached_property
    def mirrored(self) -> "Image":
        return Image.from_forms(self.guide[..., ::-1, :], self.lab[..., ::-1, :])
