"""Strokes that correct other scores. A correction spreads over the region that it was drawn in.

The constants were chosen on the tuning half of scripts/benchmark_corrections.py.
"""

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.label_images import positions_among
from ahnseg.unaries.softmax import softmax
from ahnseg.unaries.strokes.classifier import fitted_scores
from ahnseg.unaries.strokes.describing import Appearance
from ahnseg.unaries.strokes.walking import walk_ends

# The chance that a walk stops at each step. Where it stops, the old scores stand.
_GIVING_UP = 0.01
# The classifier learns from pixels whose walks are at least this likely to end alike.
_CLEAR = 0.7
_WALK_WEIGHT, _WALK_FLOOR = 2.0, 0.01
_SHARPNESS = 2.0
# A class that no stroke lies on was not called wrong. It gives up at most this much probability.
_MOST_FROM_OTHERS = 0.3
_LEAST_PROBABILITY = 1e-30


def corrected_scores(scores: np.ndarray, appearance: Appearance, strokes: np.ndarray) -> np.ndarray:
    """Log-probabilities: a mixture of the old ones, and of the classes that were painted."""
    painted = np.setdiff1d(strokes, [VOID])
    own = positions_among(painted, strokes)
    ends = walk_ends(appearance.patches, own, len(painted), _GIVING_UP)
    # One more choice follows the painted classes: to leave a pixel as it is.
    ends = enlarged(np.dstack([ends, np.maximum(1 - ends.sum(axis=2), 0)]), strokes.shape)
    clear = np.where(ends.max(axis=2) >= _CLEAR, ends.argmax(axis=2), VOID)
    in_question = _chance_of_classes_under(strokes, scores, painted)
    clear[in_question < _MOST_FROM_OTHERS] = len(painted)
    choices = fitted_scores(appearance.pixels, np.where(own == VOID, clear, own), ends.shape[2])
    changes = softmax(_SHARPNESS * (choices + _WALK_WEIGHT * np.log(ends + _WALK_FLOOR)))[..., :-1]
    changes *= (_MOST_FROM_OTHERS + (1 - _MOST_FROM_OTHERS) * in_question)[..., None]
    probabilities = np.exp(scores) * np.maximum(1 - changes.sum(axis=2, keepdims=True), 0)
    probabilities[..., painted] += changes
    return np.asarray(np.log(np.maximum(probabilities, _LEAST_PROBABILITY)))


def _chance_of_classes_under(
    strokes: np.ndarray, scores: np.ndarray, painted: np.ndarray
) -> np.ndarray:
    """For each pixel: that it has a painted class, or one that was painted over."""
    classes = np.union1d(scores[strokes != VOID].argmax(axis=1), painted)
    return np.asarray(np.exp(scores[..., classes]).sum(axis=2))
