"""Learning from unpainted pixels too, with the labels that the classifier itself gives them.

Strokes avoid outlines, and show little of a class's variety. Each round carries the classifier a
little further into what they leave out.
"""

from collections.abc import Callable

import numpy as np

from ahnseg.training.sampling import draw_by_class
from ahnseg.unaries.fitting import QUANTUM
from ahnseg.unaries.perceptron import Perceptron

# Chosen by cross-validation on the training images of the five sets in data/README.md.
_ROUNDS, _PRIOR_WEIGHT, _SHARE_DRAWN = 3, 0.45, 0.2
_PRIOR_ROUNDS, _LEAST_SHARE = 8, 1e-3
_ROWS_AT_ONCE = 8192
# From every row's label and the rows to learn from, to a classifier.
Fit = Callable[[np.ndarray, np.ndarray], Perceptron]


def with_guessed_labels(
    features: np.ndarray,
    labels: np.ndarray,
    painted: np.ndarray,
    anywhere: np.ndarray,
    fit: Fit,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Every row's label, and rows to learn from: the `painted` ones, and as many guessed ones.

    The rows in `anywhere` are of pixels that were drawn evenly from the images.
    """
    labels, rows = labels.copy(), painted
    if not len(painted):
        return labels, rows
    batches = np.array_split(anywhere, len(anywhere) // _ROWS_AT_ONCE + 1)
    for _ in range(_ROUNDS):
        classifier = fit(labels, rows)
        scores = np.concatenate(
            [classifier.scores(features[batch] * np.float32(QUANTUM)) for batch in batches]
        )
        labels[anywhere] = _best_under_own_prior(scores, labels[rows])
        drawn, _ = draw_by_class(labels[anywhere], int(_SHARE_DRAWN * len(anywhere)), random)
        guessed = np.resize(random.permutation(anywhere[drawn]), len(painted))
        rows = np.concatenate([painted, guessed])
    return labels, rows


def _best_under_own_prior(scores: np.ndarray, taught: np.ndarray) -> np.ndarray:
    """People paint far more of a rare class than its share, and the guesses would spread it."""
    classes, best = scores.shape[1], scores.argmax(axis=1)
    for _ in range(_PRIOR_ROUNDS):
        prior = _PRIOR_WEIGHT * np.log(_shares(best, classes) / _shares(taught, classes))
        best = (scores + prior).argmax(axis=1)
    return np.asarray(best)


def _shares(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.bincount(labels, minlength=classes) / len(labels) + _LEAST_SHARE
