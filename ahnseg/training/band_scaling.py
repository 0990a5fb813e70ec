"""Choose how a model scales its bands: on one scale for the set, or on each image's own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import UsageError, param
from ahnseg.image.classes import VOID
from ahnseg.image.normalize import Projection, Ranges
from ahnseg.image.preprocessing import BandPreprocessing, Preprocessing
from ahnseg.image.stored import StoredBands
from ahnseg.io.lazy import boxes, copy_window
from ahnseg.runtime.messages import log, tell_choice
from ahnseg.runtime.threads import one_thread
from ahnseg.training.crops import FOLDS, pick_evenly
from ahnseg.training.stages import Pieces
from ahnseg.unaries.mlp_training import draw_by_class

_MOST_IMAGES, _MOST_SLICES, _PIXELS, _LABELLED_PIXELS = 60, 16, 60_000, 12_000
# A scale of its own hides what an image is full of. So it must leave only this share of the errors,
# unless the images' ranges differ so many times over that they can hardly be in one unit.
_ERRORS_LEFT, _UNLIKE, _CHANCE = 0.67, 3, 0.01
_SHRINKAGE = 0.05


@dataclass(frozen=True)
class _Sample:
    """One image's sample: pairs of neighbours anywhere, and the values of labelled pixels."""

    ranges: Ranges
    pairs: np.ndarray
    values: np.ndarray
    labels: np.ndarray


def fit_preprocessing(
    preprocessing: Preprocessing,
    images: Pieces[tuple[StoredBands, np.ndarray]],
    scaling: str | None,
) -> Preprocessing:
    """Fit the bands' ranges and principal components.

    Each of the `images` has its class numbers. `scaling` is the user's choice, if any.
    """
    if not isinstance(preprocessing, BandPreprocessing):
        if scaling:
            raise UsageError(f"the images are 8-bit photos; leave {param('scaling')} out")
        return preprocessing
    numbers = pick_evenly(list(images.loaders), _MOST_IMAGES)
    samples = [_sample(*images[number], len(numbers)) for number in numbers]
    ranges = Ranges.of(np.concatenate([each.pairs[:, 0] for each in samples]))
    options = {"set": [ranges] * len(samples), "image": [each.ranges for each in samples]}
    with one_thread():
        projections = {
            name: _projection(samples, own, preprocessing) for name, own in options.items()
        }
        chosen = scaling or _choose_scaling(samples, options, projections)
    said = {"set": "one scale for the whole set", "image": "a scale of its own for each image"}
    (other,) = set(said) - {chosen}
    advice = f"{param('scaling', other)} gives {said[other]}"
    tell_choice(f"The values have {said[chosen]}; {advice}", logging.INFO)
    insists, projection = scaling is not None, projections[chosen]
    return replace(
        preprocessing, scaling=chosen, insists=insists, ranges=ranges, projection=projection
    )


def _sample(stored: StoredBands, labels: np.ndarray, images: int) -> _Sample:
    random, pairs = np.random.default_rng(0), stored.scan.pairs
    drawn = _draw_pixels(labels, _LABELLED_PIXELS // images * (images > 1), random)
    values = np.zeros((drawn.shape[1], pairs.shape[2]), pairs.dtype)
    for box in boxes(stored.raster.values):
        starts, stops = np.array([(side.start, side.stop) for side in box]).T[..., None]
        if (own := ((drawn >= starts) & (drawn < stops)).all(axis=0)).any():
            values[own] = stored.raster.values[box][tuple(drawn[:, own] - starts)]
    values[:, stored.scan.dead] = 0
    few = pairs[random.permutation(len(pairs))[: _PIXELS // images]]
    return _Sample(Ranges.of(pairs[:, 0]), few, values, labels[tuple(drawn)])


def _draw_pixels(labels: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw (axes, pixels) positions of labelled pixels. A stack's come from a few of its slices."""
    if labels.ndim == 2:
        drawn, _ = draw_by_class(labels.ravel(), count, random)
        return np.array(np.unravel_index(drawn, labels.shape))
    labelled = [n for n in range(len(labels)) if copy_window(labels, (n,)).min() != VOID]
    numbers = np.array(pick_evenly(labelled, _MOST_SLICES), np.intp)
    drawn, _ = draw_by_class(labels[numbers].ravel(), count, random)
    slices, rows, columns = np.unravel_index(drawn, (len(labels), *labels.shape[1:]))
    return np.array([numbers[slices], rows, columns])


def _projection(
    samples: list[_Sample], ranges: Sequence[Ranges], preprocessing: BandPreprocessing
) -> Projection:
    scaled = [own.scaled(each.pairs) for each, own in zip(samples, ranges, strict=True)]
    return preprocessing.fitted_to(np.concatenate(scaled), ranges[0])


def _choose_scaling(
    samples: list[_Sample], options: dict[str, list[Ranges]], projections: dict[str, Projection]
) -> str:
    """Choose the scaling under which a simple classifier carries better to other images."""
    if len(samples) == 1:
        return "set"
    found = {}
    for name, ranges in options.items():
        components = [
            projections[name].components(own.scaled(each.values))
            for each, own in zip(samples, ranges, strict=True)
        ]
        found[name] = _held_out_recall(components, [each.labels for each in samples])
    log.debug("held-out recall, by scaling: %s", found)
    spans = np.array([own.high - own.low for own in options["image"]])
    shared = options["set"][0]
    are_unlike = np.median((shared.high - shared.low) / spans.min(axis=0)) > _UNLIKE
    allowed = (1 - found["set"]) * (1 if are_unlike else _ERRORS_LEFT) - _CHANCE
    return "image" if 1 - found["image"] < allowed else "set"


def _held_out_recall(components: list[np.ndarray], labels: list[np.ndarray]) -> float:
    """Cross-validate a linear discriminant, and return its mean recall over the classes."""
    features, truth = np.arcsinh(np.concatenate(components)), np.concatenate(labels)
    fold_of = np.repeat(np.arange(len(labels)) % FOLDS, list(map(len, labels)))
    right = np.zeros(len(truth))
    for fold in np.unique(fold_of):
        known, taught = features[fold_of != fold], truth[fold_of != fold]
        classes, positions = np.unique(taught, return_inverse=True)
        if len(classes) < 2:
            continue
        means = np.array([known[taught == label].mean(axis=0) for label in classes])
        spread = np.atleast_2d(np.cov(known - means[positions], rowvar=False))
        spread += (_SHRINKAGE * np.diag(spread).mean() + 1e-9) * np.eye(len(spread))
        weights = np.linalg.solve(spread, means.T)
        scores = features[fold_of == fold] @ weights - (means.T * weights).sum(axis=0) / 2
        right[fold_of == fold] = classes[scores.argmax(axis=1)] == truth[fold_of == fold]
    return float(np.mean([right[truth == label].mean() for label in np.unique(truth)] or 0))
