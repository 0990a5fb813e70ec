"""Training the blend, the boosted stumps and the detail classifier on out-of-fold opinions."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.training import sampling
from ahnseg.training.blending import blend_examples, fit_blend
from ahnseg.training.job import Job
from ahnseg.training.stages import Stages
from ahnseg.training.textons.boosting import Cells, boost, first_rounds, random_features, to_levels
from ahnseg.training.textons.first_learners import Dictionaries
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.fitting import Schedule, quantise
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.textons.classifier import (
    FirstLearners,
    Opinions,
    Stack,
    cell_scores,
    pixel_opinions,
    to_pixels,
)
from ahnseg.unaries.textons.coding import encode_both_ways
from ahnseg.unaries.textons.descriptors import filter_bank
from ahnseg.unaries.textons.layout import Stumps, layout_features, layout_integral
from ahnseg.unaries.textons.windows import at_cell_centres

OPINIONS = "out-of-fold opinions"
_DETAIL = Schedule(hidden=48, rate=3e-3, input_dropout=0, hidden_dropout=0.1, least_steps=500)


@dataclass(frozen=True)
class _Boosted:
    stumps: Stumps
    held_out_errors: np.ndarray


def train_stacks(
    stages: Stages, dictionaries: Dictionaries, first: tuple[FirstLearners, ...]
) -> tuple[Stack, ...]:
    """One stack for each fold, and last the one fitted on all folds."""
    job, sets = stages.job, stages.job.folds + 1
    stages.run(OPINIONS, _predict, (dictionaries, first[:-1]), job.held_out)
    blend = stages.collect("blend", _fit_blend, None, 1, Blend)[0]
    words = sum(len(dictionary.words) for dictionary in dictionaries)
    count = job.recipe.textons.layout_features
    features = random_features(count, len(job.classes), words, job.random("rectangles"))
    stages.run("layout samples", _sample_layout, (blend, features), job.held_out)
    boosted = stages.collect("boosting", _boost, features, sets, _Boosted)
    rounds = int(np.sum([result.held_out_errors for result in boosted[:-1]], axis=0).argmin())
    stumps = [first_rounds(result.stumps, rounds) for result in boosted]
    stages.run("detail samples", _sample_pixels, None, job.held_out)
    details = stages.collect("detail classifiers", _fit_detail, None, sets, Perceptron)
    stages.run("out-of-fold pixels", _judge_pixels, (blend, stumps, details), job.held_out)
    final = stages.collect("detail blend", _fit_detail_blend, None, 1, Blend)[0]
    return tuple(Stack(blend, stumps[fold], details[fold], final) for fold in range(sets))


def _predict(
    job: Job, given: tuple[Dictionaries, tuple[FirstLearners, ...]], image: int
) -> Opinions:
    textons = encode_both_ways(Picture(job.load(image)[0]), given[0])
    return given[1][job.fold_of[image]].opinions(*textons)


def _fit_blend(job: Job, _: None, __: int) -> Blend:
    parts = []
    for image in job.held_out:
        scores = job.cache.load(OPINIONS, image, Opinions).scores
        parts.append(
            blend_examples(
                job, scores, at_cell_centres(job.load(image)[1]), image, job.recipe.textons.cells
            )
        )
    return fit_blend(job, parts)


def _sample_layout(job: Job, given: tuple[Blend, np.ndarray], image: int) -> Cells:
    labels = at_cell_centres(job.load(image)[1])
    cells, weights = sampling.draw_weighted(job, labels, job.recipe.textons.cells, image)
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
    return _Boosted(
        *boost(cells, images, features, rows, job.recipe.textons.boosting_rounds, random)
    )


def _sample_pixels(job: Job, _: None, image: int) -> sampling.Examples:
    photo, truth = job.load(image)
    pixels, _weights = sampling.draw_weighted(job, truth.ravel(), job.recipe.textons.pixels, image)
    filters = filter_bank(Picture(photo)).reshape(truth.size, -1)[pixels]
    return sampling.Examples(quantise(filters), sampling.one_hot(job, truth.ravel()[pixels]))


def _fit_detail(job: Job, _: None, fold: int) -> Perceptron:
    parts = {
        image: job.cache.load("detail samples", image, sampling.Examples) for image in job.held_out
    }
    return sampling.fit_to_examples(job, parts, fold, job.seed + fold, _DETAIL)


def _judge_pixels(
    job: Job, given: tuple[Blend, list[Stumps], tuple[Perceptron, ...]], image: int
) -> tuple[np.ndarray, ...]:
    (blend, stumps, details), fold = given, job.fold_of[image]
    photo, truth = job.load(image)
    cells = cell_scores(blend, stumps[fold], job.cache.load(OPINIONS, image, Opinions))
    scores = pixel_opinions(
        to_pixels(cells, truth.shape), details[fold], filter_bank(Picture(photo))
    )
    return blend_examples(job, scores, truth.ravel(), image, job.recipe.textons.cells)


def _fit_detail_blend(job: Job, _: None, __: int) -> Blend:
    parts = [job.cache.load("out-of-fold pixels", i, tuple[np.ndarray, ...]) for i in job.held_out]
    return fit_blend(job, parts)
