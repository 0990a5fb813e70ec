"""Labels or other values that are ready to be written in their image's format."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ahnseg.geometry import AxisLayout, Grid
from ahnseg.io.lazy import copy_window
from ahnseg.transform import Georeference


@dataclass(frozen=True)
class ResultImage:
    """Labels or other values to be written. They have the `axis_layout`'s axes, and then any bands.

    Attributes:
        classes: A name and an RGB colour for each value. With none, the values are greys.
        bands: The name of each, if it has that axis.
        georeference: Where a flat one lies on the map.
        no_data: The value that a map or a plain flat image declares as no-data.
    """

    values: np.ndarray
    axis_layout: AxisLayout
    classes: Mapping[int, tuple[str, tuple[int, int, int]]] = field(default_factory=dict)
    description: str | None = None
    bands: tuple[str, ...] = ()
    georeference: Georeference | None = None
    no_data: int | None = None

    @classmethod
    def on(cls, grid: Grid, values: np.ndarray, **more: Any) -> "ResultImage":
        """Wrap values that lie on the grid."""
        return cls(grid.as_stored(values), grid.layout, georeference=grid.georeference, **more)

    def in_order(self, letters: str) -> "ResultImage":
        """Put its axes in the order that they have among these letters."""
        layout = self.axis_layout
        axes = "".join(axis for axis in letters if axis in layout.axes)
        values = np.moveaxis(self.values, list(map(layout.axes.index, axes)), range(len(axes)))
        steps = tuple(map(layout.step, axes))
        layout = replace(layout, axes=axes, shape=values.shape[: len(axes)], steps=steps)
        return replace(self, values=values, axis_layout=layout)


def planes(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a copy of each plane of the last two axes, in order."""
    for index in np.ndindex(values.shape[:-2]):
        yield copy_window(values, index)
