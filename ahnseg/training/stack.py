"""Training the blend, the boosted stumps and the detail classifier on out-of-fold opinions."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.colour import to_lab
from ahnseg.training.blending import fit_blend
from ahnseg.training.boosting import Cells, boost, first_rounds, random_features, to_levels
from ahnseg.training.descent import Schedule, fit_perceptron, quantise
from ahnseg.training.first_learners import Dictionaries
from ahnseg.training.job import FOLDS, Job
from ahnseg.training.sampling import at_cell_centres, draw_by_class
from ahnseg.training.stages import Stages
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.classifier import (
    FirstLearners,
    Opinions,
    Stack,
    cell_scores,
    detail_features,
    to_pixels,
)
from ahnseg.unaries.descriptors import filter_bank
from ahnseg.unaries.layout import Stumps, layout_features, layout_integral
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.textons import encode_both_ways

OPINIONS = "out-of-fold opinions"
_DETAIL = Schedule(hidden=48, rate=3e-3, input_dropout=0, hidden_dropout=0.1, least_steps=1000)


@dataclass(frozen=True)
class _Boosted:
    stumps: Stumps
    held_out_errors: np.ndarray


@dataclass(frozen=True)
class _Pixels:
    features: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    weights: np.ndarray


def train_stacks(
    stages: Stages, dictionaries: Dictionaries, first: tuple[FirstLearners, ...]
) -> tuple[Stack, ...]:
    """One stack for each fold, and last the one fitted on all folds."""
    job, sets = stages.job, FOLDS + 1
    stages.run(OPINIONS, _predict, (dictionaries, first[:FOLDS]), job.held_out)
    blend = stages.collect("blend", _fit_blend, None, 1, Blend)[0]
    words = sum(len(dictionary.words) for dictionary in dictionaries)
    count = job.recipe.layout_features
    features = random_features(count, len(job.classes), words, job.random("rectangles"))
    stages.run("layout samples", _sample_layout, (blend, features), job.held_out)
    boosted = stages.collect("boosting", _boost, features, sets, _Boosted)
    rounds = int(np.sum([result.held_out_errors for result in boosted[:FOLDS]], axis=0).argmin())
    stumps = [first_rounds(result.stumps, rounds) for result in boosted]
    stages.run("detail samples", _sample_pixels, (blend, stumps), job.held_out)
    details = stages.collect("detail classifiers", _fit_detail, None, sets, Perceptron)
    return tuple(Stack(blend, *parts) for parts in zip(stumps, details, strict=True))


def _predict(
    job: Job, given: tuple[Dictionaries, tuple[FirstLearners, ...]], image: int
) -> Opinions:
    textons = encode_both_ways(to_lab(job.load(image)[0]), given[0])
    return given[1][job.fold_of[image]].opinions(*textons)


def _draw(job: Job, labels: np.ndarray, total: int, image: int) -> tuple[np.ndarray, np.ndarray]:
    """This image's share of `total` samples, with their weights in the training objective."""
    total = total * 32 // max(len(job.classes), 32)
    drawn, standing_for = draw_by_class(labels, total // len(job.held_out) + 1, job.random(image))
    return drawn, standing_for * job.class_weights[labels[drawn]]


def _fit_blend(job: Job, _: None, __: int) -> Blend:
    opinions, targets = [], []
    for image in job.held_out:
        labels = at_cell_centres(job.load(image)[1])
        cells, weights = _draw(job, labels, job.recipe.cells, image)
        scores = job.cache.load(OPINIONS, image, Opinions).scores
        opinions.append(scores.reshape(len(scores), len(labels), -1)[:, cells])
        targets.append(np.eye(len(job.classes), dtype=np.float32)[labels[cells]] * weights[:, None])
    return fit_blend(job, np.concatenate(opinions, axis=1), np.concatenate(targets))


def _sample_layout(job: Job, given: tuple[Blend, np.ndarray], image: int) -> Cells:
    labels = at_cell_centres(job.load(image)[1])
    cells, weights = _draw(job, labels, job.recipe.cells, image)
    opinions = job.cache.load(OPINIONS, image, Opinions)
    scores = given[0].log_probabilities(opinions.scores)
    densities = layout_features(
        layout_integral(np.exp(scores), opinions.word_counts), given[1], cells
    )
    return Cells(
        to_levels(densities).T, scores.reshape(len(labels), -1)[cells], labels[cells], weights
    )


def _boost(job: Job, features: np.ndarray, fold: int) -> _Boosted:
    parts = [job.cache.load("layout samples", image, Cells) for image in job.held_out]
    cells = Cells(
        np.ascontiguousarray(np.concatenate([part.levels for part in parts], axis=1)),
        np.concatenate([part.scores for part in parts]),
        np.concatenate([part.labels for part in parts]),
        np.concatenate([part.weights for part in parts]),
    )
    images = np.repeat(job.held_out, [len(part.labels) for part in parts])
    rows, random = job.training_rows(images, fold), job.random("boosting", fold)
    return _Boosted(*boost(cells, images, features, rows, job.recipe.boosting_rounds, random))


def _sample_pixels(job: Job, given: tuple[Blend, list[Stumps]], image: int) -> _Pixels:
    photo, truth = job.load(image)
    labels, opinions = truth.ravel(), job.cache.load(OPINIONS, image, Opinions)
    pixels, weights = _draw(job, labels, job.recipe.pixels, image)
    coarse = to_pixels(cell_scores(given[0], given[1][job.fold_of[image]], opinions), truth.shape)
    scores = coarse.reshape(len(labels), -1)[pixels]
    filters = filter_bank(to_lab(photo)).reshape(len(labels), -1)[pixels]
    return _Pixels(quantise(detail_features(scores, filters)), scores, labels[pixels], weights)


def _fit_detail(job: Job, _: None, fold: int) -> Perceptron:
    parts = [job.cache.load("detail samples", image, _Pixels) for image in job.held_out]
    features, scores, labels, weights = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("features", "scores", "labels", "weights")
    )
    targets = np.eye(len(job.classes), dtype=np.float32)[labels] * weights[:, None]
    rows = job.training_rows(np.repeat(job.held_out, [len(part.labels) for part in parts]), fold)
    schedule = replace(_DETAIL, epochs=job.recipe.schedule.epochs)
    return fit_perceptron(features, targets, rows, schedule, job.seed + fold, base_scores=scores)
