"""A photo, with the forms of it that several stages need."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.colour import to_lab
from ahnseg.imaging.filters import edge_responses
from ahnseg.imaging.scaling import resize_photo, working_shape
from ahnseg.runtime.lazy import cached_property

_REDUCED_PIXELS = 300_000


@dataclass(frozen=True, eq=False)
class Picture:
    """`rgb` is (height, width, 3) uint8. The other forms are computed once, on demand.

    `extent` is its long side as a share of the one that a model works at. Overviews of a smaller
    window are smaller by that much, so that things keep their size in them.
    """

    rgb: np.ndarray
    extent: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.rgb.shape[0], self.rgb.shape[1]

    @cached_property
    def lab(self) -> np.ndarray:
        return to_lab(self.rgb)

    @cached_property
    def edges(self) -> np.ndarray:
        return edge_responses(self.lab[..., 0])

    @cached_property
    def mirrored(self) -> "Picture":
        other = Picture(np.ascontiguousarray(self.rgb[:, ::-1]))
        vars(other)["lab"] = np.ascontiguousarray(self.lab[:, ::-1])
        return other

    @property
    def reduced(self) -> "Picture":
        """The picture, or if it is large, a smaller copy for work whose result can be enlarged."""
        return self._shrunk or self

    @cached_property
    def _shrunk(self) -> "Picture | None":
        shrink = (_REDUCED_PIXELS / (self.shape[0] * self.shape[1])) ** 0.5
        shape = working_shape(self.shape, shrink * max(self.shape))
        return Picture(resize_photo(self.rgb, shape)) if shrink < 1 else None

    def at_most(self, long_side: int) -> "Picture":
        """The picture, shrunk if at its full extent its long side would be longer than this."""
        limit = round(long_side * self.extent)
        if max(self.shape) <= limit:
            return self
        return Picture(resize_photo(self.rgb, working_shape(self.shape, limit)))

    @cached_property
    def halved(self) -> "Picture":
        return Picture(resize_photo(self.rgb, working_shape(self.shape, max(self.shape) / 2)))
