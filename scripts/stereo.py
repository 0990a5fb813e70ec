"""Stereo on scikit-image's motorcycle pair, as in docs/energies.md."""

import numpy as np
from skimage import data

import ahnseg

DISPARITIES = 64


def stereo_network() -> ahnseg.Network:
    left, right, _ = data.stereo_motorcycle()
    unary = np.full((*left.shape[:2], DISPARITIES), 60)
    for shift in range(DISPARITIES):
        difference = left[:, shift:].astype(int) - right[:, : right.shape[1] - shift]
        unary[:, shift:, shift] = np.abs(difference).sum(axis=2).clip(max=60)
    steps = np.abs(np.arange(DISPARITIES)[:, None] - np.arange(DISPARITIES))
    return ahnseg.grid_network(unary, axis_weights=15, label_costs=steps.clip(max=4))
