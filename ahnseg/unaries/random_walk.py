"""Spread strokes over an image, by a random walk between patches that look alike.

A patch gets the class of the stroke at which a walk from it is likely to end. The walk seldom
leaves an object, so it reaches parts that look unlike the painted one.
"""

import numpy as np
from scipy import linalg

from ahnseg.image.classes import VOID

# A step's weight falls by e for this much less cosine. The reach is a Gaussian's, in patches.
_LIKENESS, _REACH = 0.07, 5.0
# It keeps a patch that is unlike all others connected to them.
_LEAST_WEIGHT = 1e-14


def walk_ends(
    patches: np.ndarray, strokes: np.ndarray, classes: int, giving_up: float = 0.0
) -> np.ndarray:
    """Compute (rows, columns, classes) chances of ending at each class's strokes.

    At every step a walk ends nowhere with the chance `giving_up`.
    """
    weights, counts = step_weights(patches), _painted_counts(strokes, patches.shape, classes)
    ends = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    free = ~counts.any(axis=1)
    if free.any():
        from_free = weights[free]
        laplacian = np.diag((1 + giving_up) * from_free.sum(axis=1)) - from_free[:, free]
        factor = linalg.cho_factor(laplacian, overwrite_a=True, check_finite=False)
        ends[free] = linalg.cho_solve(factor, from_free @ ends, check_finite=False)
    return np.clip(ends, 0, 1).reshape(*patches.shape[:2], classes).astype(np.float32)


def step_weights(patches: np.ndarray) -> np.ndarray:
    vectors = patches.reshape(-1, patches.shape[2])
    rows, columns = np.indices(patches.shape[:2], np.float32).reshape(2, -1)
    apart = (rows[:, None] - rows) ** 2 + (columns[:, None] - columns) ** 2
    exponents = (vectors @ vectors.T - 1) / _LIKENESS - apart / (2 * _REACH**2)
    weights = np.exp(np.maximum(exponents, np.log(_LEAST_WEIGHT)), dtype=np.float64)
    np.fill_diagonal(weights, 0)
    # Or a wide, even background would draw every walk in.
    scale = np.maximum(weights.sum(axis=1), _LEAST_WEIGHT) ** -0.5
    return np.asarray(weights * scale * scale[:, None])


def _painted_counts(strokes: np.ndarray, grid: tuple[int, ...], classes: int) -> np.ndarray:
    """Count the painted pixels, as (patches, classes)."""
    ys, xs = np.nonzero(strokes != VOID)
    patch = ys * grid[0] // strokes.shape[0] * grid[1] + xs * grid[1] // strokes.shape[1]
    counts = np.bincount(patch * classes + strokes[ys, xs], minlength=grid[0] * grid[1] * classes)
    return counts.reshape(-1, classes)
