"""The geometry of an image: its grid of pixels, its axes and its windows.

The axes are (rows, columns), or (slices, rows, columns). Bands are no axis of a grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from math import ceil, hypot, prod
from typing import Any

import numpy as np

from ahnseg.transform import Georeference, Transform
from ahnseg.units import convert_length

Shape = tuple[int, ...]
# A side that is only this much longer than a window's is not worth cutting.
_SLACK = 1.15
_LEAST_OVERLAP = 16
# Voxels count as cubes if slices are at most this many pixels apart.
NEAR_CUBIC = 2.5
# For a step of -1, 0 or 1 along an axis: the pixels that have such a neighbour.
_HAS_NEIGHBOUR = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}


@dataclass(frozen=True)
class AxisLayout:
    """How an image lies in its file or its array, so that its labels can be put back.

    Attributes:
        form: The file's format, as the ending of a name: "tif", "nii.gz" and so on.
        axes: The file's, from T for time, Z, Y and X, without any of bands.
        shape: Their lengths.
        steps: The distance between neighbours along each, in the `unit`, if it is known.
        transform: What the file declares, which the `steps` follow unless it `has_given_spacing`.
        header: What else the format's writer needs.
        order: The file's axis that each of the grid's runs along.
        reversed_axes: Those of the file's axes that the grid runs along backwards.
        orientation: Where the grid's axes point in a patient, as in "SAR", if the file says.
    """

    form: str
    axes: str
    shape: Shape
    steps: tuple[float | None, ...]
    unit: str | None = None
    transform: Transform = field(default_factory=Transform, compare=False, repr=False)
    header: Any = field(default=None, compare=False, repr=False)
    has_given_spacing: bool = False
    order: str = "ZYX"
    reversed_axes: str = ""
    orientation: str = ""

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def step(self, axis: str) -> float | None:
        return self.steps[self.axes.index(axis)] if axis in self.axes else None

    def affine_in(self, unit: str | None) -> np.ndarray:
        """Return the 4×4 matrix from indices along X, Y and Z to the world, with its `steps`."""
        affine, declared = np.eye(4), self.transform
        for column, (axis, direction) in enumerate(declared.directions.items()):
            step = convert_length(declared.steps.get(axis, 0), declared.unit, unit)
            step = convert_length(self.step(axis) or 0, self.unit, unit) or step or 1
            affine[:3, column] = step * direction
        if declared.affine is not None:
            affine[:3, 3] = convert_length(1, declared.unit, unit) * declared.affine[:3, 3]
        return affine

    @property
    def grid_shape(self) -> Shape:
        depth, height, width = map(self.length, self.order)
        slices = depth * self.length("T")
        return (slices, height, width) if slices > 1 else (height, width)

    def grid(self) -> "Grid":
        """Return the grid that these axes make.

        It has a spacing only if the step along each of its axes in space is known.
        """
        shape, steps = self.grid_shape, [self.step(axis) or 0 for axis in self.order]
        if self.length(self.order[0]) == 1:
            steps[0] = steps[1]
        spacing = tuple(steps[-len(shape) :]) if all(steps) else None
        return Grid(shape, spacing, self.unit if spacing else None, None, self.length("T"), self)

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """View values on the grid in the order of the file's axes. Any further ones stay last."""
        letters, further = "T" + self.order, values.shape[len(self.grid_shape) :]
        view = values.reshape(*map(self.length, letters), *further)
        view = np.flip(view, tuple(map(letters.index, self.reversed_axes)))
        view = view[tuple(slice(None) if axis in self.axes else 0 for axis in letters)]
        kept = [axis for axis in letters if axis in self.axes]
        return np.moveaxis(view, [kept.index(axis) for axis in self.axes], range(len(kept)))


@dataclass(frozen=True)
class Span:
    """A window's extent along one axis, and how far it overlaps the windows before and after."""

    number: int
    start: int
    stop: int
    overlap_before: int = 0
    overlap_after: int = 0

    def __len__(self) -> int:
        return self.stop - self.start

    def feather(self) -> np.ndarray:
        """Return blending weights: 1 where the window is alone, falling to 0 in each overlap."""
        steps = np.arange(len(self), dtype=np.float32) + 0.5
        rising = np.minimum(steps / max(self.overlap_before, 0.5), 1)
        falling = np.minimum(steps[::-1] / max(self.overlap_after, 0.5), 1)
        return np.asarray(rising * falling)


@dataclass(frozen=True)
class Window:
    """A box in a grid, with a span for each axis. One that lies `in_slice` of a stack is flat."""

    spans: tuple[Span, ...]
    in_slice: int | None = None

    def __str__(self) -> str:
        starts = zip("xyz", reversed(self.spans), strict=False)
        place = ", ".join(f"{axis}={span.start}" for axis, span in starts)
        return f"the window at {place}" + ("" if self.in_slice is None else f", z={self.in_slice}")

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.spans))

    @property
    def slices(self) -> tuple[Any, ...]:
        """An index into an array on the grid."""
        box = tuple(slice(span.start, span.stop) for span in self.spans)
        return box if self.in_slice is None else (self.in_slice, *box)

    @property
    def core(self) -> tuple[slice, ...]:
        """An index into the window itself, of the part that overlaps no other."""
        return tuple(slice(s.overlap_before, len(s) - s.overlap_after) for s in self.spans)

    def own_part(self) -> np.ndarray:
        """Mark the pixels up to the middle of each overlap. Each is in one window's own part."""
        marked = np.zeros(self.shape, np.bool_)
        box = (
            slice(s.overlap_before // 2, len(s) - (s.overlap_after + 1) // 2) for s in self.spans
        )
        marked[tuple(box)] = True
        return marked

    def feather(self) -> np.ndarray:
        """Return the window's blending weight at each pixel.

        Those of overlapping windows add up to 1.
        """
        return reduce(np.multiply.outer, [span.feather() for span in self.spans])


@dataclass(frozen=True)
class Grid:
    """The pixels of an image or a stack.

    `spacing` is the step along each axis, in `unit`. Without it, pixels are squares or cubes. The
    slices of several `times` follow one another along the first axis. No window holds two.
    """

    shape: Shape
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    georeference: Georeference | None = None
    times: int = 1
    axis_layout: AxisLayout | None = None

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or len(self.spacing or self.shape) != len(self.shape):
            raise ValueError(f"{self} must have two or three axes, and a spacing for all or none")

    @property
    def is_stack(self) -> bool:
        return len(self.shape) == 3

    @property
    def depth(self) -> int:
        """The slices of one time point."""
        return self.shape[0] // self.times if self.is_stack else 1

    @property
    def thickness(self) -> float:
        """The distance between slices, in pixels."""
        return self.spacing[0] / min(self.spacing[1:]) if self.is_stack and self.spacing else 1.0

    @property
    def is_near_cubic(self) -> bool:
        return self.depth > 1 and self.thickness <= NEAR_CUBIC

    @property
    def flat(self) -> "Grid":
        """That of one slice."""
        return Grid(self.shape[-2:], self.spacing and self.spacing[-2:], self.unit)

    @property
    def layout(self) -> AxisLayout:
        """Its `axis_layout`, or that of a plain TIFF."""
        axes = "ZYX"[-len(self.shape) :]
        return self.axis_layout or AxisLayout("tif", axes, self.shape, (None,) * len(axes))

    def time_points(self) -> list[int | slice]:
        """List each time point's index into an array on the grid. With no time, there is one."""
        if self.times == 1:
            return [slice(None)]
        starts = range(0, self.shape[0], self.depth)
        return [slice(start, start + self.depth) if self.depth > 1 else start for start in starts]

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """View values on the grid in the order of its file's or its array's axes."""
        return self.axis_layout.as_stored(values) if self.axis_layout else values

    def scaled(self, factor: float) -> Shape:
        """Return the shape with so many times the rows and columns. Slices are never resampled."""
        return (*self.shape[:-2], *(max(round(side * factor), 1) for side in self.shape[-2:]))

    def steps(self, diagonals: bool) -> list[Shape]:
        """List one of each two opposite steps to a neighbour. Diagonals lie within a slice."""
        flat = [(0, 1), (1, 0), (1, 1), (1, -1)] if diagonals else [(0, 1), (1, 0)]
        if len(self.shape) == 2:
            return list(flat)
        return [*((0, *step) for step in flat), (1, 0, 0)]

    def distances(self, diagonals: bool) -> list[float]:
        """Return the length of each of the `steps`, in pixels. Pixels count as squares."""
        sides = [self.thickness, 1, 1][-len(self.shape) :]
        return [hypot(*np.multiply(step, sides)) for step in self.steps(diagonals)]

    def neighbours(self, values: np.ndarray, diagonals: bool) -> list[tuple[np.ndarray, ...]]:
        return neighbours_by_steps(values, self.steps(diagonals))

    def edges(self, diagonals: bool) -> np.ndarray:
        return edges_by_steps(self.shape, self.steps(diagonals))

    def windows(self, largest: Shape | None = None, overlapping: bool = True) -> list[Window]:
        """Cover the grid row by row with windows of equal size, at most about `largest`."""
        largest = largest or self.shape
        on_its_side = (*largest[:-2], largest[-1], largest[-2])
        if all(own <= _SLACK * most for own, most in zip(self.shape, on_its_side, strict=True)):
            largest = self.shape
        by_axis = [
            spans(length, longest, _usual_overlap(longest) if overlapping else 0)
            for length, longest in zip(self.shape, largest, strict=True)
        ]
        return [Window(each) for each in product(*by_axis)]

    def in_every_slice(self, flat: list[Window]) -> list[Window]:
        return [Window(each.spans, number) for number in range(self.shape[0]) for each in flat]

    def blocks(self, flat: list[Window], depth: int, overlap: int) -> list[Window]:
        """Extend `flat` windows into blocks of about `depth` slices each."""
        return [
            Window((replace(span, start=first + span.start, stop=first + span.stop), *each.spans))
            for first in range(0, self.shape[0], self.depth)
            for span in spans(self.depth, depth, overlap)
            for each in flat
        ]

    def within(self, window: Window) -> "Grid":
        """Return a window's own grid.

        It has no georeference, as results get theirs once they are stitched.
        """
        return Grid(window.shape, self.spacing and self.spacing[-len(window.spans) :], self.unit)

    def resized(self, shape: Shape) -> "Grid":
        """Return a grid of another shape over the same extent."""
        sides = zip(self.spacing or (), self.shape, shape, strict=False)
        return Grid(shape, tuple(step * old / new for step, old, new in sides) or None, self.unit)


def neighbours_by_steps(values: np.ndarray, steps: list[Shape]) -> list[tuple[np.ndarray, ...]]:
    """Return two views of `values` for each step: at its start, and at its end."""
    return [
        tuple(values[tuple(_HAS_NEIGHBOUR[sign * move] for move in step)] for sign in (1, -1))
        for step in steps
    ]


def edges_by_steps(shape: Shape, steps: list[Shape]) -> np.ndarray:
    """List the row-major numbers of neighbours as (pairs, 2), in `neighbours_by_steps` order."""
    pairs = neighbours_by_steps(np.arange(prod(shape), dtype=np.int32).reshape(shape), steps)
    return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def slice_by_slice(work: Callable[..., np.ndarray], grid: Grid, *arrays: np.ndarray) -> np.ndarray:
    """Apply 2D `work` to arrays on the grid: to each slice if it is a stack."""
    if not grid.is_stack:
        return work(*arrays)
    return np.stack([work(*own) for own in zip(*arrays, strict=True)])


def size_text(shape: Shape) -> str:
    """Format a shape as width × height, and then any slices."""
    return "×".join(map(str, reversed(shape)))


def _usual_overlap(longest: int) -> int:
    return min(max(longest // 6, _LEAST_OVERLAP), longest // 4)


def spans(length: int, longest: int, overlap: int) -> list[Span]:
    """Divide an axis into overlapping spans of equal size, at most about the `longest`."""
    if length <= _SLACK * longest:
        return [Span(0, 0, length)]
    overlap = min(overlap, longest // 3)
    count = ceil((length - overlap) / (longest - overlap))
    starts = [number * (length - overlap) // count for number in range(count + 1)]
    return [
        Span(
            number,
            starts[number],
            starts[number + 1] + overlap,
            overlap_before=overlap if number > 0 else 0,
            overlap_after=overlap if number < count - 1 else 0,
        )
        for number in range(count)
    ]
