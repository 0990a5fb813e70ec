"""Choosing each structure's weights by the accuracy that real solves reach on held-out images."""

from dataclasses import asdict, dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from ahnseg.config import MOST_EXPONENT, STRUCTURES, Config, Weights
from ahnseg.hierarchy.layers import find_layers, find_segments
from ahnseg.hierarchy.potentials import Evidence
from ahnseg.runtime.messages import progress_bar
from ahnseg.training.evolution import Point, search
from ahnseg.training.excerpts import Labelled, evenly
from ahnseg.training.held_out import OWN_MASKS_ONLY, HeldOut, pixel_scores
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.trials import Miniature, Trials, mean_iou, mean_of_figures, miniature
from ahnseg.unaries.classifiers import Blend

NO_SMOOTHING = Weights(segment_truncation=0.49, super_segment_truncation=0.49)
_PIXELS_A_MINIATURE, _LEAST_PIXELS_TO_THIN, _MOST_STRIDE = 80_000, 40_000, 4
_LEAST_IMAGES = 3
_CEILINGS = {"region_evidence": 1.0, "emphasis": MOST_EXPONENT, "class_balance": MOST_EXPONENT}


@dataclass(frozen=True)
class _Step:
    """A structure starts from the one before it, with each of `starts` put in.

    It gets the recipe's rounds of search, less `fewer_rounds`.
    """

    starts: list[Point]
    spreads: dict[str, float]
    fewer_rounds: int = 1


def _regions(segment: float, colour_cell: float, contrast: float) -> Point:
    return {
        "segment": segment,
        "colour_cell": colour_cell,
        "contrast": contrast,
        "pairwise": contrast / 25,
    }


# The starts run from almost no smoothing, which suits cracks, to the heavy kind that scenes need.
_STEPS = {
    "pixel-crf": _Step(
        [{"pairwise": contrast / 10, "contrast": contrast} for contrast in (0.03, 0.2, 0.8, 3)],
        {"contrast": 2, "pairwise": 4, "class_balance": 1.3},
    ),
    "robust-pn": _Step(
        [_regions(0.002, 0.02, 0.03), _regions(0.01, 0.08, 0.15), _regions(0.03, 0.25, 0.6),
         _regions(0.15, 0.5, 0.6), _regions(0.1, 0.01, 0.3),
         {"segment": 0.003, "colour_cell": 0.003}],
        {"segment": 2, "colour_cell": 2, "contrast": 2.5, "class_balance": 1.3},
    ),
    "two-layer": _Step(
        [{"region_evidence": trust, "emphasis": emphasis, "segment_edge": 0.02}
         for trust, emphasis in ((0.3, 0.6), (0.3, 0.05), (0.8, 0.6))],
        {"segment": 1.8, "colour_cell": 1.8, "segment_edge": 4, "emphasis": 2, "contrast": 2},
    ),
    "full": _Step(
        [{"super_segment": mass, "super_segment_edge": mass} for mass in (0.03, 0.002)],
        {"super_segment": 3, "segment": 2, "colour_cell": 1.8, "contrast": 2, "pairwise": 3,
         "emphasis": 1.5, "class_balance": 1.3},
        fewer_rounds=0,
    ),
}  # fmt: skip


def tune_weights(
    stages: Stages, plan: Plan, images: Pieces[Labelled], held_out: HeldOut
) -> dict[str, dict[str, Weights]]:
    """By choice of features and structure. The first choice's weights guide the others'."""
    if not plan.judged.any():
        return {features: dict.fromkeys(STRUCTURES, NO_SMOOTHING) for features in held_out.blends}
    tuned: dict[str, dict[str, Weights]] = {}
    for features, miniatures in make_miniatures(stages, plan, images, held_out).items():
        with progress_bar(f"tuning {features}", None, stages.progress, unit=" solves") as bar:
            guide, trials = (
                next(iter(tuned.values()), {}),
                Trials(stages, features, miniatures, bar.update),
            )
            tuned[features] = _tune_structures(plan, features, trials, guide)
    return tuned


def make_miniatures(
    stages: Stages, plan: Plan, images: Pieces[Labelled], held_out: HeldOut
) -> dict[str, Pieces[Miniature]]:
    """By choice of features. All but the first have fewer images."""
    numbers = _tuning_images(plan, plan.held_out, plan.recipe.tuning_pixels)
    guided = _tuning_images(plan, numbers, plan.recipe.guided_pixels)
    make = partial(_miniatures, plan, held_out.blends, guided)
    made = stages.run(
        "miniatures", make, tuple[Miniature, ...], numbers, images, *held_out.opinions
    )
    return {
        features: made.only(guided if position else numbers).then(itemgetter(position))
        for position, features in enumerate(held_out.blends)
    }


def _tune_structures(
    plan: Plan, features: str, trials: Trials, guide: dict[str, Weights]
) -> dict[str, Weights]:
    best, tuned = asdict(NO_SMOOTHING), {"unaries": NO_SMOOTHING}
    # The paper's setting is judged as the paper does, by accuracy too, and on its own masks.
    as_in_paper = features == OWN_MASKS_ONLY
    objective, masks = (mean_of_figures, slice(1)) if as_in_paper else (mean_iou, slice(None))

    def counts(structure: str, points: list[Point]) -> list[np.ndarray]:
        return [
            each[masks] for each in trials.confusions(structure, [Weights(**p) for p in points])
        ]

    def scores(structure: str, points: list[Point]) -> list[float]:
        return [objective(each) for each in counts(structure, points)]

    floor = mean_iou(counts("unaries", [best])[0])
    for structure, step in _STEPS.items():
        starts = [best | start for start in step.starts]
        rounds = max(plan.recipe.tuning_rounds - step.fewer_rounds, 0)
        if guide:
            # The textons are unlike the guide's unaries, so a thorough recipe searches for them.
            searches = as_in_paper and plan.recipe.tuning_rounds > 1
            factors = (1, 2) if as_in_paper else (1, 0.4)
            guided = [asdict(guide[structure].times(factor)) for factor in factors]
            if searches:
                starts = guided + starts[:2]
            else:
                starts, rounds = guided, 0
        random = plan.random(structure)
        best = search(starts, step.spreads, partial(scores, structure), rounds, _CEILINGS, random)
        helps = mean_iou(counts(structure, [best])[0]) > floor
        tuned[structure] = Weights(**best) if helps else NO_SMOOTHING
    return tuned


def _tuning_images(plan: Plan, among: list[int], pixels: int) -> list[int]:
    most = pixels * _stride(plan.usual_pixels) ** 2 // plan.usual_pixels
    return evenly(among, max(plan.cut_for_classes(most), _LEAST_IMAGES))


def _stride(pixels: int) -> int:
    if pixels < _LEAST_PIXELS_TO_THIN:
        return 1
    return int(np.clip(round((pixels / _PIXELS_A_MINIATURE) ** 0.5), 2, _MOST_STRIDE))


def _miniatures(
    plan: Plan,
    blends: dict[str, Blend],
    guided: list[int],
    number: int,
    full_size: Labelled,
    *opinions: np.ndarray,
) -> tuple[Miniature, ...]:
    """For the first choice of features; and if the image is among the `guided`, for the others."""
    labelled = plan.at_working_scale(full_size)
    image, truths, config = labelled.image, plan.to_judge(labelled.masks), Config()
    choices, segments, made = (
        pixel_scores(blends, image.shape, opinions),
        find_segments(image, config),
        [],
    )
    for scores in choices if number in guided else choices[:1]:
        layers = find_layers(image, np.exp(scores), config, segments)
        evidence = Evidence(image, scores, layers, (), plan.emphasis)
        made.append(miniature(evidence, truths, _stride(truths[0].size)))
    return tuple(made)
