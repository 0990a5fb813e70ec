"""Training the dictionaries, the window classifiers and the scene classifier."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import Ridge

from ahnseg.imaging.picture import Picture
from ahnseg.training import sampling
from ahnseg.training.job import Job
from ahnseg.training.stages import Stages
from ahnseg.training.textons.dictionaries import fit_dictionary
from ahnseg.training.views import texton_view_count, texton_views
from ahnseg.unaries.fitting import quantise
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.textons.classifier import FirstLearners
from ahnseg.unaries.textons.coding import Dictionary, encode
from ahnseg.unaries.textons.descriptors import KINDS, describe, filter_bank
from ahnseg.unaries.textons.pooling import scene_vector
from ahnseg.unaries.textons.windows import (
    WINDOW_RADII,
    WINDOW_STRIDES,
    at_cell_centres,
    cell_sums,
    integral_image,
    window_features,
)

Dictionaries = tuple[Dictionary, ...]
Arrays = tuple[np.ndarray, ...]
_MOST_SCENES, _MOST_SAMPLES_A_VIEW = 3_000, 120


@dataclass(frozen=True)
class _ImageExamples:
    windows: tuple[sampling.Examples, ...]
    scenes: np.ndarray
    present: np.ndarray


def train_dictionaries(stages: Stages) -> Dictionaries:
    job = stages.job
    stages.run("descriptors", _sample_descriptors, None, job.held_out)
    return stages.collect("dictionaries", _fit_dictionary, None, len(KINDS), Dictionary)


def train_first_learners(stages: Stages, dictionaries: Dictionaries) -> tuple[FirstLearners, ...]:
    """One set for each fold, which has not seen that fold, and last a set that has seen all."""
    stages.run("window samples", _sample_windows, dictionaries, stages.job.images)
    sizes, sets = len(WINDOW_RADII), stages.job.folds + 1
    windows = stages.collect("window classifiers", _fit_window, None, sizes * sets, Perceptron)
    scenes = stages.collect("scene classifiers", _fit_scene, None, sets, Arrays)
    strides = np.array(WINDOW_STRIDES)
    return tuple(
        FirstLearners(windows[fold::sets], weights, bias, strides)
        for fold, (weights, bias) in enumerate(scenes)
    )


def _sample_descriptors(job: Job, _: None, image: int) -> Arrays:
    picture, random = Picture(job.load(image)[0]), job.random("descriptors", image)
    count = -(-job.recipe.textons.descriptors // len(job.held_out))
    return tuple(
        random.permutation(found)[:count]
        for found in describe(picture.lab, filter_bank(picture), KINDS)
    )


def _fit_dictionary(job: Job, _: None, number: int) -> Dictionary:
    samples = [
        job.cache.load("descriptors", image, np.ndarray, f".{number}") for image in job.held_out
    ]
    return fit_dictionary(np.concatenate(samples), KINDS[number], job.seed)


def _samples_per_view(job: Job) -> int:
    even_share = job.recipe.textons.samples // (len(job.excerpts) * texton_view_count(job))
    return int(np.clip(even_share, 1, _MOST_SAMPLES_A_VIEW))


def _sample_windows(job: Job, dictionaries: Dictionaries, image: int) -> _ImageExamples:
    (photo, truth), random = job.load(image), job.random("windows", image)
    windows: list[list[sampling.Examples]] = [[] for _ in WINDOW_RADII]
    scenes = []
    for view in texton_views(job, photo, truth, random):
        textons, labels = encode(view.picture, dictionaries), at_cell_centres(view.labels)
        integral = integral_image(cell_sums(textons))
        for examples, radius in zip(windows, WINDOW_RADII, strict=True):
            cells, _ = sampling.draw_by_class(labels, _samples_per_view(job), random)
            features = quantise(window_features(textons, integral, radius, cells))
            examples.append(sampling.Examples(features, sampling.one_hot(job, labels[cells])))
        scenes.append(scene_vector(textons).astype(np.float16))
    present = np.isin(np.arange(len(job.classes)), truth)
    return _ImageExamples(tuple(map(sampling.joined, windows)), np.stack(scenes), present)


def _fit_window(job: Job, _: None, number: int) -> Perceptron:
    size, fold = divmod(number, job.folds + 1)
    parts = {
        i: job.cache.load("window samples", i, sampling.Examples, f".windows.{size}")
        for i in job.images
    }
    return sampling.fit_to_examples(
        job, parts, fold, job.seed + number, job.recipe.textons.schedule
    )


def _fit_scene(job: Job, _: None, fold: int) -> Arrays:
    images = job.random("scenes").permutation(job.training_rows(np.array(job.images), fold))
    scenes, present = [], []
    for image in images[:_MOST_SCENES]:
        scenes.append(job.cache.load("window samples", image, np.ndarray, ".scenes"))
        shown = job.cache.load("window samples", image, np.ndarray, ".present")
        present += [shown] * len(scenes[-1])
    ridge = Ridge(alpha=0.1, solver="cholesky").fit(
        np.concatenate(scenes), np.array(present, np.float32)
    )
    return np.ascontiguousarray(ridge.coef_.T, np.float32), ridge.intercept_.astype(np.float32)
