"""The one learner from sparse labels: for a photo's strokes, for the page and for training."""

from collections.abc import Callable
from math import prod
from typing import Protocol

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import FeatureMap
from ahnseg.unaries.classifiers import Perceptron, log_softmax, softmax
from ahnseg.unaries.fitting import (
    QUANTUM,
    Examples,
    Schedule,
    Standardiser,
    draw_by_class,
    fit_classifier,
)
from ahnseg.unaries.pretrained import Description, classify

_SAMPLES, _SAMPLES_TO_STANDARDISE = 3000, 2000
_EXAMPLES_A_CLASS = 600
# A power of each class's share of the image. Around thin things a classifier spills over, so a rare
# class is held back.
_RESTRAINT, _RESTRAINT_ROUNDS = 0.45, 8
# Rounds of guessing the unpainted pixels, and the share of them that is learned from.
_GUESSING_ROUNDS, _SHARE_GUESSED = 3, 0.2
# Smoothed labels leave a rare class a few percent everywhere, which must not count as its share.
_SHARP = 100.0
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
    smoothing=0.02,
)


class Described(Protocol):
    """An image's features, as a `Description` has them."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def meaning(self) -> FeatureMap: ...

    def at(self, pixels: np.ndarray) -> np.ndarray: ...


def examples_from(description: Described, labels: np.ndarray) -> Examples:
    """Some pixels of each class: sorted by class, and in random order within it."""
    random, drawn = np.random.default_rng(0), [np.zeros(0, int)]
    for label in np.setdiff1d(labels, [VOID]):
        drawn.append(random.permutation(np.flatnonzero(labels == label))[:_EXAMPLES_A_CLASS])
    pixels = np.concatenate(drawn)
    return Examples(description.at(pixels).astype(np.float16), labels.ravel()[pixels])


def fitted_scores(
    description: Description,
    labels: np.ndarray,
    classes: int,
    examples: Examples | None = None,
    pixels_for_half: int = 1,
) -> np.ndarray:
    """Every pixel's log-probabilities, from the `fitted_classifier`."""
    net = fitted_classifier(description, labels, classes, examples, pixels_for_half)
    return log_softmax(classify(net, description))


def fitted_classifier(
    description: Described,
    labels: np.ndarray,
    classes: int,
    examples: Examples | None = None,
    pixels_for_half: int = 1,
) -> Perceptron:
    """Classes count alike, however much of each was labelled.

    There may be `examples` beside the photo's `labels`. A class's labelled pixels weigh as much as
    its examples once there are `pixels_for_half`.
    """
    random = np.random.default_rng(0)
    examples = examples or examples_from(description, np.zeros(0, np.uint8))
    shown = [label for label in range(classes) if label in labels or label in examples.labels]
    parts, count = [], _SAMPLES // len(shown)
    for label in shown:
        here, elsewhere = np.flatnonzero(labels == label), np.flatnonzero(examples.labels == label)
        own = round(count * min(len(here) / pixels_for_half, 1) / 2)
        if not len(elsewhere):
            own = count
        parts.append(description.at(random.choice(here, own)))
        parts.append(examples.features[random.choice(elsewhere, count - own)].astype(np.float32))
    anywhere = random.integers(prod(description.shape), size=_SAMPLES_TO_STANDARDISE)
    standardiser = Standardiser.of(description.at(anywhere))
    fitted = fit_classifier(
        Examples(standardiser.quantised(np.concatenate(parts)), np.repeat(shown, count)),
        classes,
        _SCHEDULE,
        seed=0,
        rows=np.arange(count * len(shown)),
        wide_inputs=description.meaning.values.shape[2],
    )
    return standardiser.folded_into(fitted)


def with_guessed_labels(
    examples: Examples,
    rows: np.ndarray,
    classes: int,
    fit: Callable[[Examples, np.ndarray], Perceptron],
    random: np.random.Generator,
) -> tuple[Examples, np.ndarray]:
    """The examples with guesses for those of `rows` that are VOID, and the rows to learn from.

    Strokes avoid outlines, and show little of a class's variety. Each round carries the classifier
    a little further into what they leave out. The VOID rows must have been drawn evenly.
    """
    painted, anywhere = rows[examples.labels[rows] != VOID], rows[examples.labels[rows] == VOID]
    examples, rows = Examples(examples.features, examples.labels.copy()), painted
    for _ in range(_GUESSING_ROUNDS if len(painted) else 0):
        scores = fit(examples, rows).scores(examples.features[anywhere], QUANTUM)
        taught = np.bincount(examples.labels[rows], minlength=classes) / len(rows) + 1e-3
        guesses = (scores + estimated_prior(scores, taught, _SHARP)).argmax(axis=1)
        examples.labels[anywhere] = guesses
        drawn, _ = draw_by_class(guesses, int(_SHARE_GUESSED * len(anywhere)) + 1, random)
        rows = np.concatenate(
            [painted, np.resize(random.permutation(anywhere[drawn]), len(painted))]
        )
    return examples, rows


def estimated_prior(
    scores: np.ndarray, taught: np.ndarray | float = 1.0, sharpness: float = 1.0
) -> np.ndarray:
    """A prior from the classes' shares, which are estimated again under that prior.

    People paint far more of a rare class than its share. `taught` are the shares that were learned.
    """
    prior = np.zeros(scores.shape[1], np.float32)
    for _ in range(_RESTRAINT_ROUNDS):
        prior = _RESTRAINT * np.log(mean_shares(softmax(sharpness * (scores + prior))) / taught)
    return prior


def mean_shares(probabilities: np.ndarray) -> np.ndarray:
    return np.asarray(probabilities.mean(axis=0) + 1e-4)
