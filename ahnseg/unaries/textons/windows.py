"""Texton statistics in square windows around each cell of a coarse grid."""

import numpy as np

from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.textons.coding import Textons
from ahnseg.unaries.textons.descriptors import STRIDE, at_points
from ahnseg.unaries.textons.pooling import block_starts, normalise, pool

POINTS_PER_CELL = 3
CELL = STRIDE * POINTS_PER_CELL
WINDOW_RADII = (1, 3, 6)
# Large windows on adjacent cells overlap so much that most need not be classified.
WINDOW_STRIDES = (1, 2, 3)


def at_cell_centres(per_pixel: np.ndarray) -> np.ndarray:
    return at_points(per_pixel, CELL).ravel()


def cell_sums(textons: Textons) -> np.ndarray:
    """Pooled codes as a (cell rows, cell columns, length) array."""
    rows, columns = (np.arange(n) // POINTS_PER_CELL for n in textons.grid)
    height, width = rows[-1] + 1, columns[-1] + 1
    return pool(textons, rows[:, None] * width + columns, height * width).reshape(height, width, -1)


def integral_image(cells: np.ndarray) -> np.ndarray:
    """Cumulative sums over both grid axes, behind a row and a column of zeros."""
    integral = np.zeros((cells.shape[0] + 1, cells.shape[1] + 1, cells.shape[2]), np.float32)
    for row in range(cells.shape[0]):
        np.add(integral[row, 1:], cells[row], out=integral[row + 1, 1:])
    for column in range(cells.shape[1]):
        integral[:, column + 1] += integral[:, column]
    return integral


def cell_positions(height: int, width: int) -> np.ndarray:
    """Per cell: its height in the image, and its distance from the middle row and column."""
    down, across = np.meshgrid(
        (np.arange(height) + 0.5) / height, (np.arange(width) + 0.5) / width, indexing="ij"
    )
    columns = [2 * down - 1, np.abs(4 * down - 2) - 1, np.abs(4 * across - 2) - 1]
    return np.stack(columns, axis=-1).reshape(-1, 3).astype(np.float32)


def window_features(
    textons: Textons, integral: np.ndarray, radius: int, cells: np.ndarray
) -> np.ndarray:
    """The window classifier's input, for the given row-major cell numbers."""
    starts = block_starts(textons)
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    features = np.empty((len(cells), starts[-1] + 4), np.float32)
    _window_sums(integral, cells // width, cells % width, radius, features)
    # These few columns would drown among thousands unless they were scaled up.
    features[:, -4:-1] = 6 * cell_positions(height, width)[cells]
    features[:, -1] = 6 * np.log(radius / 2.5)
    return normalise(features, starts)


@vector_kernel
def _window_sums(
    integral: np.ndarray, rows: np.ndarray, columns: np.ndarray, radius: int, sums: np.ndarray
) -> None:
    """Fill a row of `sums` for each cell at (`rows`, `columns`), from an `integral_image`."""
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    for cell in range(len(rows)):
        top, bottom = max(rows[cell] - radius, 0), min(rows[cell] + radius + 1, height)
        left, right = max(columns[cell] - radius, 0), min(columns[cell] + radius + 1, width)
        for index in range(integral.shape[2]):
            sums[cell, index] = (integral[bottom, right, index] - integral[top, right, index]) - (
                integral[bottom, left, index] - integral[top, left, index]
            )
