"""Boost decision stumps over texture-layout features, as in TextonBoost.

Each round tries a random few features and shares the best stump among the few classes that gain
most, with a Newton step on the softmax loss for each one's vote. A gain counts only if two halves
of the images agree on it; otherwise large rectangles learn to recognise single images.
"""

from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.textons.classifier import Stumps

_LEVELS = 32
_CANDIDATES = 40
_SHARING_CLASSES = 3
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
    """Draw off-centre rectangles; most read a class probability, and the rest a texton."""
    of_class = random.random(count) < 0.75
    channel = np.where(
        of_class, random.integers(classes, size=count), classes + random.integers(words, size=count)
    )
    sides = np.rint(_LONGEST_SIDE ** random.uniform(0.15, 1, (count, 2))).astype(int)
    corners = np.rint(random.normal(0, 0.6, (count, 2)) * (sides + 1) - (sides - 1) / 2).astype(int)
    return np.column_stack([channel, corners, corners + sides]).astype(np.int32)


def to_levels(densities: np.ndarray) -> np.ndarray:
    return np.searchsorted(_thresholds(), densities).astype(np.uint8)


def boost(
    cells: Cells,
    images: np.ndarray,
    features: np.ndarray,
    rows: np.ndarray,
    rounds: int,
    random: np.random.Generator,
) -> tuple[Stumps, np.ndarray]:
    """Fit on `rows`, given each cell's image.

    Also returns the weight of the other cells that are wrong after 0, 1, ... `rounds` rounds.
    """
    scores = cells.scores.copy()
    others = np.setdiff1d(np.arange(len(scores)), rows)
    chosen, levels = np.zeros((2, rounds), np.intp)
    votes, errors = np.zeros((rounds, 2, scores.shape[1]), np.float32), np.zeros(rounds + 1)
    for number in range(rounds + 1):
        if number % 10 == 0:
            wrong = scores[others].argmax(axis=1) != cells.labels[others]
            errors[number:] = cells.weights[others][wrong].sum()
        if number == rounds or not len(rows):
            continue
        batch = np.sort(random.choice(rows, int(_ROW_SHARE * len(rows)) + 1, replace=False))
        in_first_half = (random.random(images.max() + 1) < 0.5)[images[batch]]
        candidates = random.integers(len(features), size=_CANDIDATES)
        slopes = _slopes(scores[batch], cells.labels[batch], cells.weights[batch])
        halves = (
            _histograms(cells.levels, candidates, batch[half], slopes[half])
            for half in (in_first_half, ~in_first_half)
        )
        best, levels[number], votes[number] = _best_stump(*halves)
        chosen[number] = candidates[best]
        scores += votes[number][(cells.levels[chosen[number]] > levels[number]).view(np.uint8)]
    return Stumps(features[chosen], _thresholds()[levels], votes), errors


def _slopes(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute each cell's negative gradient of the loss for each class, and then its curvature."""
    probabilities, shares = softmax(scores), (weights / weights.sum())[:, None]
    downhill, curvature = -probabilities * shares, probabilities * (1 - probabilities) * shares
    downhill[np.arange(len(labels)), labels] += shares[:, 0]
    # A class's overall bias is the stacker's job, so stumps get no credit for shifting it.
    downhill -= curvature * downhill.sum(axis=0) / (curvature.sum(axis=0) + 1e-6)
    return np.hstack([downhill, curvature])


def _best_stump(one_half: np.ndarray, other_half: np.ndarray) -> tuple[int, int, np.ndarray]:
    """Find the candidate, the level and the (2, classes) votes on which both halves agree most."""
    classes = one_half.shape[2] // 2
    one, other = (
        np.stack([below, below[:, -1:] - below], axis=2)[:, :-1]
        for below in (one_half.cumsum(axis=1), other_half.cumsum(axis=1))
    )
    curvature = (one + other)[..., classes:] + _DAMPING
    gains = (one[..., :classes] * other[..., :classes] / curvature).sum(axis=2)
    cutoff = np.sort(gains, axis=2)[..., -min(_SHARING_CLASSES, classes), None]
    gains = np.where(gains >= cutoff, np.maximum(gains, 0), 0)
    best, level = np.unravel_index(gains.sum(axis=2).argmax(), gains.shape[:2])
    steps = (one + other)[best, level, :, :classes] / curvature[best, level]
    return int(best), int(level), _SHRINKAGE * steps * (gains[best, level] > 0)


def first_rounds(stumps: Stumps, rounds: int) -> Stumps:
    return Stumps(stumps.features[:rounds], stumps.thresholds[:rounds], stumps.votes[:rounds])


def _thresholds() -> np.ndarray:
    """List thresholds, which are closer together near 0, where texton densities lie."""
    return (np.arange(1, _LEVELS, dtype=np.float32) / _LEVELS) ** 2.5


@vector_kernel
def _histograms(
    levels: np.ndarray, candidates: np.ndarray, rows: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Sum `slopes`, which has a row for each of `rows`, as (candidates, levels, columns)."""
    sums = np.zeros((len(candidates), _LEVELS, slopes.shape[1]), np.float32)
    for slot in range(len(candidates)):
        for index in range(len(rows)):
            level = levels[candidates[slot], rows[index]]
            for column in range(slopes.shape[1]):
                sums[slot, level, column] += slopes[index, column]
    return sums
