"""Rate candidate objects by logistic regression, and take the best that do not overlap."""

from dataclasses import dataclass, field
from math import prod

import numpy as np
from scipy.special import expit

from ahnseg.image.instances import keep_largest_pieces
from ahnseg.objects.features import FEATURES

# A candidate's worth rises from 0 to 1 between these IoUs with a true object.
_WORTH = (0.3, 0.85)
_USUAL_THRESHOLD, _MOST_TAKEN = 0.22, 0.3
_USUAL_BIAS, _PENALTY_ON_BIAS = -3.4, 0.5
_NEWTON_STEPS, _LONGEST_STEP, _LEAST_SPREAD = 25, 1.0, 0.02


@dataclass(frozen=True)
class Chooser:
    """A weight for each of the FEATURES, a bias, and the worth that an object must be above."""

    weights: np.ndarray
    bias: np.ndarray
    threshold: np.ndarray = field(default_factory=lambda: np.array(_USUAL_THRESHOLD))

    def rate(self, features: np.ndarray) -> np.ndarray:
        """Estimate each candidate's worth, from 0 to 1."""
        return np.asarray(expit(features @ self.weights + self.bias))


def fit_chooser(features: np.ndarray, ious: np.ndarray, penalty: float) -> Chooser:
    """Fit a chooser to candidates whose best IoU with a true object is known.

    The `penalty` holds the weights near the usual ones of FEATURES.
    """
    usual = np.array(list(FEATURES.values()))
    if not len(ious):
        return Chooser(usual, np.array(_USUAL_BIAS))
    worth, offsets = np.interp(ious, _WORTH, (0, 1)), features @ usual + _USUAL_BIAS
    mean, spread = features.mean(axis=0), np.maximum(features.std(axis=0), _LEAST_SPREAD)
    inputs = np.column_stack([(features - mean) / spread, np.ones(len(features))])
    penalties = np.append(np.full(len(usual), penalty), _PENALTY_ON_BIAS)
    change = np.zeros(len(penalties))
    for _ in range(_NEWTON_STEPS):
        rated = expit(inputs @ change + offsets)
        curvature = inputs.T * (rated * (1 - rated)) @ inputs + np.diag(penalties)
        step = np.linalg.solve(curvature, inputs.T @ (worth - rated) - penalties * change)
        change += step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
    added = change[:-1] / spread
    return Chooser(usual + added, np.array(_USUAL_BIAS + change[-1] - added @ mean))


def choose_objects(
    candidates: list[np.ndarray], worth: np.ndarray, threshold: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Take the candidates' pixels from the best down, and return an instance map.

    One that better ones have taken much of is passed over. Any other gets the pixels that are left.
    """
    objects, count = np.zeros(prod(shape), np.int32), 0
    for number in np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > threshold)]:
        pixels = candidates[number]
        free = pixels[objects[pixels] == 0]
        if len(free) >= (1 - _MOST_TAKEN) * len(pixels):
            objects[free] = count = count + 1
    return keep_largest_pieces(objects.reshape(shape))
