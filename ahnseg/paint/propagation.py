"""Propagate strokes to any pixel: by kernel regression, and then by self-training.

No array is changed in place, as tuning differentiates this code.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.paint import kernel_regression, propagation
from ahnseg.paint.features import GROUPS, Features
from ahnseg.paint.kernel_regression import Tuning, bundled_tuning, group_numbers
from ahnseg.paint.marks import Mark, find_flanks
from ahnseg.paint.priors import Prior

_ROUNDS, _LEAST_SHARE = 2, 0.003
_EMBEDDINGS, _PLACE = GROUPS.index("embeddings"), GROUPS.index("place")
# So many likenesses are computed at once, which keeps them in the processor's cache.
_AT_ONCE = 200_000
# On an accepted mask, likeness halves within a twentieth of the image's side.
_LEAST_SCALE_OF_PLACE = 3.3
# A thin class has spilled over if it takes this share of its stroke's flanks.
_SPILLED, _FLANK_STEP = 0.3, 6


def inputs_of(descriptors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Build the linear classifier's input: all but position, the filters' sizes, and a constant."""
    filters, others = (
        descriptors[:, : (groups < _EMBEDDINGS).sum()],
        descriptors[:, : (groups < _PLACE).sum()],
    )
    return np.hstack([others, np.abs(filters), np.ones((len(descriptors), 1), np.float32)])


def projection(inputs: np.ndarray, groups: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Compute ridge regression's matrix from targets to coefficients.

    Each group has its own `ridge`.
    """
    own = np.concatenate([groups[groups < _PLACE], groups[groups < _EMBEDDINGS], [_PLACE]])
    ridge = np.diag(np.exp(tuning.ridge[own]) + 1e-5)
    return inputs @ (np.linalg.inv(inputs.T @ inputs / len(inputs) + ridge) / len(inputs))


def coefficients(
    inputs: np.ndarray, fit: np.ndarray, scores: np.ndarray, lateness: float, tuning: Tuning
) -> np.ndarray:
    """Fit self-training's coefficients. Times `inputs`, they add to the (classes, pixels) scores.

    `fit` is the inputs' `projection`. The scores are made into probabilities with a `sharpness`.
    The fit counts by its `gain`, and more for a rare class, by `rarity`. Shares are a `prior`.
    Gain and prior depend on how much of the answer a linear classifier cannot explain.
    """
    total = scores
    is_constant = np.arange(inputs.shape[1]) == inputs.shape[1] - 1
    sharpness = np.exp(tuning.sharpness @ np.array([1, lateness]))
    for number in range(_ROUNDS):
        chances = soften(total, sharpness / (margins(total).mean() + 1e-6))
        shares = np.log(chances.mean(axis=1, keepdims=True) + _LEAST_SHARE)
        found = chances @ fit
        unexplained = ((found @ inputs.T - chances) ** 2).mean(axis=1) / (
            chances.var(axis=1) + 1e-4
        )
        covariates = np.array([1, lateness, 4 * unexplained.mean() - 1.5, number - 0.5])
        found = found * np.exp(tuning.gain @ covariates - 0.3 * tuning.rarity * shares)
        found = found + is_constant * (0.05 * tuning.prior @ covariates * shares)
        total = scores + found @ inputs.T
    return found


def soften(scores: np.ndarray, sharpness: float) -> np.ndarray:
    odds = np.exp((scores - scores.max(axis=0)) * sharpness)
    return odds / odds.sum(axis=0)


def margins(scores: np.ndarray) -> np.ndarray:
    """Return the margin of each pixel's best class over the next."""
    is_best = np.arange(len(scores))[:, None] == np.argmax(scores, axis=0)
    return scores.max(axis=0) - np.where(is_best, -np.inf, scores).max(axis=0)


@dataclass(frozen=True)
class Spread:
    """The propagation: the prior times `trust`, a kernel regression, and any self-training."""

    trust: float
    scales: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    constant: np.ndarray
    groups: np.ndarray
    second: np.ndarray | None = None

    def scores(self, descriptors: np.ndarray, chances: np.ndarray) -> np.ndarray:
        scores, rows = self.trust * chances + self.constant, _AT_ONCE // len(self.weights) + 64
        for first in range(0, len(descriptors), rows):
            own, total = descriptors[first : first + rows], scores[first : first + rows]
            total += kernel_regression.apply_kernels(own, self.matrix, self.scales) @ self.weights
            if self.second is not None:
                total += propagation.inputs_of(own, self.groups) @ self.second
        return scores


def spread_marks(
    marks: Sequence[Mark], features: Features, start: Prior, classes: np.ndarray
) -> Spread | None:
    """Fit the propagation of the marked pixels.

    Scores have a column for each of the `classes`. None if there are no marks.
    """
    if not marks:
        return None
    marks, known = list(marks), set(start.classes.tolist())
    for number, mark in enumerate(marks):
        if mark.label not in known and (flanks := find_flanks(mark, features)) is not None:
            marks[number] = _kept_narrow(marks, number, flanks, features, start)
        known.add(mark.label)
    return _spread(marks, features, start, classes)


def _kept_narrow(
    marks: Sequence[Mark], number: int, flanks: np.ndarray, features: Features, start: Prior
) -> Mark:
    """Where a class's first stroke spills over from a thin thing, give its flanks another class.

    The user need not then paint beside a crack to show how narrow it is. Only the strokes up to
    the class's first result decide, so that a later one does not undo this.
    """
    mark, pixels = marks[number], features.of(*flanks.T)
    for end in range(number + 1, len(marks) + 1):
        classes = np.union1d(start.classes, [each.label for each in marks[:end]])
        if len(classes) > 1:
            break
    spread = _spread(marks[:end], features, start, classes)
    scores = spread.scores(pixels.descriptors, start.chances(pixels, classes))
    if np.mean(classes[scores.argmax(axis=1)] == mark.label) < _SPILLED:
        return mark
    labels = classes[np.where(classes == mark.label, -np.inf, scores).argmax(axis=1)]
    some = slice(_FLANK_STEP // 2, None, _FLANK_STEP)
    pixels_too = np.concatenate([mark.pixels, flanks[some]])
    return replace(mark, pixels=pixels_too, labels=np.append(mark.labels, labels[some]))


def _spread(marks: Sequence[Mark], features: Features, start: Prior, classes: np.ndarray) -> Spread:
    pixels = features.of(*np.concatenate([mark.pixels for mark in marks]).T)
    marked = marked_pixels(marks, pixels.descriptors, start.chances(pixels, classes), classes)
    tuning = _for_last_touches(bundled_tuning()) if start.is_accepted else bundled_tuning()
    return fit_spread(marked, features.sample, group_numbers(features.groups), tuning)


def marked_pixels(
    marks: Sequence[Mark], descriptors: np.ndarray, chances: np.ndarray, classes: np.ndarray
) -> kernel_regression.Marked:
    known = set(classes[chances.any(axis=0)].tolist())
    steps: list[kernel_regression.Step] = []
    end = 0
    for count, mark in enumerate(marks, 1):
        brings_class, end = mark.label not in known, end + len(mark.pixels)
        known.add(mark.label)
        if len(known) >= 2 or chances.any():
            first = steps[-1].end if steps else 0
            steps.append(kernel_regression.Step(first, end, count, mark.length, brings_class))
    labels = np.concatenate([mark.labels for mark in marks])
    return kernel_regression.Marked(
        descriptors, (labels[:, None] == classes).astype(np.float32), chances, steps
    )


def fit_spread(
    marked: kernel_regression.Marked, sample: np.ndarray, groups: np.ndarray, tuning: Tuning
) -> Spread:
    """Fit the kernel regression, and then the self-training step.

    `sample` has the descriptors of pixels from all over the image.
    """
    scales = np.exp(tuning.scales[:, groups])
    typical = kernel_regression.similarity(sample, marked.descriptors, scales[:1]).mean(axis=0)
    last = deque(kernel_regression.regressions(marked, scales, typical, tuning), maxlen=1).pop()
    weights, constant = (each.astype(np.float32) for each in last)
    matrix = kernel_regression.kernel_matrix(marked.descriptors, scales)
    spread = Spread(float(np.exp(tuning.start)), scales, matrix, weights, constant, groups)
    if marked.chances.any():  # the start has seen the whole image already
        return spread
    scores = spread.scores(sample, np.zeros((len(sample), len(constant)), np.float32))
    inputs = propagation.inputs_of(sample, groups)
    fit = propagation.projection(inputs, groups, tuning)
    second = propagation.coefficients(
        inputs, fit, scores.T.copy(), marked.steps[-1].lateness, tuning
    )
    return replace(spread, second=second.T.astype(np.float32))


def _for_last_touches(tuning: Tuning) -> Tuning:
    """Adapt the tuning to strokes on an accepted mask.

    Every kernel is local, and a stroke that agrees with the mask has nothing to add.
    """
    scales, place = tuning.scales.copy(), GROUPS.index("place")
    scales[:, place] = np.maximum(scales[:, place], _LEAST_SCALE_OF_PLACE)
    always = np.eye(len(tuning.target), dtype=np.float32)[0]
    return replace(
        tuning,
        scales=scales,
        everywhere=-50 * always,
        noise=-5 * always,
        target=tuning.start * always,
    )
