"""A linear classifier that learns from the answer so far, and sees outlines that strokes avoid.

No array is changed in place, as tuning differentiates this code.
"""

import numpy as np

from ahnseg.painting.features import GROUPS
from ahnseg.painting.tuning import Tuning

_ROUNDS, _LEAST_SHARE = 2, 0.003
_MEANING, _PLACE = GROUPS.index("meaning"), GROUPS.index("place")


def inputs_of(traits: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """All but the place, the size of each filter's response, and last a constant."""
    filters, others = traits[:, : (groups < _MEANING).sum()], traits[:, : (groups < _PLACE).sum()]
    return np.hstack([others, np.abs(filters), np.ones((len(traits), 1), np.float32)])


def projection(inputs: np.ndarray, groups: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Ridge regression's matrix from targets to coefficients. Each group has its own `ridge`."""
    own = np.concatenate([groups[groups < _PLACE], groups[groups < _MEANING], [_PLACE]])
    ridge = np.diag(np.exp(tuning.ridge[own]) + 1e-5)
    return inputs @ (np.linalg.inv(inputs.T @ inputs / len(inputs) + ridge) / len(inputs))


def coefficients(
    inputs: np.ndarray, fit: np.ndarray, scores: np.ndarray, lateness: float, tuning: Tuning
) -> np.ndarray:
    """These times the `inputs` are added to the `scores`, which are (classes, pixels).

    `fit` is the inputs' `projection`. The scores are made into probabilities with a `sharpness`.
    The fit counts by its `gain`, and more for a rare class, by `rarity`. Shares are a `prior`.
    Gain and prior depend on how much of the answer a linear classifier cannot explain.
    """
    total = scores
    is_constant = np.arange(inputs.shape[1]) == inputs.shape[1] - 1
    sharpness = np.exp(tuning.sharpness @ np.array([1, lateness]))
    for number in range(_ROUNDS):
        chances = softened(total, sharpness / (leads(total).mean() + 1e-6))
        shares = np.log(chances.mean(axis=1, keepdims=True) + _LEAST_SHARE)
        found = chances @ fit
        unexplained = ((found @ inputs.T - chances) ** 2).mean(axis=1) / (
            chances.var(axis=1) + 1e-4
        )
        facts = np.array([1, lateness, 4 * unexplained.mean() - 1.5, number - 0.5])
        found = found * np.exp(tuning.gain @ facts - 0.3 * tuning.rarity * shares)
        found = found + is_constant * (0.05 * tuning.prior @ facts * shares)
        total = scores + found @ inputs.T
    return found


def softened(scores: np.ndarray, sharpness: float) -> np.ndarray:
    odds = np.exp((scores - scores.max(axis=0)) * sharpness)
    return odds / odds.sum(axis=0)


def leads(scores: np.ndarray) -> np.ndarray:
    """Of each pixel's best class over the next."""
    is_best = np.arange(len(scores))[:, None] == np.argmax(scores, axis=0)
    return scores.max(axis=0) - np.where(is_best, -np.inf, scores).max(axis=0)
