"""Boosting stumps over texture-layout features, as in TextonBoost.

Each round tries a random few features and shares the best stump among all classes, with a
Newton step on the softmax loss for each class's vote.
"""

from dataclasses import dataclass

import numpy as np

from ahnseg.compiled import vector_kernel
from ahnseg.unaries.layout import Stumps
from ahnseg.unaries.perceptron import log_softmax, softmax

_LEVELS = 32
_CANDIDATES = 40
_ROW_SHARE = 0.2
_SHRINKAGE = 0.15
_DAMPING = 0.004
_LONGEST_SIDE = 16


@dataclass(frozen=True)
class Cells:
    """Sampled cells: (features, cells) density levels, and what is known of each cell."""

    levels: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    weights: np.ndarray


def random_features(
    count: int, classes: int, words: int, random: np.random.Generator
) -> np.ndarray:
    """Off-centre rectangles; half of them read a class probability, and half a texton."""
    of_class = random.random(count) < 0.5
    channel = np.where(
        of_class, random.integers(classes, size=count), classes + random.integers(words, size=count)
    )
    sides = np.rint(_LONGEST_SIDE ** random.uniform(0.15, 1, (count, 2))).astype(int)
    corners = np.rint(random.normal(0, 0.6, (count, 2)) * sides - (sides - 1) / 2).astype(int)
    return np.column_stack([channel, corners, corners + sides]).astype(np.int32)


def to_levels(densities: np.ndarray) -> np.ndarray:
    return np.searchsorted(_thresholds(), densities).astype(np.uint8)


def boost(
    cells: Cells, features: np.ndarray, rows: np.ndarray, rounds: int, random: np.random.Generator
) -> tuple[Stumps, np.ndarray]:
    """Fit on `rows`. Also returns the loss on all other cells after 0, 1, ... `rounds` rounds."""
    scores, classes = cells.scores.copy(), cells.scores.shape[1]
    others = np.setdiff1d(np.arange(len(scores)), rows)
    chosen, levels = np.zeros((2, rounds), np.intp)
    votes, losses = np.zeros((rounds, 2, classes), np.float32), np.zeros(rounds + 1)
    for number in range(rounds + 1):
        if number % 10 == 0:
            held = log_softmax(scores[others])[np.arange(len(others)), cells.labels[others]]
            losses[number:] = -held @ cells.weights[others]
        if number == rounds or not len(rows):
            continue
        batch = np.sort(random.choice(rows, int(_ROW_SHARE * len(rows)) + 1, replace=False))
        weights = (cells.weights[batch] / cells.weights[batch].sum())[:, None]
        probabilities = softmax(scores[batch])
        slopes = np.hstack([-probabilities, probabilities * (1 - probabilities)])
        slopes[np.arange(len(batch)), cells.labels[batch]] += 1
        candidates = random.integers(len(features), size=_CANDIDATES)
        below = _histograms(cells.levels, candidates, batch, slopes * weights).cumsum(axis=1)
        sides = np.stack([below, below[:, -1:] - below], axis=2)[:, :-1]
        steps = sides[..., :classes] / (sides[..., classes:] + _DAMPING)
        gains = (steps * sides[..., :classes]).sum(axis=(2, 3))
        best, level = np.unravel_index(gains.argmax(), gains.shape)
        chosen[number], levels[number] = candidates[best], level
        votes[number] = _SHRINKAGE * steps[best, level]
        scores += votes[number][(cells.levels[chosen[number]] > level).view(np.uint8)]
    return Stumps(features[chosen], _thresholds()[levels], votes), losses


def first_rounds(stumps: Stumps, rounds: int) -> Stumps:
    return Stumps(stumps.features[:rounds], stumps.thresholds[:rounds], stumps.votes[:rounds])


def _thresholds() -> np.ndarray:
    """Closer together near 0, where texton densities lie."""
    return (np.arange(1, _LEVELS, dtype=np.float32) / _LEVELS) ** 2.5


@vector_kernel
def _histograms(
    levels: np.ndarray, candidates: np.ndarray, rows: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    sums = np.zeros((len(candidates), _LEVELS, slopes.shape[1]), np.float32)
    for slot in range(len(candidates)):
        for index in range(len(rows)):
            level = levels[candidates[slot], rows[index]]
            for column in range(slopes.shape[1]):
                sums[slot, level, column] += slopes[index, column]
    return sums
