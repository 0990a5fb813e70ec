"""Texture-layout features, and the boosted stumps that read them.

A feature is the density of one channel in a rectangle placed relative to a cell. Channels are the
textons and, as context, the class probabilities of the earlier learners.
"""

from dataclasses import dataclass

import numpy as np

from ahnseg.unaries.textons.pooling import POINTS_PER_CELL, integral_image


@dataclass(frozen=True)
class Stumps:
    """Round r adds `votes[r, 1]` where its feature exceeds `thresholds[r]`, else `votes[r, 0]`.

    A row of `features` is (channel, top, left, bottom, right), in cells from the cell in question.
    """

    features: np.ndarray
    thresholds: np.ndarray
    votes: np.ndarray

    def scores(self, integral: np.ndarray) -> np.ndarray:
        height, width = integral.shape[0] - 1, integral.shape[1] - 1
        above = (
            layout_features(integral, self.features, np.arange(height * width)) > self.thresholds
        )
        scores = above.astype(np.float32) @ (self.votes[:, 1] - self.votes[:, 0])
        return (scores + self.votes[:, 0].sum(axis=0)).reshape(height, width, -1)


def layout_integral(probabilities: np.ndarray, word_counts: np.ndarray) -> np.ndarray:
    """The integral image of all channels: classes first, then textons."""
    densities = word_counts.astype(np.float32) / POINTS_PER_CELL**2
    return integral_image(np.concatenate([probabilities, densities], axis=-1))


def layout_features(integral: np.ndarray, features: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A (cells, features) array. What lies outside the image counts as empty."""
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    channel, top, left, bottom, right = features.T
    area = ((bottom - top) * (right - left)).astype(np.float32)
    top, bottom = (np.clip(cells[:, None] // width + side, 0, height) for side in (top, bottom))
    left, right = (np.clip(cells[:, None] % width + side, 0, width) for side in (left, right))
    total = integral[bottom, right, channel] - integral[top, right, channel]
    total -= integral[bottom, left, channel] - integral[top, left, channel]
    return total / area
