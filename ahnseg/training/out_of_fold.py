"""Fit a model's classifiers by cross-validation, which gives each image out-of-fold scores."""

from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.config import FEATURES
from ahnseg.geometry import Shape
from ahnseg.image.feature_maps import enlarge
from ahnseg.pipeline.model import features_within
from ahnseg.training.auto_context import fit_pretrained
from ahnseg.training.crops import LabelledImage, trim
from ahnseg.training.plan import Plan
from ahnseg.training.stacking import (
    balance_for_iou,
    draw_stacking_examples,
    fit_stacker,
)
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.training.textons import fit_textons
from ahnseg.unaries.classifiers import Stacker
from ahnseg.unaries.source import EvidenceSource

# The paper's setting learns nothing from a second set of masks.
OWN_MASKS_ONLY = "textons"
_LEAST_KEPT_WEIGHT = 0.02


@dataclass(frozen=True)
class HeldOut:
    """The fitted classifiers, with their out-of-fold scores.

    The `sources` are fitted on every image, and `stackers` are keyed by choice of features.
    `logits` has each source's scores for the plan's held-out images, from classifiers that have not
    seen them. Only those of the images that it checks need be at full size.
    """

    sources: dict[str, EvidenceSource]
    logits: list[Pieces[np.ndarray]]
    stackers: dict[str, Stacker]


def pixel_scores(
    stackers: dict[str, Stacker], features: str, shape: Shape, logits: Arrays, stride: int = 1
) -> np.ndarray:
    """Log-probabilities at every `stride`-th working pixel, with this choice of features."""
    by_source = dict(zip(FEATURES[next(iter(stackers))], logits, strict=True))
    names, stacker = stackers[features].in_use(FEATURES[features])
    used = tuple(by_source[name] for name in names)
    return stacker.log_probabilities(_stack(used, shape, stride))


def fit_unaries(
    stages: Stages,
    plan: Plan,
    images: Pieces[LabelledImage],
    features: str,
    dinov2: Dinov2 | None,
) -> HeldOut:
    """Fit every classifier, and stack them."""
    fitted: dict[str, tuple[EvidenceSource, Pieces[np.ndarray]]] = {}
    working = images.then(plan.at_working_scale)
    if "pretrained" in FEATURES[features]:
        fitted["pretrained"] = fit_pretrained(stages, plan, working, dinov2)
    if plan.is_volume:
        working = working.then(trim)
    if "textons" in FEATURES[features]:
        fitted["textons"] = fit_textons(stages, plan, images)
    logits = [scores for _, scores in fitted.values()]
    samples = stages.run(
        "stacking samples", partial(_sample, plan), Arrays, plan.held_out, working, *logits
    )
    choices = features_within(FEATURES[features])
    fit = partial(_fit, plan, FEATURES[features], samples)
    stackers = dict(
        zip(choices, stages.run("stacking", fit, Stacker, range(len(choices))), strict=True)
    )
    return HeldOut({name: source for name, (source, _) in fitted.items()}, logits, stackers)


def _stack(logits: Arrays, shape: Shape, stride: int) -> np.ndarray:
    if len(shape) == 3:  # a sub-volume's are never thinned
        return np.stack(logits, dtype=np.float32)
    thinned = tuple(ceil(side / stride) for side in shape)
    own = [each[::stride, ::stride] if each.shape[:2] == shape else each for each in logits]
    return np.stack([enlarge(each.astype(np.float32), thinned) for each in own])


def _sample(plan: Plan, image: int, labelled: LabelledImage, *logits: np.ndarray) -> Arrays:
    scores = _stack(logits, labelled.image.shape, plan.stride)
    labels = labelled.masks[-1, ..., :: plan.stride, :: plan.stride].ravel()
    return draw_stacking_examples(plan, scores, labels, image, plan.recipe.stacking_samples)


def _fit(plan: Plan, sources: tuple[str, ...], samples: Pieces[Arrays], number: int) -> Stacker:
    choice = features_within(sources)[number]
    if choice == OWN_MASKS_ONLY:  # their last stage has calibrated them on those masks
        return Stacker(np.ones(1, np.float32), np.zeros(plan.classes, np.float32))
    used = [sources.index(name) for name in FEATURES[choice]]
    parts: list[Arrays] = [(logits[used], targets) for logits, targets in samples]
    stacker = fit_stacker(plan, [(each[:1], targets) for each, targets in parts])
    if len(used) > 1:
        # Lean to the strongest source: the others' errors come in patches that regions cannot mend.
        joint = fit_stacker(plan, parts)
        weights = (joint.weights + np.pad(stacker.weights, (0, len(used) - 1))) / 2
        stacker = Stacker(np.maximum(weights, _LEAST_KEPT_WEIGHT), (joint.bias + stacker.bias) / 2)
    balanced = balance_for_iou(plan, stacker, parts)
    # Strokes do not show how much of an image each class covers.
    return Stacker(balanced.weights, balanced.bias * (1 - plan.recipe.sparseness))
