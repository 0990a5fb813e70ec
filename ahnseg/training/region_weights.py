"""Choosing the regions' size and the weights together, for maps, many bands and volumes.

Things may be ten pixels wide or a thousand, and smoothing that helps few labels may harm many.
"""

from dataclasses import replace

from ahnseg.config import Config, Weights
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.training.excerpts import Labelled
from ahnseg.training.held_out import HeldOut
from ahnseg.training.model_weights import (
    NO_SMOOTHING,
    for_every_structure,
    make_miniatures,
    mixture,
)
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.trials import Trials, mean_iou

_SMALL, _LARGE = (
    Config(slic_sizes=(side,), felzenszwalb_scales=(), colour_cell_sizes=(cell, cell))
    for side, cell in ((8, 40), (22, 120))
)
_LIGHT, _MIDDLING = mixture(0.25, 0.01, 0.03), mixture(0.7, 0.05, 0.2)
_HEAVY = mixture(2.5, 0.15, 0.3)
_FOR_DENSE_LABELS = NO_SMOOTHING, mixture(0.1, 0.003, 0), _LIGHT, _MIDDLING, _HEAVY
_FOR_SPARSE_LABELS = _LIGHT, _MIDDLING, _HEAVY
# In mean IoU. With dense labels, strong regions that seem to gain less than this often do harm.
_RISK = 0.015
# Colour cells reach through many slices, and often wear small things away.
_USUAL_IN_VOLUMES = mixture(0.8, 0.03, 0)
_FOR_VOLUMES = NO_SMOOTHING, _LIGHT, _USUAL_IN_VOLUMES, _MIDDLING, _HEAVY
_ACROSS_SLICES, _LEAST_SIDE_FOR_LARGE = (1.0, 0.3, 0.0), 256


def tune_regions(
    stages: Stages, plan: Plan, images: Pieces[Labelled], held_out: HeldOut
) -> tuple[Plan, dict[str, dict[str, Weights]]]:
    """The plan with its regions, and the weights as `tune_weights` gives them.

    A few shapes tell little, so they must clearly favour another choice over the usual one.
    """
    best = usual = (_SMALL, _MIDDLING if plan.from_strokes else _LIGHT)
    ladder, scores = _FOR_SPARSE_LABELS if plan.from_strokes else _FOR_DENSE_LABELS, []
    with progress_bar("tuning", None, stages.progress, unit=" solves") as bar:
        for regions in (_SMALL, _LARGE) if plan.can_be_scored else ():
            candidates = [each for each in ladder if regions == _SMALL or each != _HEAVY]
            (miniatures,) = make_miniatures(stages, _with(plan, regions), images, held_out).values()
            trials = Trials(stages, repr(regions), miniatures, bar.update)
            for weights, counts in zip(
                candidates, trials.confusions("full", candidates), strict=True
            ):
                lead = plan.chance if (regions, weights) == usual else 0.0
                if not plan.from_strokes and weights in (_MIDDLING, _HEAVY):
                    lead = -_RISK
                scores.append((mean_iou(counts) + lead, (regions, weights)))
    if scores:
        log.debug("held-out mean IoU by regions and weights: %s", [score for score, _ in scores])
        best = max(scores, key=lambda pair: pair[0])[1]
    return _with(plan, best[0]), dict.fromkeys(held_out.blends, for_every_structure(best[1]))


def tune_volumes(
    stages: Stages, plan: Plan, slabs: Pieces[Labelled], held_out: HeldOut
) -> tuple[Plan, dict[str, dict[str, Weights]]]:
    """As `tune_regions`: first how much to smooth, and then how much of that across the slices."""
    has_large = plan.long_side >= _LEAST_SIDE_FOR_LARGE and not slabs[0].image.grid.is_near_cubic
    plan, best = _with(plan, _LARGE if has_large else _SMALL), _USUAL_IN_VOLUMES
    if plan.can_be_scored and not plan.from_strokes:  # which never show what smoothing mends
        (miniatures,) = make_miniatures(stages, plan, slabs, held_out).values()
        with progress_bar("tuning", None, stages.progress, unit=" solves") as bar:
            trials = Trials(stages, "volumes", miniatures, bar.update)
            best = _best_of(list(_FOR_VOLUMES), trials)
            if best != NO_SMOOTHING:
                best = _best_of([replace(best, across_slices=n) for n in _ACROSS_SLICES], trials)
    return plan, dict.fromkeys(held_out.blends, for_every_structure(best))


def _best_of(candidates: list[Weights], trials: Trials) -> Weights:
    scores = list(map(mean_iou, trials.confusions("full", candidates)))
    log.debug("held-out mean IoU by weights: %s", scores)
    return candidates[scores.index(max(scores))]


def _with(plan: Plan, regions: Config) -> Plan:
    return replace(plan, recipe=replace(plan.recipe, partitions=regions))
