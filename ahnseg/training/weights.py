"""Choose a model's weights and superpixel sizes, by the accuracy of solves on held-out images.

Things may be ten pixels wide or a thousand, and smoothing that helps few labels may harm many.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter

import numpy as np

from ahnseg.config import MOST_EXPONENT, STRUCTURES, Config, Weights
from ahnseg.hierarchy.layers import find_layers, find_segments
from ahnseg.hierarchy.potentials import Evidence
from ahnseg.image.image import Image
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.training.crops import LabelledImage, pick_evenly
from ahnseg.training.out_of_fold import OWN_MASKS_ONLY, HeldOut, pixel_scores
from ahnseg.training.plan import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.weight_search import (
    Trials,
    ValidationSample,
    mean_iou,
    mean_of_figures,
    search,
    validation_sample,
)
from ahnseg.unaries.classifiers import Stacker

NO_SMOOTHING: Weights = Weights(segment_truncation=0.49, super_segment_truncation=0.49)
_LEAST_IMAGES, _MOST_SUBVOLUMES, _LIGHT_STEPS = 3, 6, 2
# A few images can show how much smoothing suits them, but not what mixture. So they only choose a
# step on one ladder, from the edges that suit cracks to the strong regions that scenes need.
_MIXTURES = (0.25, 0.01, 0.0), (0.8, 0.03, 0.0), (1.0, 0.06, 0.1), (1.0, 0.1, 0.3), (2.5, 0.15, 0.5)
_SMALL, _LARGE = (
    Config(slic_sizes=(side,), felzenszwalb_scales=(), colour_cell_sizes=(cell, cell))
    for side, cell in ((8, 40), (22, 120))
)
# In mean IoU. With dense labels, strong regions that seem to gain less than this often do harm.
_RISK = 0.015
_ACROSS_SLICES, _LEAST_SIDE_FOR_LARGE = (1.0, 0.3, 0.0), 256


def mixture(contrast: float, segment: float, colour_cell: float) -> Weights:
    """Derive all the weights, from these three."""
    return replace(
        NO_SMOOTHING,
        pairwise=contrast / 16,
        contrast=contrast,
        segment=segment,
        segment_edge=segment / 2,
        super_segment=segment / 8,
        super_segment_edge=segment / 8,
        colour_cell=colour_cell,
        region_evidence=0.6,
        emphasis=0.1,
    )


_LADDER = [mixture(*each) for each in _MIXTURES]
# Where objects fill the image, regions find the outlines, and small objects need help.
_FOR_OBJECTS = replace(_LADDER[3], pairwise=0.02, contrast=0.25, class_balance=1.4)
# In mean IoU: so small a loss may be chance, so the climb goes on.
_CHANCE = 0.002
# With many images, a search then moves these weights of each structure, by up to such factors.
_IN_EVERY_SEARCH = {"contrast": 2, "class_balance": 1.3}
_SPREADS: dict[str, dict[str, float]] = {
    "pixel-crf": {"pairwise": 4},
    "robust-pn": {"segment": 2, "colour_cell": 2},
    "two-layer": {"segment": 2, "colour_cell": 1.8, "segment_edge": 4, "emphasis": 2},
    "full": {"super_segment": 3, "segment": 2, "colour_cell": 1.8, "pairwise": 2, "emphasis": 1.5},
}
_CEILINGS = {"emphasis": MOST_EXPONENT, "class_balance": MOST_EXPONENT}


def tune_weights(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], held_out: HeldOut
) -> dict[str, dict[str, Weights]]:
    """Tune weights by features and structure. A choice with no samples copies the first."""
    if not plan.can_be_scored:
        untuned = dict.fromkeys(STRUCTURES, plan.filled_with or NO_SMOOTHING)
        return dict.fromkeys(held_out.stackers, untuned | {"unaries": NO_SMOOTHING})
    tuned = {}
    for features, validation_samples in make_validation_samples(
        stages, plan, images, held_out
    ).items():
        with progress_bar(f"tuning {features}", None, stages.progress, unit=" solves") as bar:
            trials = Trials(stages, features, validation_samples, bar.update)
            tuned[features] = tune_structures(plan, features, trials)
    return {
        features: tuned.get(features, next(iter(tuned.values()))) for features in held_out.stackers
    }


def make_validation_samples(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], held_out: HeldOut
) -> dict[str, Pieces[ValidationSample]]:
    """Make samples for the first choice of features, and on fewer images for the textons alone."""
    numbers = _tuning_images(plan, plan.held_out, plan.recipe.tuning_pixels)
    fewer = _tuning_images(plan, numbers, plan.recipe.fallback_pixels)
    wanted = {next(iter(held_out.stackers)): numbers}
    if "textons" in held_out.stackers and plan.recipe.fallback_pixels:
        wanted.setdefault("textons", fewer)
    make = partial(_validation_samples, plan, held_out.stackers, wanted)
    made = stages.run(
        f"miniatures, {plan.recipe.partitions.scales('slic_sizes')[0]}",
        make,
        tuple[ValidationSample, ...],
        numbers,
        images,
        *held_out.logits,
    )
    return {name: made.only(wanted[name]).then(itemgetter(n)) for n, name in enumerate(wanted)}


def tune_structures(plan: Plan, features: str, trials: Trials) -> dict[str, Weights]:
    # The paper's setting is judged as the paper does, by accuracy too, and on its own masks.
    as_in_paper = features == OWN_MASKS_ONLY
    objective, masks = (mean_of_figures, slice(1)) if as_in_paper else (mean_iou, slice(None))

    def scores(structure: str, points: list[dict[str, float]]) -> list[float]:
        counts = trials.confusions(structure, [Weights(**point) for point in points])
        return [objective(each[masks]) for each in counts]

    def score(structure: str, weights: Weights) -> float:
        return scores(structure, [asdict(weights)])[0]

    # Parts of one image cannot show what strong regions would do to the small things of another.
    ladder = _LADDER[:_LIGHT_STEPS] if plan.in_parts else _LADDER
    if plan.from_strokes:  # a classifier that has seen no outlines needs more than the first step
        ladder = ladder[1:]
    regions = _climb(
        ladder, partial(score, "full"), score("unaries", NO_SMOOTHING) - plan.harmless_loss
    )
    tuned = for_every_structure(regions)
    if not plan.recipe.searches:
        return tuned
    starts = {
        "pixel-crf": [replace(NO_SMOOTHING, pairwise=c / 4, contrast=c) for c in (0.2, 0.8, 3, 8)],
        "robust-pn": [regions, _FOR_OBJECTS, _FOR_OBJECTS.times(0.3)],
    }
    for before, structure in pairwise(STRUCTURES):
        points = [asdict(each) for each in starts.get(structure, [tuned[before]])]
        moved, rounds = _SPREADS[structure] | _IN_EVERY_SEARCH, 2 if structure == "full" else 1
        judge, random = partial(scores, structure), plan.random(structure)
        tuned[structure] = Weights(**search(points, moved, judge, rounds, _CEILINGS, random))
    return tuned


def for_every_structure(regions: Weights) -> dict[str, Weights]:
    # With no regions, the edges must do their work too.
    contrast = regions.contrast + 6 * regions.colour_cell
    on_pixels = replace(
        NO_SMOOTHING, pairwise=contrast / 10, contrast=contrast, across_slices=regions.across_slices
    )
    return dict.fromkeys(STRUCTURES, regions) | {"unaries": NO_SMOOTHING, "pixel-crf": on_pixels}


def _climb(ladder: list[Weights], score: Callable[[Weights], float], highest: float) -> Weights:
    """Return the best step of the ladder, if it beats the `highest` score so far."""
    best = NO_SMOOTHING
    for weights in ladder:
        if (found := score(weights)) < highest - _CHANCE:
            break
        if found > highest:
            best, highest = weights, found
    return best


def _tuning_images(plan: Plan, among: list[int], pixels: int) -> list[int]:
    if plan.is_volume:
        return pick_evenly(among, _MOST_SUBVOLUMES)
    most = pixels * plan.stride**2 // plan.usual_pixels
    return pick_evenly(among, max(plan.cut_for_classes(most), _LEAST_IMAGES))


def _validation_samples(
    plan: Plan,
    stackers: dict[str, Stacker],
    wanted: dict[str, list[int]],
    number: int,
    full_size: LabelledImage,
    *logits: np.ndarray,
) -> tuple[ValidationSample, ...]:
    """Make a sample for each choice of features for which this image is `wanted`."""
    labelled, kept = plan.at_working_scale(full_size), np.s_[:: plan.stride, :: plan.stride]
    image, config = labelled.image, _thin_regions(plan.recipe.partitions, plan.stride)
    values = image.values[kept].copy()
    small = Image.of(values, image.grid.resized(values.shape[:-1]), image.rendering)
    truths = plan.to_judge(labelled.masks[:, *kept])
    segments, made = find_segments(small, config), []
    for features in (name for name, numbers in wanted.items() if number in numbers):
        scores = pixel_scores(stackers, features, image.shape, logits, plan.stride)
        layers = find_layers(small, np.exp(scores), config, segments)
        evidence = Evidence(small, scores, layers, (), plan.emphasis)
        made.append(replace(validation_sample(evidence, truths, 1), stride=np.array(plan.stride)))
    return tuple(made)


def _thin_regions(config: Config, stride: int) -> Config:
    """Scale the regions' sizes to a copy with every `stride`-th row and column."""
    return replace(
        config,
        slic_sizes=tuple(size / stride for size in config.scales("slic_sizes")),
        felzenszwalb_scales=tuple(
            area / stride**2 for area in config.scales("felzenszwalb_scales")
        ),
        colour_cell_sizes=tuple(size / stride for size in config.scales("colour_cell_sizes")),
        shrink_superpixels=False,
    )


_LIGHT, _MIDDLING = mixture(0.25, 0.01, 0.03), mixture(0.7, 0.05, 0.2)


_HEAVY = mixture(2.5, 0.15, 0.3)


_FOR_DENSE_LABELS = NO_SMOOTHING, mixture(0.1, 0.003, 0), _LIGHT, _MIDDLING, _HEAVY


_FOR_SPARSE_LABELS = _LIGHT, _MIDDLING, _HEAVY


# Colour cells reach through many slices, and often wear small things away.
_USUAL_IN_VOLUMES = mixture(0.8, 0.03, 0)


_FOR_VOLUMES = NO_SMOOTHING, _LIGHT, _USUAL_IN_VOLUMES, _MIDDLING, _HEAVY


def tune_regions(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], held_out: HeldOut
) -> tuple[Plan, dict[str, dict[str, Weights]]]:
    """Choose the regions' size with the weights. Return the plan, and the weights.

    A few shapes tell little, so they must clearly favour another choice over the usual one.
    """
    best = usual = (_SMALL, _MIDDLING if plan.from_strokes else _LIGHT)
    ladder, scores = _FOR_SPARSE_LABELS if plan.from_strokes else _FOR_DENSE_LABELS, []
    with progress_bar("tuning", None, stages.progress, unit=" solves") as bar:
        for regions in (_SMALL, _LARGE) if plan.can_be_scored else ():
            candidates = [each for each in ladder if regions == _SMALL or each != _HEAVY]
            (validation_samples,) = make_validation_samples(
                stages, _with(plan, regions), images, held_out
            ).values()
            trials = Trials(stages, repr(regions), validation_samples, bar.update)
            for weights, counts in zip(
                candidates, trials.confusions("full", candidates), strict=True
            ):
                margin = plan.chance if (regions, weights) == usual else 0.0
                if not plan.from_strokes and weights in (_MIDDLING, _HEAVY):
                    margin = -_RISK
                scores.append((mean_iou(counts) + margin, (regions, weights)))
    if scores:
        log.debug("held-out mean IoU by regions and weights: %s", [score for score, _ in scores])
        best = max(scores, key=lambda pair: pair[0])[1]
    return _with(plan, best[0]), dict.fromkeys(held_out.stackers, for_every_structure(best[1]))


def tune_volumes(
    stages: Stages, plan: Plan, subvolumes: Pieces[LabelledImage], held_out: HeldOut
) -> tuple[Plan, dict[str, dict[str, Weights]]]:
    """Tune as `tune_regions` does: first how much to smooth, and then how much across slices."""
    has_large = (
        plan.long_side >= _LEAST_SIDE_FOR_LARGE and not subvolumes[0].image.grid.is_near_cubic
    )
    plan, best = _with(plan, _LARGE if has_large else _SMALL), _USUAL_IN_VOLUMES
    if plan.can_be_scored and not plan.from_strokes:  # which never show what smoothing mends
        (validation_samples,) = make_validation_samples(stages, plan, subvolumes, held_out).values()
        with progress_bar("tuning", None, stages.progress, unit=" solves") as bar:
            trials = Trials(stages, "volumes", validation_samples, bar.update)
            best = _best_of(list(_FOR_VOLUMES), trials)
            if best != NO_SMOOTHING:
                best = _best_of([replace(best, across_slices=n) for n in _ACROSS_SLICES], trials)
    return plan, dict.fromkeys(held_out.stackers, for_every_structure(best))


def _best_of(candidates: list[Weights], trials: Trials) -> Weights:
    scores = list(map(mean_iou, trials.confusions("full", candidates)))
    log.debug("held-out mean IoU by weights: %s", scores)
    return candidates[scores.index(max(scores))]


def _with(plan: Plan, regions: Config) -> Plan:
    return replace(plan, recipe=replace(plan.recipe, partitions=regions))
