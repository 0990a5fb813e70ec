"""Fit the texton classifier: its dictionaries and first learners, and then a stack on those."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.mixture import GaussianMixture

from ahnseg.image.image import Image
from ahnseg.training.augment import texton_view_count, texton_views
from ahnseg.training.boosting import Cells, boost, first_rounds, random_features, to_levels
from ahnseg.training.crops import LabelledImage
from ahnseg.training.plan import Plan
from ahnseg.training.stacking import draw_stacking_examples, draw_weighted, fit_stacker
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.unaries.classifiers import MLP, Stacker
from ahnseg.unaries.mlp_training import Examples, Schedule, draw_by_class, fit_classifier, quantise
from ahnseg.unaries.textons.classifier import (
    FirstLearners,
    Logits,
    Stack,
    Stumps,
    TextonSource,
    cell_scores,
    layout_features,
    layout_integral,
    pixel_logits,
    to_pixels,
)
from ahnseg.unaries.textons.descriptors import KINDS, describe, filter_bank
from ahnseg.unaries.textons.encoding import (
    BRIEF_STRIDES,
    WINDOW_RADII,
    WINDOW_STRIDES,
    Dictionary,
    Mixture,
    at_cell_centres,
    cell_sums,
    encode,
    encode_both_ways,
    integral_image,
    scene_vector,
    window_features,
)

Dictionaries = tuple[Dictionary, ...]
_MOST_SCENES, _MOST_SAMPLES_A_VIEW = 3_000, 120
WORDS = 160
DIMENSIONS = 32
REGION_COMPONENTS = 12
SCENE_COMPONENTS = 64
_DETAIL = Schedule(hidden=48, rate=3e-3, input_dropout=0, hidden_dropout=0.1)


@dataclass(frozen=True)
class _Scenes:
    """A vector for each view of an image, and by class whether the image shows it."""

    vectors: np.ndarray
    present: np.ndarray


@dataclass(frozen=True)
class _Samples:
    """One image's samples for the first learners."""

    windows: tuple[Examples, ...]
    scenes: _Scenes


def train_dictionaries(stages: Stages, plan: Plan, images: Pieces[LabelledImage]) -> Dictionaries:
    sample = partial(_sample_descriptors, plan)
    samples = stages.run("descriptors", sample, Arrays, plan.held_out, images)
    fit = partial(_fit_dictionary, plan, samples)
    return tuple(stages.run("dictionaries", fit, Dictionary, range(len(KINDS))))


def train_first_learners(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], dictionaries: Dictionaries
) -> tuple[FirstLearners, ...]:
    """Fit one set for each fold, which has not seen that fold, and last a set that has seen all."""
    sample, sets = partial(_sample_windows, plan, dictionaries), plan.folds + 1
    samples = stages.run("window samples", sample, _Samples, plan.images, images)
    fit, numbers = partial(_fit_window, plan, samples), range(len(WINDOW_RADII) * sets)
    windows = tuple(stages.run("window classifiers", fit, MLP, numbers))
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
) -> MLP:
    """Fit on the examples of the images outside `fold`, favouring rare classes."""
    loaded = list(parts)
    image_of_row = np.repeat(list(parts.loaders), [len(part.labels) for part in loaded])
    examples, rows = Examples.joined(loaded), plan.training_rows(image_of_row, fold)
    del loaded
    return fit_classifier(examples, plan.classes, schedule, seed=seed, rows=rows)


def _sample_descriptors(plan: Plan, number: int, labelled: LabelledImage) -> Arrays:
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
    plan: Plan, dictionaries: Dictionaries, number: int, labelled: LabelledImage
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


def _fit_window(plan: Plan, samples: Pieces[_Samples], number: int) -> MLP:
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


@dataclass(frozen=True)
class _Boosted:
    """One fold's boosted stumps, and their error on held-out cells."""

    stumps: Stumps
    held_out_errors: np.ndarray


def fit_textons(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage]
) -> tuple[TextonSource, Pieces[np.ndarray]]:
    """Fit the texton classifier, and score the held-out images' overviews out of fold."""
    plan = replace(plan, long_side=min(plan.long_side, plan.recipe.textons.long_side))
    shrunk = stages.run("overviews", partial(_shrunk, plan), Arrays, plan.images, images)
    images = shrunk.then(_labelled)
    dictionaries = train_dictionaries(stages, plan, images)
    first = train_first_learners(stages, plan, images, dictionaries)
    look = partial(_logits, plan, dictionaries, first[:-1])
    logits = stages.run("out-of-fold opinions", look, Logits, plan.held_out, images)
    stacks = _train_stacks(stages, plan, images, logits)
    score = partial(_scores, plan, stacks)
    scores = stages.run("out-of-fold textons", score, np.ndarray, plan.held_out, images, logits)
    return TextonSource(np.array(plan.long_side), dictionaries, first[-1], stacks[-1]), scores


def _shrunk(plan: Plan, _: int, labelled: LabelledImage) -> Arrays:
    small = plan.at_working_scale(labelled)
    return small.image.guide, small.masks


def _labelled(arrays: Arrays) -> LabelledImage:
    return LabelledImage(Image.of(arrays[0]), arrays[1])


def _train_stacks(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], logits: Pieces[Logits]
) -> list[Stack]:
    """Fit one stack for each fold, and last the one fitted on all folds."""

    def by_image(stage: str, work: Callable[..., Any], kind: type) -> Pieces[Any]:
        return stages.run(stage, work, kind, plan.held_out, images, logits)

    def stack(stage: str, work: Callable[..., Arrays]) -> Stacker:
        samples = by_image(f"{stage} samples", work, Arrays)
        return stages.once(stage, 0, lambda: fit_stacker(plan, list(samples)), Stacker)()

    folds, stacker = range(plan.folds + 1), stack("cell stacking", partial(_judge_cells, plan))
    count, random = plan.recipe.textons.layout_features, plan.random("rectangles")
    features = random_features(count, plan.classes, WORDS * len(KINDS), random)
    cells = by_image("layout samples", partial(_sample_layout, plan, stacker, features), Cells)
    boosted = list(stages.run("boosting", partial(_boost, plan, features, cells), _Boosted, folds))
    rounds = int(np.sum([result.held_out_errors for result in boosted[:-1]], axis=0).argmin())
    stumps = [first_rounds(result.stumps, rounds) for result in boosted]
    pixels = by_image("detail samples", partial(_sample_pixels, plan), Examples)
    details = list(stages.run("detail classifiers", partial(_fit_detail, plan, pixels), MLP, folds))
    final = stack("detail stacking", partial(_judge_pixels, plan, stacker, stumps, details))
    return [Stack(stacker, stumps[fold], details[fold], final) for fold in folds]


def _logits(
    plan: Plan,
    dictionaries: Dictionaries,
    first: tuple[FirstLearners, ...],
    number: int,
    labelled: LabelledImage,
) -> Logits:
    both_ways = encode_both_ways(
        labelled.image, dictionaries, plan.recipe.textons.views_per_image > 1
    )
    return first[plan.fold_of[number]].logits(*both_ways)


def _judge_cells(plan: Plan, number: int, labelled: LabelledImage, logits: Logits) -> Arrays:
    labels = at_cell_centres(labelled.masks[0])
    return draw_stacking_examples(plan, logits.scores, labels, number, plan.recipe.textons.cells)


def _sample_layout(
    plan: Plan,
    stacker: Stacker,
    features: np.ndarray,
    number: int,
    labelled: LabelledImage,
    logits: Logits,
) -> Cells:
    labels = plan.to_judge(at_cell_centres(labelled.masks[0]))
    cells, weights = draw_weighted(plan, labels, plan.recipe.textons.cells, number)
    scores = stacker.log_probabilities(logits.scores)
    integral = layout_integral(np.exp(scores), logits.word_counts)
    levels = to_levels(layout_features(integral, features, cells)).T
    return Cells(levels, scores.reshape(len(labels), -1)[cells], labels[cells], weights)


def _boost(plan: Plan, features: np.ndarray, samples: Pieces[Cells], fold: int) -> _Boosted:
    parts = list(samples)
    cells = Cells(
        np.ascontiguousarray(np.concatenate([part.levels for part in parts], axis=1)),
        np.concatenate([part.scores for part in parts]),
        np.concatenate([part.labels for part in parts]),
        np.concatenate([part.weights for part in parts]),
    )
    images = np.repeat(plan.held_out, [len(part.labels) for part in parts])
    rows, random = plan.training_rows(images, fold), plan.random("boosting", fold)
    return _Boosted(
        *boost(cells, images, features, rows, plan.recipe.textons.boosting_rounds, random)
    )


def _sample_pixels(plan: Plan, number: int, labelled: LabelledImage, _: Logits) -> Examples:
    labels = labelled.masks[0].ravel()
    pixels, _weights = draw_weighted(plan, labels, plan.recipe.textons.pixels, number)
    filters = filter_bank(labelled.image).reshape(len(labels), -1)
    return Examples(quantise(filters[pixels]), labels[pixels])


def _fit_detail(plan: Plan, samples: Pieces[Examples], fold: int) -> MLP:
    schedule = replace(_DETAIL, least_steps=plan.recipe.textons.detail_steps)
    return fit_to_examples(plan, samples, fold, plan.seed + fold, schedule)


def _judge_pixels(
    plan: Plan,
    stacker: Stacker,
    stumps: list[Stumps],
    details: list[MLP],
    number: int,
    labelled: LabelledImage,
    logits: Logits,
) -> Arrays:
    fold, image = plan.fold_of[number], labelled.image
    coarse = to_pixels(cell_scores(stacker, stumps[fold], logits), image.shape)
    scores = pixel_logits(coarse, details[fold], filter_bank(image))
    return draw_stacking_examples(
        plan, scores, labelled.masks[0].ravel(), number, plan.recipe.textons.cells
    )


def _scores(
    plan: Plan, stacks: list[Stack], number: int, labelled: LabelledImage, logits: Logits
) -> np.ndarray:
    stack = stacks[plan.fold_of[number]]
    return stack.log_probabilities(logits, filter_bank(labelled.image)).astype(np.float16)
