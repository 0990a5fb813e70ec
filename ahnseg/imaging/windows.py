"""Cutting an image into windows, and joining the windows' labels without seams."""

from dataclasses import dataclass
from math import ceil

import numpy as np

# A side that is only this much longer than a window's is not worth cutting.
_SLACK = 1.15
_LEAST_OVERLAP = 16
_CLAIM_LEVELS = 62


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
    rows: Span
    columns: Span

    def __str__(self) -> str:
        return f"the window at x={self.columns.start}, y={self.rows.start}"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def slices(self) -> tuple[slice, slice]:
        return np.s_[self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]

    def feather(self) -> np.ndarray:
        """Its weight at each pixel. Those of overlapping windows add up to 1."""
        return np.outer(self.rows.feather(), self.columns.feather())

    def claim(self, confidence: np.ndarray) -> np.ndarray:
        """How strongly it claims each pixel, as bytes from 4 up. `confidence` is from 0 to 1.

        Where windows disagree, the join follows their confidence, and so is no straight line.
        """
        levels = 1 + (self.feather() * confidence * _CLAIM_LEVELS).astype(np.uint8)
        # Windows that overlap differ in these two bits, so none tie, and their order is free.
        return np.asarray(4 * levels + 2 * (self.rows.number % 2) + self.columns.number % 2)


def cut_windows(
    shape: tuple[int, ...], largest: tuple[int, int], overlapping: bool = True
) -> list[Window]:
    """Windows of equal size, at most about `largest`, that cover an image row by row."""
    height, width = shape[:2]
    if height <= _SLACK * largest[1] and width <= _SLACK * largest[0]:  # it fits on its side
        largest = height, width
    return [
        Window(rows, columns)
        for rows in _spans(height, largest[0], overlapping)
        for columns in _spans(width, largest[1], overlapping)
    ]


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


class Stitcher:
    """Joins windows' uint8 maps, in any order. Each pixel goes to the strongest claim."""

    def __init__(self, shape: tuple[int, ...], maps: int) -> None:
        self.maps = [np.zeros(shape[:2], np.uint8) for _ in range(maps)]
        self._claims = np.zeros(shape[:2], np.uint8)

    def add(self, window: Window, claim: np.ndarray, maps: list[np.ndarray]) -> None:
        wins = claim > self._claims[window.slices]
        for whole, part in zip([self._claims, *self.maps], [claim, *maps], strict=True):
            np.copyto(whole[window.slices], part, where=wins)
