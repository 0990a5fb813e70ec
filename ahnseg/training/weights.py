"""Choose a model's weights, by the accuracy of solves on held-out images.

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
# Beside DINOv2, the textons alone are tuned on this share of the pixels.
_FOR_TEXTONS = 0.4
# A few images can show how much smoothing suits them, but not what mixture. So they only choose a
# step on one ladder, from the edges that suit cracks to the strong regions that scenes need.
_MIXTURES = (0.25, 0.01, 0.0), (0.8, 0.03, 0.0), (1.0, 0.06, 0.1), (1.0, 0.1, 0.3), (2.5, 0.15, 0.5)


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


_LADDER = [NO_SMOOTHING, *(mixture(*each) for each in _MIXTURES)]
# Where objects fill the image, regions find the outlines, and small objects need help.
_FOR_OBJECTS = replace(_LADDER[4], pairwise=0.02, contrast=0.25, class_balance=1.4)
# In mean IoU: so small a loss may be chance, so the climb goes on.
_CHANCE = 0.002
# What smoothing must gain, to be worth finding the regions and solving.
_WORTH_SOLVING = 0.002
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
        untuned = for_every_structure(_LADDER[_first_step(plan)])
        if plan.filled_with:
            untuned = dict.fromkeys(STRUCTURES, plan.filled_with) | {"unaries": NO_SMOOTHING}
        return dict.fromkeys(held_out.stackers, untuned)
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
    fewer = _tuning_images(plan, numbers, int(_FOR_TEXTONS * plan.recipe.tuning_pixels))
    wanted = {next(iter(held_out.stackers)): numbers}
    if "textons" in held_out.stackers and plan.recipe.search_rounds:
        wanted.setdefault("textons", fewer)
    make = partial(_validation_samples, plan, held_out.stackers, wanted)
    made = stages.run(
        "regions",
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

    ladder = _LADDER[_first_step(plan) :]
    if plan.in_parts:  # which cannot show what strong regions do to another image's small things
        ladder = _LADDER[_first_step(plan) : max(_first_step(plan), _LIGHT_STEPS) + 1]
    regions = _climb(ladder, partial(score, "full"), _WORTH_SOLVING + plan.chance)
    tuned = for_every_structure(regions)
    if not plan.recipe.search_rounds:
        return tuned
    starts = {
        "pixel-crf": [replace(NO_SMOOTHING, pairwise=c / 4, contrast=c) for c in (0.2, 0.8, 3, 8)],
        "robust-pn": [regions, _FOR_OBJECTS, _FOR_OBJECTS.times(0.3)],
    }
    for before, structure in pairwise(STRUCTURES):
        points = [asdict(each) for each in starts.get(structure, [tuned[before]])]
        moved = _SPREADS[structure] | _IN_EVERY_SEARCH
        rounds = plan.recipe.search_rounds if structure == "full" else 1
        judge, random = partial(scores, structure), plan.random(structure)
        tuned[structure] = Weights(**search(points, moved, judge, rounds, _CEILINGS, random))
    return tuned


def for_every_structure(regions: Weights) -> dict[str, Weights]:
    # With no regions, the edges must do their work too.
    contrast = regions.contrast + 6 * regions.colour_cell
    on_pixels = replace(NO_SMOOTHING, pairwise=contrast / 10, contrast=contrast)
    return dict.fromkeys(STRUCTURES, regions) | {"unaries": NO_SMOOTHING, "pixel-crf": on_pixels}


def _first_step(plan: Plan) -> int:
    """Choose the lightest step to try.

    Strokes avoid outlines, so they show the harm that smoothing does, and not what it mends.
    """
    return round(plan.recipe.sparseness * (3 if plan.recipe.is_spectral else 2))


def _climb(ladder: list[Weights], score: Callable[[Weights], float], margin: float) -> Weights:
    """Climb the ladder until the score clearly falls. To leave its first step takes a `margin`."""
    scores = [score(ladder[0])] if len(ladder) > 1 else [0.0]
    for weights in ladder[1:]:
        scores.append(score(weights))
        if scores[-1] < max(scores) - _CHANCE:
            break
    log.debug("held-out mean IoU by weights: %s", scores)
    return ladder[int(np.argmax([scores[0] + margin, *scores[1:]]))]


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
