"""Where an image's pixels lie: their neighbours, the distances to those, and windows of them.

The axes are (rows, columns), or (slices, rows, columns). Bands are no axis of a grid.
"""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import ceil, hypot, prod

import numpy as np

Shape = tuple[int, ...]
# A side that is only this much longer than a window's is not worth cutting.
_SLACK = 1.15
_LEAST_OVERLAP = 16
# For a step of -1, 0 or 1 along an axis: the pixels that have such a neighbour.
_HAS_NEIGHBOUR = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}


@dataclass(frozen=True)
class MapPlace:
    """Where an image lies on a map. One that is not rectified has no `transform`.

    Attributes:
        crs: The coordinate system, as WKT.
        transform: a, b, c, d, e and f, where x = a column + b row + c and y = d column + e row + f.
        control_points: The row, column, x, y and z of each.
        camera: A satellite's rational polynomial coefficients, by GDAL's names.
    """

    crs: str | None
    transform: tuple[float, ...] | None
    control_points: tuple[tuple[float, ...], ...] = ()
    camera: tuple[tuple[str, str], ...] = ()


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
        """1 where the window is alone, falling to 0 across each overlap."""
        steps = np.arange(len(self), dtype=np.float32) + 0.5
        rising = np.minimum(steps / max(self.overlap_before, 0.5), 1)
        falling = np.minimum(steps[::-1] / max(self.overlap_after, 0.5), 1)
        return np.asarray(rising * falling)


@dataclass(frozen=True)
class Window:
    """A box in a grid, with a span for each axis."""

    spans: tuple[Span, ...]

    def __str__(self) -> str:
        starts = zip("xyz", reversed(self.spans), strict=False)
        return "the window at " + ", ".join(f"{axis}={span.start}" for axis, span in starts)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.spans))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(span.start, span.stop) for span in self.spans)

    def feather(self) -> np.ndarray:
        """Its weight at each pixel. Those of overlapping windows add up to 1."""
        return reduce(np.multiply.outer, [span.feather() for span in self.spans])


@dataclass(frozen=True)
class Grid:
    """`spacing` is the step along each axis, in `unit`. Without it, pixels are squares or cubes."""

    shape: Shape
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    place: MapPlace | None = None

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or len(self.spacing or self.shape) != len(self.shape):
            raise ValueError(f"{self} must have two or three axes, and a spacing for all or none")

    def steps(self, diagonals: bool) -> list[Shape]:
        """One of each two opposite steps to a neighbour. Diagonals lie within a slice."""
        flat = [(0, 1), (1, 0), (1, 1), (1, -1)] if diagonals else [(0, 1), (1, 0)]
        if len(self.shape) == 2:
            return list(flat)
        return [*((0, *step) for step in flat), (1, 0, 0)]

    def distances(self, diagonals: bool) -> list[float]:
        """The length of each of the `steps`, where the finest spacing is 1."""
        spacing = np.array(self.spacing or [1] * len(self.shape))
        return [hypot(*(step * spacing / spacing.min())) for step in self.steps(diagonals)]

    def neighbours(self, values: np.ndarray, diagonals: bool) -> list[tuple[np.ndarray, ...]]:
        """For each of the `steps`: views of the `values` at its start, and at its end."""
        return [
            tuple(values[tuple(_HAS_NEIGHBOUR[sign * move] for move in step)] for sign in (1, -1))
            for step in self.steps(diagonals)
        ]

    def edges(self, diagonals: bool) -> np.ndarray:
        """(pairs, 2) row-major numbers of neighbouring pixels, in the order of `neighbours`."""
        numbers = np.arange(prod(self.shape), dtype=np.int32).reshape(self.shape)
        pairs = self.neighbours(numbers, diagonals)
        return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])

    def windows(self, largest: Shape | None = None, overlapping: bool = True) -> list[Window]:
        """Windows of equal size, at most about `largest`, that cover the grid row by row."""
        largest = largest or self.shape
        on_its_side = (*largest[:-2], largest[-1], largest[-2])
        if all(own <= _SLACK * most for own, most in zip(self.shape, on_its_side, strict=True)):
            largest = self.shape
        by_axis = [_spans(*sides, overlapping) for sides in zip(self.shape, largest, strict=True)]
        return [Window(spans) for spans in product(*by_axis)]

    def within(self, window: Window) -> "Grid":
        """Results are placed on the map once they are whole, so a window needs no place."""
        return replace(self, shape=window.shape, place=None)

    def resized(self, shape: Shape) -> "Grid":
        """Pixels of another size, over the same extent."""
        sides = zip(self.spacing or (), self.shape, shape, strict=False)
        return Grid(shape, tuple(step * old / new for step, old, new in sides) or None, self.unit)


def tiles(marked: np.ndarray, most: int, overlap: int) -> list[tuple[slice, ...]]:
    """Boxes with at most `most` marked pixels each, before they are grown by `overlap`."""

    def halve(box: tuple[slice, ...]) -> list[tuple[slice, ...]]:
        if np.count_nonzero(marked[box]) <= most:
            return [tuple(slice(side.start, side.stop + overlap) for side in box)]
        sides = marked[box].shape
        axis = max(reversed(range(len(box))), key=lambda axis: sides[axis])
        middle = box[axis].start + ceil(sides[axis] / 2)
        halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
        return [tile for half in halves for tile in halve((*box[:axis], half, *box[axis + 1 :]))]

    return halve(tuple(slice(0, side) for side in marked.shape))


def _spans(length: int, longest: int, overlapping: bool) -> list[Span]:
    if length <= _SLACK * longest:
        return [Span(0, 0, length)]
    overlap = min(max(longest // 6, _LEAST_OVERLAP), longest // 4) if overlapping else 0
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
