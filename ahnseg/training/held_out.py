"""Fitting the sources and their blends, and scoring images as if none had been seen."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ahnseg.config import FEATURES
from ahnseg.imaging.picture import Picture
from ahnseg.pipeline.model import features_within
from ahnseg.training.blending import balanced_for_iou, blend_examples, fit_blend
from ahnseg.training.job import Job
from ahnseg.training.pretrained.fitting import fit_pretrained
from ahnseg.training.stages import Stages
from ahnseg.training.textons.fitting import fit_textons
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.source import EvidenceSource


class Fitted(Protocol):
    @property
    def source(self) -> EvidenceSource:
        """Fitted on every image."""

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        """The pixel scores of one of `job.held_out`, from classifiers that have not seen it."""


# The paper's setting learns nothing from a second set of masks.
OWN_MASKS_ONLY = "textons"


@dataclass(frozen=True)
class HeldOut:
    """`fitted` is keyed by source, and `blends` by choice of features."""

    fitted: dict[str, Fitted]
    blends: dict[str, Blend]

    def pixel_scores(self, job: Job, image: int, picture: Picture) -> dict[str, np.ndarray]:
        """For each choice of features: the log-probabilities of one of `job.held_out`."""
        own = {name: it.held_out_scores(job, image, picture) for name, it in self.fitted.items()}
        return {
            features: blend.log_probabilities(np.stack([own[name] for name in FEATURES[features]]))
            for features, blend in self.blends.items()
        }


def fit_unaries(stages: Stages, features: str, network: Dinov2 | None) -> HeldOut:
    fitted: dict[str, Fitted] = {}
    if network:
        fitted["pretrained"] = fit_pretrained(stages, network)
    if "textons" in FEATURES[features]:
        fitted["textons"] = fit_textons(stages)
    stages.run(f"{features} blend samples", _sample, fitted, stages.job.held_out)
    choices = features_within(FEATURES[features])
    blends = stages.collect(f"{features} blends", _fit, features, len(choices), Blend)
    return HeldOut(fitted, dict(zip(choices, blends, strict=True)))


def _sample(job: Job, fitted: dict[str, Fitted], image: int) -> tuple[np.ndarray, ...]:
    photo, truths = job.load_all(image)
    picture = job.picture(photo)
    scores = np.stack([each.held_out_scores(job, image, picture) for each in fitted.values()])
    return blend_examples(job, scores, truths[-1].ravel(), image, job.recipe.blend_samples)


def _fit(job: Job, features: str, number: int) -> Blend:
    sources = FEATURES[features]
    choice = features_within(sources)[number]
    if choice == OWN_MASKS_ONLY:  # their last stage has calibrated them on those masks
        return Blend(np.ones(1, np.float32), np.zeros(len(job.classes), np.float32))
    used = [sources.index(name) for name in FEATURES[choice]]
    stored = (
        job.cache.load(f"{features} blend samples", image, tuple[np.ndarray, ...])
        for image in job.held_out
    )
    parts: list[tuple[np.ndarray, ...]] = [
        (opinions[used], targets) for opinions, targets in stored
    ]
    blend = fit_blend(job, parts)
    if len(used) > 1:
        blend = _halfway(
            blend, fit_blend(job, [(opinions[:1], targets) for opinions, targets in parts])
        )
    if job.from_strokes:  # which do not show how much of an image each class covers
        return Blend(blend.weights, np.zeros_like(blend.bias))
    return balanced_for_iou(job, blend, parts)


def _halfway(joint: Blend, strongest: Blend) -> Blend:
    """Lean to the strongest source: the others' errors come in patches that regions cannot mend."""
    alone = np.pad(strongest.weights, (0, len(joint.weights) - 1))
    return Blend((joint.weights + alone) / 2, (joint.bias + strongest.bias) / 2)
