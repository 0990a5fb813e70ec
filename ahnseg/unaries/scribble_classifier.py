"""Train a pixel classifier on scribbles: for one image, for the painting page and for training."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.classes import VOID
from ahnseg.image.feature_maps import FeatureMap, every_pixel, features_at, map_covering
from ahnseg.image.image import Image
from ahnseg.image.resample import scaled_shape
from ahnseg.unaries.classifiers import MLP, log_softmax, softmax
from ahnseg.unaries.filters import filter_responses
from ahnseg.unaries.mlp_training import (
    QUANTUM,
    Examples,
    Schedule,
    Standardiser,
    draw_by_class,
    fit_classifier,
)
from ahnseg.unaries.pretrained import Features, classify

_PATCHES = 1000
_DEPTHS = (0.75, 1.0)
# Without DINOv2, a patch is described by the filters at this many points along each side.
_POINTS = 4
# It is added to those, so that two plain patches point the same way.
_COMMON_PART = 12.0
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


@dataclass(frozen=True)
class Appearance:
    """An image's features for scribbles.

    `pixels` is for the classifier. `patches` are (rows, columns, channels) unit vectors.
    """

    pixels: Features
    patches: np.ndarray


def describe(image: Image, dinov2: Dinov2 | None) -> Appearance:
    responses, (height, width) = filter_responses(image), image.shape
    # A strip gets fewer patches, as it must have at least one row of them.
    patches_a_pixel = min((_PATCHES / (height * width)) ** 0.5, _PATCHES / max(height, width), 0.25)
    if dinov2:
        side = dinov2.backbone.stride * patches_a_pixel * max(height, width)
        patches = dinov2.features(image.guide, side, _DEPTHS)
        embeddings = np.split(patches, len(_DEPTHS), axis=2)[-1]
    else:
        grid = scaled_shape(image.shape, patches_a_pixel)
        rows, columns = every_pixel((_POINTS * grid[0], _POINTS * grid[1]))
        rows = ((rows + 0.5) * height / (_POINTS * grid[0])).astype(np.int32)
        columns = ((columns + 0.5) * width / (_POINTS * grid[1])).astype(np.int32)
        points = features_at(responses, rows, columns)
        usual = Standardiser.of(points)
        embeddings = points.reshape(grid[0], _POINTS, grid[1], _POINTS, -1).mean(axis=(1, 3))
        standardised = (embeddings - usual.mean) / usual.deviation
        patches = np.dstack([standardised, np.full(grid, _COMMON_PART, np.float32)])
    units = patches / np.linalg.norm(patches, axis=2, keepdims=True)
    return Appearance(
        Features(image.shape, map_covering(embeddings, image.shape), responses), units
    )


class HasFeatures(Protocol):
    """Anything that gives an image's features as `Features` does."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def embeddings(self) -> FeatureMap: ...

    def at(self, pixels: np.ndarray) -> np.ndarray: ...


def examples_from(description: HasFeatures, labels: np.ndarray) -> Examples:
    """Draw some pixels of each class: sorted by class, and in random order within it."""
    random, drawn = np.random.default_rng(0), [np.zeros(0, int)]
    for label in np.setdiff1d(labels, [VOID]):
        drawn.append(random.permutation(np.flatnonzero(labels == label))[:_EXAMPLES_A_CLASS])
    pixels = np.concatenate(drawn)
    return Examples(description.at(pixels).astype(np.float16), labels.ravel()[pixels])


def fit_and_score(
    description: Features,
    labels: np.ndarray,
    classes: int,
    examples: Examples | None = None,
    pixels_for_half: int = 1,
) -> np.ndarray:
    """Fit a classifier to the labels, and return every pixel's log-probabilities."""
    net = fit_on_strokes(description, labels, classes, examples, pixels_for_half)
    return log_softmax(classify(net, description))


def fit_on_strokes(
    description: HasFeatures,
    labels: np.ndarray,
    classes: int,
    examples: Examples | None = None,
    pixels_for_half: int = 1,
) -> MLP:
    """Fit an MLP to labelled pixels. Classes count alike, however much of each was labelled.

    There may be `examples` beside the image's `labels`. A class's labelled pixels weigh as much as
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
        wide_inputs=description.embeddings.values.shape[2],
    )
    return standardiser.folded_into(fitted)


def self_train(
    examples: Examples,
    rows: np.ndarray,
    classes: int,
    fit: Callable[[Examples, np.ndarray], MLP],
    random: np.random.Generator,
    share: float = 1.0,
) -> tuple[Examples, np.ndarray]:
    """Self-train: guess the VOID `rows`, and return the examples with the rows to learn from.

    Strokes avoid outlines, and show little of a class's variety. Each round carries the classifier
    a little further into what they leave out. The VOID rows must have been drawn evenly. The
    guessed rows are as many as this `share` of the painted ones.
    """
    painted, anywhere = rows[examples.labels[rows] != VOID], rows[examples.labels[rows] == VOID]
    examples, rows = Examples(examples.features, examples.labels.copy()), painted
    for _ in range(_GUESSING_ROUNDS if len(painted) else 0):
        scores = fit(examples, rows).scores(examples.features[anywhere], QUANTUM)
        taught = np.bincount(examples.labels[rows], minlength=classes) / len(rows) + 1e-3
        guesses = (scores + estimate_prior(scores, taught, _SHARP)).argmax(axis=1)
        examples.labels[anywhere] = guesses
        drawn, _ = draw_by_class(guesses, int(_SHARE_GUESSED * len(anywhere)) + 1, random)
        rows = np.concatenate(
            [painted, np.resize(random.permutation(anywhere[drawn]), round(share * len(painted)))]
        )
    return examples, rows


def estimate_prior(
    scores: np.ndarray, taught: np.ndarray | float = 1.0, sharpness: float = 1.0
) -> np.ndarray:
    """Estimate the classes' prior, by repeatedly measuring their shares under it.

    People paint far more of a rare class than its share. `taught` are the shares that were learned.
    """
    prior = np.zeros(scores.shape[1], np.float32)
    for _ in range(_RESTRAINT_ROUNDS):
        prior = _RESTRAINT * np.log(mean_shares(softmax(sharpness * (scores + prior))) / taught)
    return prior


def mean_shares(probabilities: np.ndarray) -> np.ndarray:
    return np.asarray(probabilities.mean(axis=0) + 1e-4)
