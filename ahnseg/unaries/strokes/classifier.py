"""A small classifier, fitted to the labelled pixels of one photo or of several."""

from math import prod
from typing import NamedTuple

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.unaries.fitting import Schedule, Standardiser, fit_classifier
from ahnseg.unaries.pretrained.source import Description, classify
from ahnseg.unaries.softmax import log_softmax

_SAMPLES, _SAMPLES_TO_STANDARDISE = 3000, 2000
_EXAMPLES_A_CLASS = 600
_SMOOTHING = 0.02
_SCHEDULE = Schedule(
    hidden=32,
    epochs=0,
    batch=128,
    rate=3e-3,
    decay=1.0,
    input_dropout=0.7,
    hidden_dropout=0,
    least_steps=150,
    balance=0,
    wide_gain=0.3,
)


class Examples(NamedTuple):
    """The (examples, inputs) `features` of labelled pixels, and their class numbers."""

    features: np.ndarray
    labels: np.ndarray


def fitted_scores(description: Description, labels: np.ndarray, classes: int) -> np.ndarray:
    """Every pixel's log-probabilities. Classes count alike, however much of each was labelled."""
    random = np.random.default_rng(0)
    by_class = [np.flatnonzero(labels == label) for label in range(classes)]
    shown = [pixels for pixels in by_class if len(pixels)]
    drawn = np.concatenate([random.choice(pixels, _SAMPLES // len(shown)) for pixels in shown])
    return _scores(description, description.at(drawn), labels.ravel()[drawn], classes, random)


def examples_from(description: Description, labels: np.ndarray) -> Examples:
    """Some pixels of each class: sorted by class, and in random order within it."""
    random, drawn = np.random.default_rng(0), [np.zeros(0, int)]
    for label in np.setdiff1d(labels, [VOID]):
        drawn.append(random.permutation(np.flatnonzero(labels == label))[:_EXAMPLES_A_CLASS])
    pixels = np.concatenate(drawn)
    return Examples(description.at(pixels).astype(np.float16), labels.ravel()[pixels])


def scores_from_examples(
    description: Description,
    labels: np.ndarray,
    examples: Examples,
    classes: int,
    pixels_for_half: int = 1,
) -> np.ndarray:
    """The same, with `examples` beside the photo's `labels`.

    A class's labelled pixels weigh as much as its examples once there are `pixels_for_half`.
    """
    random = np.random.default_rng(0)
    shown = [label for label in range(classes) if label in labels or label in examples.labels]
    parts, count = [], _SAMPLES // len(shown)
    for label in shown:
        here, elsewhere = np.flatnonzero(labels == label), np.flatnonzero(examples.labels == label)
        own = round(count * min(len(here) / pixels_for_half, 1) / 2)
        if not len(elsewhere):
            own = count
        parts.append(description.at(random.choice(here, own)))
        parts.append(examples.features[random.choice(elsewhere, count - own)].astype(np.float32))
    return _scores(description, np.concatenate(parts), np.repeat(shown, count), classes, random)


def _scores(
    description: Description,
    features: np.ndarray,
    labels: np.ndarray,
    classes: int,
    random: np.random.Generator,
) -> np.ndarray:
    anywhere = random.integers(prod(description.shape), size=_SAMPLES_TO_STANDARDISE)
    standardiser = Standardiser.of(description.at(anywhere))
    shares = np.eye(classes, dtype=np.float32)[labels]
    fitted = fit_classifier(
        standardiser.quantised(features),
        (1 - _SMOOTHING) * shares + _SMOOTHING / classes,
        _SCHEDULE,
        seed=0,
        rows=np.arange(len(labels)),
        wide_inputs=description.meaning.values.shape[2],
    )
    return log_softmax(classify(standardiser.folded_into(fitted), description))
