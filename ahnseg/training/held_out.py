"""Fitting the sources and their blends, and scoring images as if none had been seen."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ahnseg.config import FEATURES
from ahnseg.grid import Shape
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.pipeline.model import features_within
from ahnseg.training.blending import balanced_for_iou, blend_examples, fit_blend
from ahnseg.training.excerpts import Labelled
from ahnseg.training.planning import Plan
from ahnseg.training.pretrained import fit_pretrained
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.textons.fitting import fit_textons
from ahnseg.unaries.classifiers import Blend
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.source import EvidenceSource

# The paper's setting learns nothing from a second set of masks.
OWN_MASKS_ONLY = "textons"
Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class HeldOut:
    """The `sources` are fitted on every image, and `blends` are keyed by choice of features.

    `opinions` has each source's scores for the plan's held-out images, from classifiers that have
    not seen them.
    """

    sources: dict[str, EvidenceSource]
    opinions: list[Pieces[np.ndarray]]
    blends: dict[str, Blend]


def pixel_scores(blends: dict[str, Blend], shape: Shape, opinions: Arrays) -> list[np.ndarray]:
    """For each choice of features: an image's log-probabilities at the working scale."""
    by_source = dict(zip(FEATURES[next(iter(blends))], _stacked(opinions, shape), strict=True))
    return [
        blend.log_probabilities(np.stack([by_source[name] for name in FEATURES[features]]))
        for features, blend in blends.items()
    ]


def fit_unaries(
    stages: Stages, plan: Plan, images: Pieces[Labelled], features: str, network: Dinov2 | None
) -> HeldOut:
    fitted: dict[str, tuple[EvidenceSource, Pieces[np.ndarray]]] = {}
    working = images.then(plan.at_working_scale)
    if network:
        fitted["pretrained"] = fit_pretrained(stages, plan, working, network)
    if "textons" in FEATURES[features]:
        fitted["textons"] = fit_textons(stages, plan, images)
    opinions = [scores for _, scores in fitted.values()]
    samples = stages.run(
        "blend samples", partial(_sample, plan), Arrays, plan.held_out, working, *opinions
    )
    choices = features_within(FEATURES[features])
    fit = partial(_fit, plan, FEATURES[features], samples)
    blends = dict(zip(choices, stages.run("blends", fit, Blend, range(len(choices))), strict=True))
    return HeldOut({name: source for name, (source, _) in fitted.items()}, opinions, blends)


def _stacked(opinions: Arrays, shape: Shape) -> np.ndarray:
    return np.stack([enlarged(scores.astype(np.float32), shape) for scores in opinions])


def _sample(plan: Plan, image: int, labelled: Labelled, *opinions: np.ndarray) -> Arrays:
    scores, labels = _stacked(opinions, labelled.image.shape), labelled.masks[-1].ravel()
    return blend_examples(plan, scores, labels, image, plan.recipe.blend_samples)


def _fit(plan: Plan, sources: tuple[str, ...], samples: Pieces[Arrays], number: int) -> Blend:
    choice = features_within(sources)[number]
    if choice == OWN_MASKS_ONLY:  # their last stage has calibrated them on those masks
        return Blend(np.ones(1, np.float32), np.zeros(plan.classes, np.float32))
    used = [sources.index(name) for name in FEATURES[choice]]
    parts: list[Arrays] = [(opinions[used], targets) for opinions, targets in samples]
    blend = fit_blend(plan, parts)
    if len(used) > 1:
        blend = _halfway(blend, fit_blend(plan, [(each[:1], targets) for each, targets in parts]))
    if plan.from_strokes:  # which do not show how much of an image each class covers
        return Blend(blend.weights, np.zeros_like(blend.bias))
    return balanced_for_iou(plan, blend, parts)


def _halfway(joint: Blend, strongest: Blend) -> Blend:
    """Lean to the strongest source: the others' errors come in patches that regions cannot mend."""
    alone = np.pad(strongest.weights, (0, len(joint.weights) - 1))
    return Blend((joint.weights + alone) / 2, (joint.bias + strongest.bias) / 2)
