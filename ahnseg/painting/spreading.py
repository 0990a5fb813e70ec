"""From a sheet's marks to the scores of any of its pixels."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.painting import kernels, second_look
from ahnseg.painting.features import GROUPS, Features
from ahnseg.painting.marks import Mark
from ahnseg.painting.starts import Start
from ahnseg.painting.tuning import Tuning, bundled_tuning, group_numbers

# So many likenesses are computed at once, which keeps them in the processor's cache.
_AT_ONCE = 200_000
# On an accepted mask, likeness halves within a twentieth of the image's side.
_LEAST_SCALE_OF_PLACE = 3.3


@dataclass(frozen=True)
class Spread:
    """The start's chances times `trust`, a kernel regression, and perhaps a `second` look."""

    trust: float
    scales: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    constant: np.ndarray
    groups: np.ndarray
    second: np.ndarray | None = None

    def scores(self, traits: np.ndarray, chances: np.ndarray) -> np.ndarray:
        scores, rows = self.trust * chances + self.constant, _AT_ONCE // len(self.weights) + 64
        for first in range(0, len(traits), rows):
            own, total = traits[first : first + rows], scores[first : first + rows]
            total += kernels.likeness_to(own, self.matrix, self.scales) @ self.weights
            if self.second is not None:
                total += second_look.inputs_of(own, self.groups) @ self.second
        return scores


def spread_marks(
    marks: Sequence[Mark], features: Features, start: Start, classes: np.ndarray
) -> Spread | None:
    """Scores have a column for each of the `classes`. None if there are no marks."""
    if not marks:
        return None
    places = zip(*((mark.rows, mark.columns) for mark in marks), strict=True)
    pixels = features.of(*map(np.concatenate, places))
    marked = marked_pixels(marks, pixels.traits, start.chances(pixels, classes), classes)
    tuning = _for_last_touches(bundled_tuning()) if start.is_accepted else bundled_tuning()
    return fitted_spread(marked, features.sample, group_numbers(features.groups), tuning)


def marked_pixels(
    marks: Sequence[Mark], traits: np.ndarray, chances: np.ndarray, classes: np.ndarray
) -> kernels.Marked:
    known = set(classes[chances.any(axis=0)].tolist())
    steps: list[kernels.Step] = []
    end = 0
    for count, mark in enumerate(marks, 1):
        brings_class, end = mark.label not in known, end + len(mark.rows)
        known.add(mark.label)
        if len(known) >= 2 or chances.any():
            first = steps[-1].end if steps else 0
            steps.append(kernels.Step(first, end, count, mark.length, brings_class))
    labels = np.repeat([mark.label for mark in marks], [len(mark.rows) for mark in marks])
    return kernels.Marked(traits, (labels[:, None] == classes).astype(np.float32), chances, steps)


def fitted_spread(
    marked: kernels.Marked, sample: np.ndarray, groups: np.ndarray, tuning: Tuning
) -> Spread:
    """`sample` has the traits of pixels from all over the image."""
    scales = np.exp(tuning.scales[:, groups])
    typical = kernels.likeness(sample, marked.traits, scales[:1]).mean(axis=0)
    last = deque(kernels.regressions(marked, scales, typical, tuning), maxlen=1).pop()
    weights, constant = (each.astype(np.float32) for each in last)
    matrix = kernels.kernel_matrix(marked.traits, scales)
    spread = Spread(float(np.exp(tuning.start)), scales, matrix, weights, constant, groups)
    if marked.chances.any():  # the start has seen the whole image already
        return spread
    scores = spread.scores(sample, np.zeros((len(sample), len(constant)), np.float32))
    inputs = second_look.inputs_of(sample, groups)
    fit = second_look.projection(inputs, groups, tuning)
    second = second_look.coefficients(
        inputs, fit, scores.T.copy(), marked.steps[-1].lateness, tuning
    )
    return replace(spread, second=second.T.astype(np.float32))


def _for_last_touches(tuning: Tuning) -> Tuning:
    """Every kernel is local, and a stroke that agrees with the mask has nothing to add."""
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
