"""The types that the readers and writers of volumes share."""

import importlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout, Georeference, Grid, Shape
from ahnseg.io.lazy import copy_window, piece_boxes
from ahnseg.io.raster import Raster

UNNAMED = "?"
Piece = tuple[tuple[Any, ...], np.ndarray]


@dataclass(frozen=True)
class StackFile:
    """An open file, or an array, of any number of axes.

    Attributes:
        form: As in `AxisLayout`, and so is the `header`.
        axes: A letter for each: T, Z, Y, X, C for channels, S for colours, or UNNAMED.
        pieces: Reads it bit by bit. Each piece comes with its index.
        tags: What the file says of its values. It has none of those yet.
        steps: The distance between neighbours along those axes that have one, in the `unit`.
        directions: Where the axes point in a patient, as in {"X": "R"}.
        present: For each slice, whether it is there, if some are not.
    """

    form: str
    shape: Shape
    axes: str
    dtype: np.dtype
    pieces: Callable[[], Iterator[Piece]]
    tags: Raster = field(default_factory=lambda: Raster(None, "tiff"))
    steps: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    directions: Mapping[str, str] = field(default_factory=dict)
    header: Any = None
    present: np.ndarray | None = None


@dataclass(frozen=True)
class ResultImage:
    """Labels or other values to be written. They have the `axis_layout`'s axes, and then any bands.

    Attributes:
        classes: A name and an RGB colour for each value. With none, the values are greys.
        bands: The name of each, if it has that axis.
        georeference: Where a flat one lies on the map.
    """

    values: np.ndarray
    axis_layout: AxisLayout
    classes: Mapping[int, tuple[str, tuple[int, int, int]]] = field(default_factory=dict)
    description: str | None = None
    bands: tuple[str, ...] = ()
    georeference: Georeference | None = None

    @classmethod
    def on(cls, grid: Grid, values: np.ndarray, **more: Any) -> "ResultImage":
        """Wrap values that lie on the grid."""
        return cls(grid.as_stored(values), grid.layout, georeference=grid.georeference, **more)


def planes(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a copy of each plane of the last two axes, in order."""
    for index in np.ndindex(values.shape[:-2]):
        yield copy_window(values, index)


def array_file(array: Any, form: str = "npy", chunk: Shape | None = None) -> StackFile:
    """Describe anything that is indexed as an array is, as a file with unnamed axes."""

    def pieces() -> Iterator[Piece]:
        for box in piece_boxes(array.shape, chunk or (1,) * len(array.shape)):
            yield box, np.array(array[box])

    axes, tags = UNNAMED * len(array.shape), Raster(None, "array", has_colours=False)
    return StackFile(form, tuple(array.shape), axes, np.dtype(array.dtype), pieces, tags)


def real_steps(steps: Mapping[str, Any]) -> dict[str, float]:
    """Keep the steps that are known.

    Files write 0, or nothing, for a step that they do not know.
    """
    lengths = {axis: abs(float(step or 0)) for axis, step in steps.items()}
    return {axis: step for axis, step in lengths.items() if isfinite(step) and step > 0}


def library(name: str, form: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise AhnsegError(
            f'{form} needs the package {name}; run: pip install "ahnseg[volumes]"'
        ) from None
