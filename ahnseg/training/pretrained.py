"""Fit the MLPs on DINOv2's features and the filter responses. DINOv2 itself stays as it is."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from ahnseg.runtime.messages import log
from ahnseg.training.crops import LabelledImage
from ahnseg.training.plan import Plan
from ahnseg.training.sampling import (
    MIRRORED,
    WHOLE,
    DrawnPixels,
    Patches,
    Sampler,
    Samples,
    embed_patches,
    passes_for,
    pool_samples,
    principal_axes,
)
from ahnseg.training.stacking import WORTHWHILE, best_balance
from ahnseg.training.stages import Pieces, Stages
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.dinov2 import Dinov2
from ahnseg.unaries.filters import response_gains
from ahnseg.unaries.mlp_training import QUANTUM, Examples, Schedule, draw_by_class, fit_classifier
from ahnseg.unaries.pretrained import PretrainedSource, description_from, on_one_grid, with_context
from ahnseg.unaries.scribble_classifier import self_train

_BRIEF_STEPS, _COARSE_CELL = 150, 4
# A gain in held-out mean IoU that is too small to keep a pass for.
_NOTHING = 0.002
# One scene's few shapes flatter DINOv2, which also tells where in the scene a pixel lies.
_CHANCES_IN_A_MARGIN, _CLEAR_MARGIN = 2.5, 0.25
# What trusting texture must gain. Parts of one scene flatter it, so there it must gain twice that.
_MARGIN_OF_TEXTURE = 0.015
# If DINOv2 adds this much to the bands, the images are like photos, and that margin is reversed.
_VALUES_FALL_SHORT = 0.08
_POINTS_OF_CONTEXT, MOST_CLASSES_IN_CONTEXT = 90_000, 32
Fitted = tuple[PretrainedSource, Pieces[np.ndarray]]


def fit_pretrained(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], dinov2: Dinov2 | None
) -> Fitted:
    """Fit the classifier, and score held-out images out of fold.

    `images` are at the working scale.
    """
    sources, used, gains = fit_first_stage(stages, plan, images, dinov2)
    if plan.tries_parts and not plan.from_strokes and plan.classes <= MOST_CLASSES_IN_CONTEXT:
        sources = _with_second_stage(stages, plan, sources, images, used, gains)
    predict, numbers = partial(_predict, plan, sources), plan.held_out
    return sources[-1], stages.run("out-of-fold scores", predict, np.ndarray, numbers, images, used)


def fit_first_stage(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], dinov2: Dinov2 | None
) -> tuple[list[PretrainedSource], Pieces[np.ndarray], np.ndarray]:
    """Fit a classifier for each fold, and one for all.

    Also return the held-out images' patch embeddings, and the filters' gains.
    """
    passes, numbers = passes_for(plan) if dinov2 else [], plan.held_out
    patches = stages.run(
        "pretrained features",
        partial(embed_patches, plan, passes, dinov2),
        Patches,
        numbers,
        images,
    )
    axes = stages.once(
        "axes", 0, partial(principal_axes, plan, passes, patches), tuple[np.ndarray, ...]
    )
    rendering = images[0].image.rendering if plan.recipe.is_spectral else None
    gains = response_gains(rendering, by_texture=False) if rendering else np.ones(0)
    sampler = Sampler(plan, dinov2, passes, axes(), gains)
    whole = stages.run("pretrained samples", sampler.whole, DrawnPixels, numbers, images, patches)
    by_texture = None
    if rendering and plan.recipe.pretrained.texture_schedule:
        by_texture = sampler.by_texture(response_gains(rendering, by_texture=True))
    sampler, kept, mirror_helps = _helpful_parts(stages, sampler, by_texture, whole)
    sampler, columns = sampler.only(kept, _width(whole))
    known: Pieces[DrawnPixels | None] = Pieces.of([None] * len(plan.images))
    known.loaders.update(whole.then(partial(DrawnPixels.reading, columns=columns)).loaders)
    parts = stages.run("altered views", sampler.all_views, DrawnPixels, plan.images, images, known)
    samples = stages.once(
        "pooled samples",
        0,
        partial(pool_samples, parts, sampler.components, sampler.gains),
        Samples,
    )
    fit, folds = partial(_first_stage, sampler, samples), range(plan.folds + 1)
    step = max(ceil((plan.usual_pixels / _POINTS_OF_CONTEXT) ** 0.5), 2)
    nets = stages.run("pretrained classifiers", fit, MLP, folds)
    settings = np.array(mirror_helps), np.array(step), np.array(_COARSE_CELL)
    sources = [PretrainedSource(tuple(sampler.passes), (net,), *settings) for net in nets]
    return sources, patches.then(partial(_as_it_is_used, kept, mirror_helps)), sampler.gains


def _helpful_parts(
    stages: Stages, sampler: Sampler, by_texture: Sampler | None, whole: Pieces[DrawnPixels]
) -> tuple[Sampler, list[int], bool]:
    """Choose the better sampler, the passes to keep, and whether to see the mirror image."""
    plan, every = sampler.plan, list(range(len(sampler.passes)))
    # The simplest come first, each with the margin in held-out mean IoU that it needs.
    choices = [(sampler, every, min(_CHANCES_IN_A_MARGIN * plan.chance, _CLEAR_MARGIN))]
    # Brief fits on a few thick slices cannot tell which of three passes to spare.
    if len(every) == 2 and not plan.recipe.is_spectral:
        if plan.is_volume:  # whose many slices make a second pass dear
            choices = [(sampler, every, WORTHWHILE)]
        choices[:0] = [(sampler, [0], 0.0), (sampler, [1], 0.0)]
    if every and plan.recipe.pretrained.may_drop_dinov2:
        choices.insert(0, (sampler, [], 0.0))
    if by_texture:
        choices.append((by_texture, every, _MARGIN_OF_TEXTURE * (1 + plan.in_parts)))
    if not (plan.tries_parts and plan.judged.any()) or not (every or by_texture):
        return sampler, choices[0][1] if plan.recipe.is_spectral else every, False

    attempts, numbers = Pieces.of(choices), range(len(choices))
    scores = stages.run("trying passes", partial(_try_passes, whole), np.ndarray, numbers, attempts)
    plain, mirrored = np.transpose(list(scores))
    log.debug("held-out mean IoU by choice of passes: %s; mirrored: %s", plain, mirrored)
    margins = plain - [needed for _, _, needed in choices]
    if by_texture and not plan.in_parts and plain[-2] > plain[0] + _VALUES_FALL_SHORT:
        margins[-1] += 2 * _MARGIN_OF_TEXTURE
    best = int(np.argmax(margins >= margins.max() - _NOTHING))
    return *choices[best][:2], bool(mirrored[best] > plain[best] + WORTHWHILE)


def _width(samples: Pieces[DrawnPixels]) -> int:
    return int(next(iter(samples)).examples.features.shape[1])


def _try_passes(
    whole: Pieces[DrawnPixels], _: int, choice: tuple[Sampler, list[int], float]
) -> np.ndarray:
    """Measure the held-out mean IoU of brief fits: without the mirror image, and with it."""
    sampler, columns = choice[0].only(choice[1], _width(whole))
    plan, ious = sampler.plan, []
    samples = pool_samples(
        whole.then(partial(DrawnPixels.reading, columns=columns)), sampler.components, sampler.gains
    )
    schedule = plan.recipe.pretrained.schedule
    if not plan.recipe.is_spectral:  # whose weaker features need all the steps to be learned
        schedule = replace(schedule, least_steps=schedule.least_steps // 3)
    # Guessed labels differ much from seed to seed.
    plans = [plan, replace(plan, seed=plan.seed + plan.folds)] if plan.has_points else [plan]
    nets = [
        _mean([_fit(each, samples, schedule, sampler.components, fold) for each in plans])
        for fold in range(plan.folds)
    ]
    for view in (WHOLE, MIRRORED if plan.tries_mirror else WHOLE):
        rows = np.flatnonzero(samples.view == view)
        scores = _out_of_fold(plan, samples, nets, rows)
        ious.append(
            best_balance(plan, scores, samples.examples.labels[rows], samples.pixels[rows])[0]
        )
    return np.array(ious)


def _first_stage(sampler: Sampler, load: Callable[[], Samples], fold: int) -> MLP:
    plan, samples, recipe = sampler.plan, load(), sampler.plan.recipe.pretrained
    steps = max(recipe.schedule.least_steps, recipe.final_steps if fold == plan.folds else 0)
    schedule = replace(recipe.schedule, least_steps=steps)
    # Every image lies outside a fold of so high a number, and each number has its own seed.
    members = range(fold, fold + (recipe.members if fold == plan.folds else 1))
    net = _mean([_fit(plan, samples, schedule, sampler.components, each) for each in members])
    return sampler.for_images(samples.standardiser.folded_into(net))


def _fit(plan: Plan, samples: Samples, schedule: Schedule, wide: int, fold: int) -> MLP:
    def fit(examples: Examples, rows: np.ndarray, steps: int = schedule.least_steps) -> MLP:
        own, seed = replace(schedule, least_steps=steps), plan.seed + fold
        return fit_classifier(examples, plan.classes, own, seed=seed, rows=rows, wide_inputs=wide)

    examples, rows = samples.examples, plan.training_rows(samples.image, fold)
    if plan.recipe.pretrained.guesses_labels:
        briefly, random = partial(fit, steps=_BRIEF_STEPS), plan.random(fold)
        examples, rows = self_train(examples, rows, plan.classes, briefly, random)
    return fit(examples, rows)


def _out_of_fold(plan: Plan, samples: Samples, nets: list[MLP], rows: np.ndarray) -> np.ndarray:
    scores = np.zeros((len(rows), plan.classes), np.float32)
    for fold in range(plan.folds):
        own = plan.fold_of[samples.image[rows]] == fold
        scores[own] = nets[fold].scores(samples.examples.features[rows[own]], QUANTUM)
    return scores


def _as_it_is_used(kept: list[int], mirror_helps: bool, patches: Patches) -> np.ndarray:
    by_pass = patches.mirrored if mirror_helps else patches.plain
    return on_one_grid([by_pass[number].astype(np.float32) for number in kept])


def _with_second_stage(
    stages: Stages,
    plan: Plan,
    sources: list[PretrainedSource],
    images: Pieces[LabelledImage],
    patches: Pieces[np.ndarray],
    gains: np.ndarray,
) -> list[PretrainedSource]:
    """Add an auto-context stage.

    It learns from out-of-fold probabilities, and is kept if it helps on held-out labels.
    """
    sample = partial(_sample_context, plan, sources)
    parts = list(stages.run("context samples", sample, DrawnPixels, plan.held_out, images, patches))
    # The first stage's own scores travel as the last columns.
    first = np.concatenate([each.examples.features[:, -plan.classes :] for each in parts])
    inputs = np.arange(parts[0].examples.features.shape[1])[::-1] >= plan.classes
    samples = pool_samples(Pieces.of([each.reading(inputs) for each in parts]), 0, gains)
    if not (seconds := fit_later_stage(stages, "second stage", plan, samples, first)):
        return sources
    of_patches = next(iter(patches)).shape[2]
    return [
        replace(
            source,
            classifiers=(
                *source.classifiers,
                _both_stages(source.classifiers[0], second, of_patches),
            ),
        )
        for source, second in zip(sources, seconds, strict=True)
    ]


def fit_later_stage(
    stages: Stages, name: str, plan: Plan, samples: Samples, earlier: np.ndarray
) -> list[MLP]:
    """Fit a classifier for each fold and one for all, or none if held-out labels do not gain.

    Their scores are to be averaged with the `earlier` ones, which the samples had out of fold.
    """
    fit = partial(_fit, plan, samples, plan.recipe.pretrained.second_stage, 0)
    nets = list(stages.run(name, fit, MLP, range(plan.folds + 1)))
    both = (earlier + _out_of_fold(plan, samples, nets, np.arange(len(earlier)))) / 2
    before, after = (
        best_balance(plan, each, samples.examples.labels, samples.pixels)[0]
        for each in (earlier, both)
    )
    log.debug("held-out mean IoU: %.3f, and with a %s %.3f", before, name, after)
    return list(map(samples.standardiser.folded_into, nets)) if after > before else []


def _sample_context(
    plan: Plan,
    sources: list[PretrainedSource],
    number: int,
    labelled: LabelledImage,
    patches: np.ndarray,
) -> DrawnPixels:
    source, labels = sources[plan.fold_of[number]], plan.to_judge(labelled.labels).ravel()
    (first,), count = source.classifiers, plan.recipe.stacking_samples // len(plan.held_out) + 1
    drawn, pixels = draw_by_class(labels, count, plan.random("context", number))
    description = with_context(description_from(patches, labelled.image), first, int(source.step))
    features = description.at(drawn)
    scores = first.scores(features[:, : len(first.hidden_weights)])
    features = np.hstack([features[:, patches.shape[2] :], scores], dtype=np.float16)
    return DrawnPixels.of(number, WHOLE, Examples(features, labels[drawn]), pixels)


def _both_stages(first: MLP, second: MLP, patches: int) -> MLP:
    """Join two stages into one MLP.

    The first reads patches and filters, and the second reads filters and context.
    """
    context = len(second.hidden_weights) - (len(first.hidden_weights) - patches)
    first = replace(first, hidden_weights=np.pad(first.hidden_weights, ((0, context), (0, 0))))
    second = replace(second, hidden_weights=np.pad(second.hidden_weights, ((patches, 0), (0, 0))))
    return _mean([first, second])


def _mean(nets: list[MLP]) -> MLP:
    """Build one wider classifier, whose scores are the mean of theirs."""
    return MLP(
        np.hstack([net.hidden_weights for net in nets]),
        np.hstack([net.hidden_bias for net in nets]),
        np.vstack([net.output_weights for net in nets]) / len(nets),
        np.mean([net.output_bias for net in nets], axis=0),
    )


def _predict(
    plan: Plan,
    sources: list[PretrainedSource],
    number: int,
    labelled: LabelledImage,
    patches: np.ndarray,
) -> np.ndarray:
    description = description_from(patches, labelled.image)
    stride = 1 if number in plan.checked else plan.stride
    return sources[plan.fold_of[number]].pixel_scores(description, stride).astype(np.float16)
