"""Feature maps of any resolution, and their bilinear sampling at an image's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.compiled import vector_kernel


@dataclass(frozen=True)
class FeatureMap:
    """Features on a grid of cells, which tile an image from its corner.

    `values` is (rows, columns, channels) float32.
    """

    values: np.ndarray
    cell_height: float
    cell_width: float

    def add_to(
        self, out: np.ndarray, rows: np.ndarray, columns: np.ndarray, first: int = 0
    ) -> None:
        """Add the values at these pixels to the rows of `out`, from column `first` on."""
        if self.cell_height == self.cell_width == 1:
            _add_exact(self.values, rows, columns, first, out)
        else:
            scales = np.float32(1 / self.cell_height), np.float32(1 / self.cell_width)
            _add_interpolated(self.values, rows, columns, *scales, first, out)

    def shrunk(self, factor: int) -> "FeatureMap":
        """Return the same map, over an image that is so many times smaller."""
        return FeatureMap(self.values, self.cell_height / factor, self.cell_width / factor)

    def resized(self, shape: tuple[int, ...]) -> np.ndarray:
        """Interpolate the values at every pixel of a picture of this shape."""
        out = np.zeros((shape[0] * shape[1], self.values.shape[2]), np.float32)
        self.add_to(out, *every_pixel(shape))
        return out.reshape(shape[0], shape[1], -1)


def map_covering(values: np.ndarray, shape: tuple[int, ...]) -> FeatureMap:
    """Make a map whose cells cover a picture of this shape exactly."""
    values = np.ascontiguousarray(values, np.float32)
    return FeatureMap(values, shape[0] / values.shape[0], shape[1] / values.shape[1])


def enlarge(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate (rows, columns, channels) values to an image of this shape."""
    return values if values.shape[:2] == shape[:2] else map_covering(values, shape).resized(shape)


def every_pixel(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.indices(shape[:2], np.int32).reshape(2, -1)
    return rows, columns


def features_at(maps: Sequence[FeatureMap], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sample all the maps at int32 `rows` and `columns`, as (pixels, channels)."""
    starts = np.cumsum([0, *(each.values.shape[2] for each in maps)]).tolist()
    features = np.zeros((len(rows), starts[-1]), np.float32)
    for each, start in zip(maps, starts, strict=False):
        each.add_to(features, rows, columns, first=start)
    return features


@vector_kernel
def _add_exact(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, first: int, out: np.ndarray
) -> None:
    # Unsigned indices spare a test for a negative one at every access.
    start, channels = np.uint64(first), np.uint64(values.shape[2])
    for pixel in range(len(rows)):
        y = np.uint64(min(rows[pixel], values.shape[0] - 1))
        x = np.uint64(min(columns[pixel], values.shape[1] - 1))
        for channel in range(channels):
            out[pixel, start + channel] += values[y, x, channel]


@vector_kernel
def _add_interpolated(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    row_scale: np.float32,
    column_scale: np.float32,
    first: int,
    out: np.ndarray,
) -> None:
    """Add values that are interpolated bilinearly between the cells' centres.

    The scales are in cells for each pixel.
    """
    last_row, last_column = values.shape[0] - 1, values.shape[1] - 1
    start, channels = np.uint64(first), np.uint64(values.shape[2])
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for pixel in range(len(rows)):
        y = max((np.float32(rows[pixel]) + half) * row_scale - half, zero)
        x = max((np.float32(columns[pixel]) + half) * column_scale - half, zero)
        top, bottom = np.uint64(min(int(y), last_row)), np.uint64(min(int(y) + 1, last_row))
        left, right = np.uint64(min(int(x), last_column)), np.uint64(min(int(x) + 1, last_column))
        down, across = y - np.float32(top), x - np.float32(left)
        top_left, top_right = (one - down) * (one - across), (one - down) * across
        bottom_left, bottom_right = down * (one - across), down * across
        for channel in range(channels):
            out[pixel, start + channel] += (
                top_left * values[top, left, channel]
                + top_right * values[top, right, channel]
                + bottom_left * values[bottom, left, channel]
                + bottom_right * values[bottom, right, channel]
            )
