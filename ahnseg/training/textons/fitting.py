"""Fitting the texton source: its first learners, and then a stack on their out-of-fold opinions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.training.blending import blend_examples, draw_weighted, fit_blend
from ahnseg.training.excerpts import Labelled
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.training.textons.boosting import Cells, boost, first_rounds, random_features, to_levels
from ahnseg.training.textons.first_learners import (
    WORDS,
    Dictionaries,
    fit_to_examples,
    train_dictionaries,
    train_first_learners,
)
from ahnseg.unaries.classifiers import Blend, Perceptron
from ahnseg.unaries.fitting import Examples, Schedule, quantise
from ahnseg.unaries.textons.coding import encode_both_ways
from ahnseg.unaries.textons.descriptors import KINDS, filter_bank
from ahnseg.unaries.textons.layout import Stumps, layout_features, layout_integral
from ahnseg.unaries.textons.pooling import at_cell_centres
from ahnseg.unaries.textons.source import (
    FirstLearners,
    Opinions,
    Stack,
    TextonSource,
    cell_scores,
    pixel_opinions,
    to_pixels,
)

_DETAIL = Schedule(hidden=48, rate=3e-3, input_dropout=0, hidden_dropout=0.1)


@dataclass(frozen=True)
class _Boosted:
    stumps: Stumps
    held_out_errors: np.ndarray


def fit_textons(
    stages: Stages, plan: Plan, images: Pieces[Labelled]
) -> tuple[TextonSource, Pieces[np.ndarray]]:
    """The source, and out-of-fold scores for the overviews of the held-out images."""
    plan = replace(plan, long_side=min(plan.long_side, plan.recipe.textons.long_side))
    shrunk = stages.run("overviews", partial(_shrunk, plan), Arrays, plan.images, images)
    images = shrunk.then(_labelled)
    dictionaries = train_dictionaries(stages, plan, images)
    first = train_first_learners(stages, plan, images, dictionaries)
    look = partial(_opinions, plan, dictionaries, first[:-1])
    opinions = stages.run("out-of-fold opinions", look, Opinions, plan.held_out, images)
    stacks = _train_stacks(stages, plan, images, opinions)
    score = partial(_scores, plan, stacks)
    scores = stages.run("out-of-fold textons", score, np.ndarray, plan.held_out, images, opinions)
    return TextonSource(np.array(plan.long_side), dictionaries, first[-1], stacks[-1]), scores


def _shrunk(plan: Plan, _: int, labelled: Labelled) -> Arrays:
    small = plan.at_working_scale(labelled)
    return small.image.guide, small.masks


def _labelled(arrays: Arrays) -> Labelled:
    return Labelled(Image.of(arrays[0]), arrays[1])


def _train_stacks(
    stages: Stages, plan: Plan, images: Pieces[Labelled], opinions: Pieces[Opinions]
) -> list[Stack]:
    """One stack for each fold, and last the one fitted on all folds."""

    def by_image(stage: str, work: Callable[..., Any], kind: type) -> Pieces[Any]:
        return stages.run(stage, work, kind, plan.held_out, images, opinions)

    def blended(stage: str, work: Callable[..., Arrays]) -> Blend:
        samples = by_image(f"{stage} samples", work, Arrays)
        return stages.once(stage, 0, lambda: fit_blend(plan, list(samples)), Blend)()

    folds, blend = range(plan.folds + 1), blended("cell blend", partial(_judge_cells, plan))
    count, random = plan.recipe.textons.layout_features, plan.random("rectangles")
    features = random_features(count, plan.classes, WORDS * len(KINDS), random)
    cells = by_image("layout samples", partial(_sample_layout, plan, blend, features), Cells)
    boosted = list(stages.run("boosting", partial(_boost, plan, features, cells), _Boosted, folds))
    rounds = int(np.sum([result.held_out_errors for result in boosted[:-1]], axis=0).argmin())
    stumps = [first_rounds(result.stumps, rounds) for result in boosted]
    pixels = by_image("detail samples", partial(_sample_pixels, plan), Examples)
    details = list(
        stages.run("detail classifiers", partial(_fit_detail, plan, pixels), Perceptron, folds)
    )
    final = blended("detail blend", partial(_judge_pixels, plan, blend, stumps, details))
    return [Stack(blend, stumps[fold], details[fold], final) for fold in folds]


def _opinions(
    plan: Plan,
    dictionaries: Dictionaries,
    first: tuple[FirstLearners, ...],
    number: int,
    labelled: Labelled,
) -> Opinions:
    both_ways = encode_both_ways(
        labelled.image, dictionaries, plan.recipe.textons.views_per_image > 1
    )
    return first[plan.fold_of[number]].opinions(*both_ways)


def _judge_cells(plan: Plan, number: int, labelled: Labelled, opinions: Opinions) -> Arrays:
    labels = at_cell_centres(labelled.masks[0])
    return blend_examples(plan, opinions.scores, labels, number, plan.recipe.textons.cells)


def _sample_layout(
    plan: Plan,
    blend: Blend,
    features: np.ndarray,
    number: int,
    labelled: Labelled,
    opinions: Opinions,
) -> Cells:
    labels = plan.to_judge(at_cell_centres(labelled.masks[0]))
    cells, weights = draw_weighted(plan, labels, plan.recipe.textons.cells, number)
    scores = blend.log_probabilities(opinions.scores)
    integral = layout_integral(np.exp(scores), opinions.word_counts)
    levels = to_levels(layout_features(integral, features, cells)).T
    return Cells(levels, scores.reshape(len(labels), -1)[cells], labels[cells], weights)


def _boost(plan: Plan, features: np.ndarray, samples: Pieces[Cells], fold: int) -> _Boosted:
    parts = list(samples)
    cells = Cells(
        np.ascontiguousarray(np.concatenate([part.levels for part in parts], axis=1)),
        np.concatenate([part.scores for part in parts]),
        np.concatenate([part.labels for part in parts]),
        np.concatenate([part.weights for part in parts]),
    )
    images = np.repeat(plan.held_out, [len(part.labels) for part in parts])
    rows, random = plan.training_rows(images, fold), plan.random("boosting", fold)
    return _Boosted(
        *boost(cells, images, features, rows, plan.recipe.textons.boosting_rounds, random)
    )


def _sample_pixels(plan: Plan, number: int, labelled: Labelled, _: Opinions) -> Examples:
    labels = labelled.masks[0].ravel()
    pixels, _weights = draw_weighted(plan, labels, plan.recipe.textons.pixels, number)
    filters = filter_bank(labelled.image).reshape(len(labels), -1)
    return Examples(quantise(filters[pixels]), labels[pixels])


def _fit_detail(plan: Plan, samples: Pieces[Examples], fold: int) -> Perceptron:
    schedule = replace(_DETAIL, least_steps=plan.recipe.textons.detail_steps)
    return fit_to_examples(plan, samples, fold, plan.seed + fold, schedule)


def _judge_pixels(
    plan: Plan,
    blend: Blend,
    stumps: list[Stumps],
    details: list[Perceptron],
    number: int,
    labelled: Labelled,
    opinions: Opinions,
) -> Arrays:
    fold, image = plan.fold_of[number], labelled.image
    coarse = to_pixels(cell_scores(blend, stumps[fold], opinions), image.shape)
    scores = pixel_opinions(coarse, details[fold], filter_bank(image))
    return blend_examples(
        plan, scores, labelled.masks[0].ravel(), number, plan.recipe.textons.cells
    )


def _scores(
    plan: Plan, stacks: list[Stack], number: int, labelled: Labelled, opinions: Opinions
) -> np.ndarray:
    stack = stacks[plan.fold_of[number]]
    return stack.log_probabilities(opinions, filter_bank(labelled.image)).astype(np.float16)
