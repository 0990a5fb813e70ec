"""Choose and fit the first stage, for each fold.

It is an MLP on DINOv2's features and the filter responses. Where held-out labels show no need of
DINOv2, it reads the filters alone, and where they clearly favour trees, it is trees.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.runtime.messages import log
from ahnseg.training.crops import LabelledImage
from ahnseg.training.plan import Plan
from ahnseg.training.sampling import (
    Sampler,
    Samples,
    WholeSamples,
    as_bytes,
    embed_patches,
    passes_for,
    principal_axes,
)
from ahnseg.training.stacking import best_balance
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.training.trees import fit_folds
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.filters import response_gains
from ahnseg.unaries.mlp_training import QUANTUM, Examples, Standardiser, fit_classifier
from ahnseg.unaries.pretrained import PretrainedSource, on_one_grid
from ahnseg.unaries.scribble_classifier import self_train
from ahnseg.unaries.trees import Trees

_TRIAL_STEPS, _GUESSING_STEPS, _COARSE_CELL = 250, 120, 4
# In held-out mean IoU: what DINOv2 must add, and by how much trees must beat the brief MLPs.
_WORTH_DINOV2, _WORTH_TREES = 0.005, 0.02
# Brief fits see no augmented views, by which DINOv2 would mend about this share of its errors.
_STILL_TO_GAIN = 0.1
# One scene's few shapes flatter DINOv2, which also tells where in the scene a pixel lies.
_CHANCES_IN_A_MARGIN, _CLEAR_MARGIN = 4, 0.25
# Where the filters fall so far short of DINOv2, trees on them are not tried.
_HOPELESS = 0.15


@dataclass(frozen=True)
class _Choice:
    """Whether the first stage reads DINOv2, and each fold's `trees` if they replace the MLP."""

    reads_dinov2: np.ndarray
    trees: tuple[Trees, ...] = ()


def fit_first_stage(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], dinov2: Dinov2 | None
) -> tuple[list[PretrainedSource], Pieces[np.ndarray]]:
    """Fit the plan's `classifiers`. Also return the held-out images' patch embeddings.

    `images` are flat, and at the working scale.
    """
    passes, numbers = passes_for(plan) if dinov2 else [], plan.held_out
    embed = partial(embed_patches, plan, passes, dinov2)
    patches = stages.run("pretrained features", embed, Arrays, numbers, images)
    axes = stages.once("axes", 0, partial(principal_axes, plan, passes, patches), Arrays)
    rendering = images[0].image.rendering
    gains = response_gains(rendering) if rendering and not rendering.is_picture else np.ones(0)
    sampler = Sampler(plan, dinov2, passes, axes(), gains)
    whole = stages.run("samples", sampler.whole, WholeSamples, numbers, images, patches)
    choice = stages.once("choice", 0, partial(_choose, sampler, whole), _Choice)()
    settings = np.array(False), np.array(plan.stride), np.array(_COARSE_CELL)
    embeddings = patches.then(partial(_on_one_grid, bool(choice.reads_dinov2)))
    if choice.trees:
        return [PretrainedSource((), (), *settings, (each,)) for each in choice.trees], embeddings
    skipped = 0 if choice.reads_dinov2 else sampler.components
    sampler = sampler if choice.reads_dinov2 else sampler.without_dinov2()
    known: Pieces[Samples | None] = Pieces.of([None] * len(plan.images))
    known.loaders.update(whole.then(partial(WholeSamples.for_mlp, skipped=skipped)).loaders)
    parts = stages.run("altered views", sampler.all_views, Samples, plan.images, images, known)
    standardiser = stages.once("means", 0, partial(sampler.standardiser, parts), Standardiser)()
    samples = stages.once("pooled samples", 0, partial(as_bytes, parts, standardiser), Samples)
    fit = partial(_fit_fold, sampler, samples, standardiser)
    nets = stages.run("pretrained classifiers", fit, MLP, range(plan.classifiers))
    return [PretrainedSource(tuple(sampler.passes), (net,), *settings) for net in nets], embeddings


def _on_one_grid(is_read: bool, by_pass: Arrays) -> np.ndarray:
    return on_one_grid([each.astype(np.float32) for each in by_pass if is_read])


def _choose(sampler: Sampler, whole: Pieces[WholeSamples]) -> _Choice:
    """Choose the cheapest first stage that does as well as any, on held-out labels."""
    plan = sampler.plan
    must_read = bool(sampler.passes) and not plan.may_drop_dinov2
    if must_read or not plan.compares_features:
        return _Choice(np.array(must_read or not plan.recipe.is_spectral))
    on_filters = _try_mlp(sampler.without_dinov2(), whole, sampler.components)
    on_dinov2 = _try_mlp(sampler, whole, 0) if sampler.passes else on_filters
    log.debug("held-out mean IoU on the filters: %.3f, on DINOv2: %.3f", on_filters, on_dinov2)
    if sampler.passes and not plan.has_points:  # which get no such views
        on_dinov2 += _STILL_TO_GAIN * (1 - on_dinov2)
    if plan.fits_trees and on_filters > on_dinov2 - _HOPELESS:
        samples = Samples.joined(each.for_trees for each in whole if len(each.for_trees.labels))
        nothing = np.zeros((len(samples.labels), plan.classes), np.float32)
        trees, scores = fit_folds(plan, samples, nothing)
        of_trees = best_balance(plan, scores, samples.labels, samples.pixels)[0]
        log.debug("held-out mean IoU of trees: %.3f", of_trees)
        if of_trees > max(on_filters, on_dinov2) + _WORTH_TREES + plan.harmless_loss:
            return _Choice(np.array(False), trees)
    margin = _WORTH_DINOV2 + min(_CHANCES_IN_A_MARGIN * plan.chance, _CLEAR_MARGIN)
    return _Choice(np.array(on_dinov2 > on_filters + margin))


def _try_mlp(sampler: Sampler, whole: Pieces[WholeSamples], skipped: int) -> float:
    """Measure the held-out mean IoU of brief fits."""
    plan, parts = sampler.plan, [each.for_mlp(skipped) for each in whole]
    samples = as_bytes(parts, sampler.standardiser(parts))
    scores = np.zeros((len(samples.labels), plan.classes), np.float32)
    for fold in range(plan.folds):
        net = _learn(sampler, samples, _TRIAL_STEPS, fold)
        is_held_out = plan.fold_of[samples.image] == fold
        scores[is_held_out] = net.scores(samples.features[is_held_out], QUANTUM)
    return best_balance(plan, scores, samples.labels, samples.pixels)[0]


def _fit_fold(
    sampler: Sampler, load: Callable[[], Samples], standardiser: Standardiser, fold: int
) -> MLP:
    net = _learn(sampler, load(), sampler.plan.recipe.schedule.least_steps, fold)
    return sampler.for_images(standardiser.folded_into(net))


def _learn(sampler: Sampler, samples: Samples, steps: int, fold: int) -> MLP:
    """Fit a fold's MLP. The sparser the labels, the more it is self-trained."""
    plan, examples = sampler.plan, Examples(samples.features, samples.labels)
    rows = plan.training_rows(samples.image, fold)
    if share := plan.recipe.sparseness:
        briefly, random = partial(_fit, sampler, fold, _GUESSING_STEPS), plan.random(fold)
        examples, rows = self_train(examples, rows, plan.classes, briefly, random, share)
    return _fit(sampler, fold, steps, examples, rows)


def _fit(sampler: Sampler, fold: int, steps: int, examples: Examples, rows: np.ndarray) -> MLP:
    plan = sampler.plan
    schedule = replace(plan.recipe.schedule, least_steps=steps)
    seed = plan.seed * plan.classifiers + fold
    return fit_classifier(
        examples, plan.classes, schedule, seed=seed, rows=rows, wide_inputs=sampler.components
    )
