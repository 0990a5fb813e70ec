"""Smoothing that stops at a picture's edges: the domain transform (Gastal and Oliveira, 2011)."""

import numpy as np

from ahnseg.runtime.compiled import vector_kernel

_PASSES = 3


def smooth_within_edges(
    values: np.ndarray, guide: np.ndarray, sigma: float, barrier: float
) -> None:
    """Smooth `values` in place, over about `sigma` pixels.

    Both arrays are (height, width, channels) float32. A change in the `guide` of the usual size is
    as hard to cross as `barrier` pixels are.
    """
    changes = [(np.diff(guide, axis=axis) ** 2).sum(axis=2) for axis in (0, 1)]
    usual = sum(float(each.sum()) for each in changes) / guide[..., 0].size / 2 + 1e-6
    down, across = (1 + barrier / usual * each for each in changes)
    for number in reversed(range(_PASSES)):
        # Each pass is half as wide as the last, and hides its streaks.
        own_sigma = sigma * 2**number * (3 / (4**_PASSES - 1)) ** 0.5
        rate = -(2**0.5) / own_sigma
        _sweep_four_ways(values, np.exp(rate * down), np.exp(rate * across))


@vector_kernel
def _sweep_four_ways(values: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    """Run the recursive filter in each direction.

    `down` and `across` are the shares that pass between neighbours.
    """
    height, width, channels = values.shape

    def mix(own: np.ndarray, other: np.ndarray, share: float) -> None:
        for channel in range(channels):
            own[channel] += share * (other[channel] - own[channel])

    for y in range(height):
        for x in range(1, width):
            mix(values[y, x], values[y, x - 1], across[y, x - 1])
        for x in range(width - 2, -1, -1):
            mix(values[y, x], values[y, x + 1], across[y, x])
    for y in range(1, height):
        for x in range(width):
            mix(values[y, x], values[y - 1, x], down[y - 1, x])
    for y in range(height - 2, -1, -1):
        for x in range(width):
            mix(values[y, x], values[y + 1, x], down[y, x])
