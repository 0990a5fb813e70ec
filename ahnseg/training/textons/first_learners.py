"""Training the dictionaries, the window classifiers and the scene classifier."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.mixture import GaussianMixture

from ahnseg.training.excerpts import Labelled
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.training.views import texton_view_count, texton_views
from ahnseg.unaries.classifiers import Perceptron
from ahnseg.unaries.fitting import Examples, Schedule, draw_by_class, fit_classifier, quantise
from ahnseg.unaries.textons.coding import Dictionary, Mixture, encode
from ahnseg.unaries.textons.descriptors import KINDS, describe, filter_bank
from ahnseg.unaries.textons.pooling import (
    BRIEF_STRIDES,
    WINDOW_RADII,
    WINDOW_STRIDES,
    at_cell_centres,
    cell_sums,
    integral_image,
    scene_vector,
    window_features,
)
from ahnseg.unaries.textons.source import FirstLearners

Dictionaries = tuple[Dictionary, ...]
_MOST_SCENES, _MOST_SAMPLES_A_VIEW = 3_000, 120
WORDS = 160
DIMENSIONS = 32
REGION_COMPONENTS = 12
SCENE_COMPONENTS = 64


@dataclass(frozen=True)
class _Scenes:
    """A vector for each view of an image, and by class whether the image shows it."""

    vectors: np.ndarray
    present: np.ndarray


@dataclass(frozen=True)
class _Samples:
    windows: tuple[Examples, ...]
    scenes: _Scenes


def train_dictionaries(stages: Stages, plan: Plan, images: Pieces[Labelled]) -> Dictionaries:
    sample = partial(_sample_descriptors, plan)
    samples = stages.run("descriptors", sample, Arrays, plan.held_out, images)
    fit = partial(_fit_dictionary, plan, samples)
    return tuple(stages.run("dictionaries", fit, Dictionary, range(len(KINDS))))


def train_first_learners(
    stages: Stages, plan: Plan, images: Pieces[Labelled], dictionaries: Dictionaries
) -> tuple[FirstLearners, ...]:
    """One set for each fold, which has not seen that fold, and last a set that has seen all."""
    sample, sets = partial(_sample_windows, plan, dictionaries), plan.folds + 1
    samples = stages.run("window samples", sample, _Samples, plan.images, images)
    fit, numbers = partial(_fit_window, plan, samples), range(len(WINDOW_RADII) * sets)
    windows = tuple(stages.run("window classifiers", fit, Perceptron, numbers))
    scenes = stages.run(
        "scene classifiers", partial(_fit_scene, plan, samples), Arrays, range(sets)
    )
    return tuple(
        FirstLearners(
            windows[fold::sets], weights, bias, *np.array([WINDOW_STRIDES, BRIEF_STRIDES])
        )
        for fold, (weights, bias) in enumerate(scenes)
    )


def fit_to_examples(
    plan: Plan, parts: Pieces[Examples], fold: int, seed: int, schedule: Schedule
) -> Perceptron:
    """Fit on the examples of the images outside `fold`, favouring rare classes."""
    loaded = list(parts)
    image_of_row = np.repeat(list(parts.loaders), [len(part.labels) for part in loaded])
    examples, rows = Examples.joined(loaded), plan.training_rows(image_of_row, fold)
    del loaded
    return fit_classifier(examples, plan.classes, schedule, seed=seed, rows=rows)


def _sample_descriptors(plan: Plan, number: int, labelled: Labelled) -> Arrays:
    image, random = labelled.image, plan.random("descriptors", number)
    count = -(-plan.recipe.textons.descriptors // len(plan.held_out))
    return tuple(
        random.permutation(found)[:count].copy()
        for found in describe(image.lab, filter_bank(image), KINDS)
    )


def _fit_dictionary(plan: Plan, samples: Pieces[Arrays], number: int) -> Dictionary:
    descriptors = np.concatenate([by_kind[number] for by_kind in samples])
    return fit_dictionary(descriptors, KINDS[number], plan.seed)


def _sample_windows(
    plan: Plan, dictionaries: Dictionaries, number: int, labelled: Labelled
) -> _Samples:
    truth, random = labelled.masks[0], plan.random("windows", number)
    even_share = plan.recipe.textons.samples // (len(plan.images) * texton_view_count(plan))
    count = int(np.clip(even_share, 1, _MOST_SAMPLES_A_VIEW))
    windows: list[list[Examples]] = [[] for _ in WINDOW_RADII]
    vectors = []
    for view in texton_views(plan, labelled.image.guide, truth, random):
        textons, labels = encode(view.image, dictionaries), at_cell_centres(view.labels)
        integral = integral_image(cell_sums(textons))
        for examples, radius in zip(windows, WINDOW_RADII, strict=True):
            cells, _ = draw_by_class(labels, count, random)
            features = quantise(window_features(textons, integral, radius, cells))
            examples.append(Examples(features, labels[cells]))
        vectors.append(scene_vector(textons).astype(np.float16))
    scenes = _Scenes(np.stack(vectors), np.isin(np.arange(plan.classes), truth))
    return _Samples(tuple(map(Examples.joined, windows)), scenes)


def _fit_window(plan: Plan, samples: Pieces[_Samples], number: int) -> Perceptron:
    size, fold = divmod(number, plan.folds + 1)
    parts = samples.then(lambda each: each.windows[size])
    return fit_to_examples(plan, parts, fold, plan.seed + number, plan.recipe.textons.schedule)


def _fit_scene(plan: Plan, samples: Pieces[_Samples], fold: int) -> Arrays:
    images = plan.random("scenes").permutation(plan.training_rows(np.array(plan.images), fold))
    scenes = [samples[image].scenes for image in images[:_MOST_SCENES]]
    vectors = np.concatenate([each.vectors for each in scenes], dtype=np.float32)
    present = np.array([each.present for each in scenes for _ in each.vectors], np.float32)
    ridge = Ridge(alpha=0.1, solver="cholesky").fit(vectors, present)
    return np.ascontiguousarray(ridge.coef_.T, np.float32), ridge.intercept_.astype(np.float32)


def fit_dictionary(descriptors: np.ndarray, kind: int, seed: int) -> Dictionary:
    """Fit the projection, the words and both Fisher mixtures for one kind of descriptor."""
    random = np.random.default_rng(seed)
    # Repeats and a little noise keep every fit defined on tiny or flat training images.
    repeats = -(-4 * WORDS // len(descriptors))
    samples = np.tile(descriptors, (repeats, 1))
    samples += 1e-3 * random.standard_normal(samples.shape, np.float32)
    pca = PCA(min(DIMENSIONS, samples.shape[1]), svd_solver="covariance_eigh")
    pca.fit(samples.astype(np.float64))
    # Half-way whitening: weak directions count, but noise does not take over.
    variance = np.maximum(pca.explained_variance_, 1e-4 * pca.explained_variance_[0])
    projection = pca.components_.T / (variance * variance.mean()) ** 0.25
    points = (samples - pca.mean_) @ projection
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        words = MiniBatchKMeans(WORDS, batch_size=2048, n_init=1, random_state=seed).fit(points)
        return Dictionary(
            centre=pca.mean_.astype(np.float32),
            projection=projection.astype(np.float32),
            words=words.cluster_centers_.astype(np.float32),
            region_mixture=_fit_mixture(points, REGION_COMPONENTS, seed),
            scene_mixture=_fit_mixture(points, SCENE_COMPONENTS, seed),
            kind=np.array(kind),
        )


def _fit_mixture(points: np.ndarray, components: int, seed: int) -> Mixture:
    mixture = GaussianMixture(
        components, covariance_type="diag", reg_covar=3e-3, max_iter=20, random_state=seed
    ).fit(points)
    arrays = mixture.means_, np.sqrt(mixture.covariances_), np.log(mixture.weights_)
    return Mixture(*(array.astype(np.float32) for array in arrays))
