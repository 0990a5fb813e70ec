"""Fitting the classifier on DINOv2's features and the filters. DINOv2 itself stays as it is."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.picture import Picture
from ahnseg.training.job import Job
from ahnseg.training.pretrained.self_training import with_guessed_labels
from ahnseg.training.sampling import Examples, draw_by_class, joined, one_hot
from ahnseg.training.stages import Stages
from ahnseg.training.views import View, pretrained_view
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.fitting import Schedule, Standardiser, fit_classifier
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.pretrained.filter_bank import FILTERS
from ahnseg.unaries.pretrained.source import Overview, PretrainedSource, description_from

_SMOOTHING = 0.1
_MOST_CROPS, _MOST_SAMPLES_A_VIEW, _MOST_UNLABELLED = 16, 1000, 12_000
_SHORTEST_OVERVIEW = 224
# Attention costs the square of the patches, so altered views are cropped to about 26×26 of them.
_CROP_IN_OVERVIEW = 364
# Two more inputs say whether a view lies on its side, or is upside down. They are 0 for real
# photos, so the classifier can learn from turned views and still tell directions apart.
_TURN_INPUTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)
_SAMPLES, _POOLED = "pretrained samples", "pooled samples"
_SCORES = "out-of-fold pretrained scores"


@dataclass(frozen=True)
class FittedPretrained:
    source: PretrainedSource

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        return job.cache.load(_SCORES, image, np.ndarray)


@dataclass(frozen=True)
class _Seen:
    """One image's samples. `patches` are of the whole image, and empty unless it is held out."""

    examples: Examples
    patches: np.ndarray


@dataclass(frozen=True)
class _Pooled:
    standardiser: Standardiser
    examples: Examples
    image_of_row: np.ndarray


def fit_pretrained(stages: Stages, network: Dinov2) -> FittedPretrained:
    job = stages.job
    stages.run(_SAMPLES, _sample, network, job.images)
    stages.run(_POOLED, _pool, None, [0])
    classifiers = stages.collect("pretrained classifiers", _fit, None, job.folds + 1, Perceptron)
    sources = [PretrainedSource(_overview(job), each) for each in classifiers]
    stages.run(_SCORES, _predict, sources, job.held_out)
    return FittedPretrained(sources[-1])


def _overview(job: Job) -> Overview:
    recipe = job.recipe.pretrained
    enlarged = recipe.magnification * job.long_side
    side = np.clip(enlarged, _SHORTEST_OVERVIEW, recipe.longest_overview)
    return Overview(np.array(side, float), np.array(recipe.depths))


def _sample(job: Job, network: Dinov2, image: int) -> _Seen:
    (photo, truths), random = job.load_all(image), job.random("pretrained", image)
    # Where two masks disagree, the second has the true outline.
    labels = np.where(truths[-1] == VOID, truths[0], truths[-1])
    recipe, overview, images = job.recipe.pretrained, _overview(job), len(job.excerpts)
    crops = min(int(recipe.crops / images**0.5), _MOST_CROPS)
    count = int(np.clip(recipe.samples // (images * (crops + 2)), 1, _MOST_SAMPLES_A_VIEW))
    # The image as it is counts double. Its features serve again when it is held out.
    is_held_out = image in job.held_out
    whole = overview.patches(job.picture(photo), recipe.mirror and is_held_out, network)
    parts = [_examples(job, View(Picture(photo), labels), whole, 2 * count, random)]
    zoom = float(overview.side) / job.long_side
    for number in range(crops):
        view = pretrained_view(photo, labels, number, round(_CROP_IN_OVERVIEW / zoom), random)
        patches = network.features(view.picture.rgb, zoom * max(view.picture.shape), recipe.depths)
        parts.append(_examples(job, view, patches, count, random))
    if job.from_strokes:
        count = min(recipe.samples // (2 * images) + 1, _MOST_UNLABELLED)
        parts.append(_unlabelled(job, Picture(photo), whole, count, random))
    kept = whole if is_held_out else whole[:0]
    return _Seen(joined(parts), kept.astype(np.float16))


def _examples(
    job: Job, view: View, patches: np.ndarray, count: int, random: np.random.Generator
) -> Examples:
    drawn, _ = draw_by_class(view.labels.ravel(), count, random)
    turn = np.tile(_TURN_INPUTS[view.quarter_turns], (len(drawn), 1))
    features = np.hstack([description_from(patches, view.picture).at(drawn), turn])
    return Examples(features.astype(np.float16), one_hot(job, view.labels.ravel()[drawn]))


def _unlabelled(
    job: Job, picture: Picture, patches: np.ndarray, count: int, random: np.random.Generator
) -> Examples:
    """Pixels from anywhere, with no share of any class."""
    drawn = random.integers(prod(picture.shape), size=count)
    upright = np.tile(_TURN_INPUTS[0], (count, 1))
    features = np.hstack([description_from(patches, picture).at(drawn), upright])
    return Examples(features.astype(np.float16), np.zeros((count, len(job.classes)), np.float32))


def _pool(job: Job, _: None, __: int) -> _Pooled:
    """All the images' samples as bytes, without holding them all as floats."""

    def load(image: int) -> Examples:
        return job.cache.load(_SAMPLES, image, Examples, ".examples")

    glimpse = [load(image).features[::9].copy() for image in job.images]
    standardiser = Standardiser.of(np.concatenate(glimpse))
    parts = [
        Examples(standardiser.quantised(each.features), each.shares)
        for each in map(load, job.images)
    ]
    image_of_row = np.repeat(job.images, [len(part.shares) for part in parts])
    return _Pooled(standardiser, joined(parts), image_of_row)


def _fit(job: Job, _: None, fold: int) -> Perceptron:
    pooled, turn_inputs = job.cache.load(_POOLED, 0, _Pooled), _TURN_INPUTS.shape[1]
    features, shares = pooled.examples.features, pooled.examples.shares
    schedule = job.recipe.pretrained.schedule
    if fold < job.folds:
        schedule = replace(schedule, epochs=job.recipe.pretrained.fold_epochs)

    def fit(labels: np.ndarray, rows: np.ndarray, schedule: Schedule) -> Perceptron:
        return fit_classifier(
            features,
            (1 - _SMOOTHING) * one_hot(job, labels) + _SMOOTHING / len(job.classes),
            schedule,
            seed=job.seed + fold,
            rows=rows,
            wide_inputs=features.shape[1] - FILTERS - turn_inputs,
        )

    labels, rows = shares.argmax(axis=1), job.training_rows(pooled.image_of_row, fold)
    if job.from_strokes:
        is_painted = shares[rows].any(axis=1)
        briefly, random = partial(fit, schedule=replace(schedule, epochs=0)), job.random(fold)
        labels, rows = with_guessed_labels(
            features, labels, rows[is_painted], rows[~is_painted], briefly, random
        )
    fitted = fit(labels, rows, schedule)
    classifier = pooled.standardiser.folded_into(fitted)
    return replace(classifier, hidden_weights=classifier.hidden_weights[:-turn_inputs])


def _predict(job: Job, sources: list[PretrainedSource], image: int) -> np.ndarray:
    patches = job.cache.load(_SAMPLES, image, np.ndarray, ".patches")
    description = description_from(patches, Picture(job.load(image)[0]))
    return sources[job.fold_of[image]].pixel_scores(description).astype(np.float16)
