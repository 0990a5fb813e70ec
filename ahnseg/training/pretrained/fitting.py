"""Fitting the classifier on pretrained features. The backbone itself stays as it is."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import stretch
from ahnseg.training import sampling
from ahnseg.training.job import Job
from ahnseg.training.stages import Stages
from ahnseg.unaries.fitting import Schedule, quantise
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.pretrained.features import feature_maps, features_at, magnification_for
from ahnseg.unaries.pretrained.source import PretrainedSource

_SCHEDULE = Schedule(
    hidden=128, epochs=3, rate=3e-3, decay=1.0, input_dropout=0.3, hidden_dropout=0
)
_SMOOTHING = 0.05
_SAMPLES, SCORES = "pretrained samples", "out-of-fold pretrained scores"


@dataclass(frozen=True)
class FittedPretrained:
    source: PretrainedSource

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        return stretch(job.cache.load(SCORES, image, np.ndarray), picture.shape)


def fit_pretrained(stages: Stages) -> FittedPretrained:
    job = stages.job
    stages.run(_SAMPLES, _sample, None, job.images)
    sets = job.fold_of.max() + 2
    classifiers = stages.collect("pretrained classifiers", _fit, None, sets, Perceptron)
    magnification = np.array(magnification_for(job.long_side))
    sources = [PretrainedSource(magnification, classifier) for classifier in classifiers]
    stages.run(SCORES, _predict, sources, job.held_out)
    return FittedPretrained(sources[-1])


def _sample(job: Job, _: None, image: int) -> sampling.Examples:
    (photo, truths), random = job.load_all(image), job.random("pretrained", image)
    budget, parts = job.recipe.pretrained, []
    for view in sampling.views(job, budget, photo, random):
        labels = np.concatenate([view.warp(truth).ravel() for truth in truths])
        drawn = sampling.draw_by_class(labels, sampling.samples_per_view(job, budget), random)[0]
        maps = feature_maps(view.picture.rgb, magnification_for(job.long_side))
        features = features_at(maps, view.picture.shape, drawn % (len(labels) // len(truths)))
        shares = (1 - _SMOOTHING) * sampling.one_hot(job, labels[drawn]) + _SMOOTHING / len(
            job.classes
        )
        parts.append(sampling.Examples(quantise(features), shares))
    return sampling.joined(parts)


def _fit(job: Job, _: None, fold: int) -> Perceptron:
    parts = {image: job.cache.load(_SAMPLES, image, sampling.Examples) for image in job.images}
    return sampling.fit_to_examples(job, parts, fold, job.seed + fold, _SCHEDULE)


def _predict(job: Job, sources: list[PretrainedSource], image: int) -> np.ndarray:
    source = sources[job.fold_of[image]]
    description = source.describe(Picture(job.load(image)[0]), mirror=True)
    return source.grid_scores(description).astype(np.float16)
