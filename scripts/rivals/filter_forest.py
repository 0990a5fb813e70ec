"""A rival like ilastik's pixel classifier: a random forest on scikit-image's filters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.image.classes import VOID
from ahnseg.image.preprocessing import PhotoPreprocessing, Preprocessing
from ahnseg.training.train import labelled_images
from ahnseg.unaries.mlp_training import draw_by_class
from common.scoring import mean_iou

SAMPLES, TREES = 60_000, 50


def features(photo: np.ndarray) -> np.ndarray:
    """(pixels, filters), at scikit-image's default scales. A grey photo is filtered once."""
    is_grey = (photo == photo[..., :1]).all()
    found = multiscale_basic_features(photo[..., :1] if is_grey else photo, channel_axis=-1)
    return np.tile(found.reshape(-1, found.shape[2]), 3 if is_grey else 1)


def filled_by_forest(photo: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    """It keeps the painted pixels, as ahnseg does."""
    inputs, painted = features(photo), strokes != VOID
    forest = RandomForestClassifier(TREES, random_state=0)
    guessed = forest.fit(inputs[painted.ravel()], strokes[painted]).predict(inputs)
    return np.where(painted, strokes, guessed.reshape(strokes.shape))


def sample_features(sample: Sample, preprocessing: Preprocessing) -> np.ndarray:
    """For other images than photos: the bands themselves, and the filters of their components.

    A volume's filters have three axes.
    """
    if isinstance(preprocessing, PhotoPreprocessing):
        return features(sample.read_rgb())
    sample = replace(sample, preprocessing=preprocessing)
    filtered = multiscale_basic_features(np.arcsinh(sample.decoded().values), channel_axis=-1)
    found = np.concatenate([np.nan_to_num(sample.stored().raster.values), filtered], axis=-1)
    return found.reshape(-1, found.shape[-1])


def fit_forest(dataset: Dataset, seed: int = 0) -> Callable[[Sample], np.ndarray]:
    """Return a function that labels a sample's pixels, row by row.

    It learns from pixels drawn as ours are, which favours rare classes.
    """
    train, random = dataset.split("train"), np.random.default_rng(seed)
    preprocessing, inputs, labels = labelled_images(dataset, 0, True)[1].preprocessing, [], []
    for sample in train:
        truth = sample.load(dataset.classes)[1]
        drawn, _weights = draw_by_class(truth.ravel(), SAMPLES // len(train), random)
        inputs.append(sample_features(sample, preprocessing)[drawn])
        labels.append(truth.ravel()[drawn])
    forest = RandomForestClassifier(TREES, min_samples_leaf=3, max_samples=0.5, random_state=seed)
    forest.fit(np.concatenate(inputs), np.concatenate(labels))
    return lambda sample: forest.predict(sample_features(sample, preprocessing))


def forest_mean_iou(dataset: Dataset) -> float:
    """On the test split."""
    label, pairs = fit_forest(dataset), []
    for sample in dataset.split("test"):
        truth = sample.load(dataset.classes)[1]
        pairs.append((truth, label(sample).reshape(truth.shape)))
    return mean_iou(dataset, pairs)
