"""Score every pixel from scribbles, either alone or as corrections to other scores.

The constants were chosen on the tuning halves of scripts/benchmarks/cut_outs.py.

Among compact classes, a correction spreads over the region that it was drawn in. That would flood
thin or scattered things, so among those it goes to the pixels that look alike.

The constants were chosen on the tuning half of scripts/benchmarks/corrections.py, and on training
images of the five fields of data/README.md.
"""

import numpy as np
from scipy import ndimage

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.classes import VOID
from ahnseg.image.feature_maps import enlarge
from ahnseg.image.image import Image
from ahnseg.image.label_maps import positions_among
from ahnseg.image.resample import resize_nearest, scaled_shape
from ahnseg.unaries.classifiers import log_softmax, softmax
from ahnseg.unaries.pretrained import Features
from ahnseg.unaries.random_walk import walk_ends
from ahnseg.unaries.scribble_classifier import (
    Appearance,
    describe,
    estimate_prior,
    examples_from,
    fit_and_score,
    mean_shares,
)

_WALK_WEIGHT, _WALK_FLOOR = 1.2, 0.01
# Powers of a class's share of the image. Strokes cover little of an object's variety, so a small
# object is favoured.
_FAVOUR_IN_WALK, _FAVOUR_IN_CLASSIFIER = 0.6, 0.3
_WEIGHT_OF_EACH = 0.6
# The test of compactness works on a copy with this side, and blurs it by so many pixels.
_SIDE_TO_TEST, _BLUR = 200, 6
_SCATTERED, _COMPACT = 0.52, 0.72
# The chance that a walk stops at each step. Where it stops, the old scores stand.
_GIVING_UP = 0.01
# The classifier learns from pixels whose walks are at least this likely to end alike.
_CLEAR = 0.7
_CORRECTING_WALK_WEIGHT, _CORRECTING_WALK_FLOOR = 2.0, 0.01
_SHARPNESS = 2.0
# A class that no stroke lies on was not called wrong. It gives up at most this much probability.
_MOST_FROM_OTHERS = 0.3
_LEAST_PROBABILITY = 1e-30
_COMPACT_ENOUGH_TO_WALK = 0.5
_PIXELS_FOR_HALF = 1500
# Strokes that mostly agree with the result change little. The gain rises with the rest's share.
_SHARES_OVERRULED, _GAINS = (0.0, 0.3), (0.5, 1.5)
# Shares of the overruled pixels, and of the image.
_CROSSED, _SPECK = 0.05, 0.01
# A blob's area is at most this many times that of the largest disc inside it.
_DISCS_IN_A_BLOB = 6
_TRUST_IN_ANSWER = 0.9
# In pixels.
_REACH_ACROSS = 3


def stroke_scores(
    appearance: Appearance, strokes: np.ndarray, classes: int
) -> tuple[np.ndarray, float]:
    """Log-probabilities, and how compact the classes are: from 0, as cracks or cells, to 1."""
    scores = fit_and_score(appearance.pixels, strokes, classes)
    ends = walk_ends(appearance.patches, strokes, classes)
    compact = _compactness(scores, ends)
    favour = -_FAVOUR_IN_CLASSIFIER * np.log(mean_shares(np.exp(_few(scores))))
    scores += compact * favour + (1 - compact) * estimate_prior(_few(scores))
    if compact:
        ends /= mean_shares(ends.reshape(-1, ends.shape[2])) ** _FAVOUR_IN_WALK
        ends /= ends.sum(axis=2, keepdims=True)
        scores += compact * _WALK_WEIGHT * np.log(enlarge(ends, strokes.shape) + _WALK_FLOOR)
    guessed = np.where(strokes == VOID, scores.argmax(axis=2), strokes)
    return _with_self_training(appearance.pixels, scores, guessed, compact), compact


def compactness_of(scores: np.ndarray, appearance: Appearance) -> float:
    return _compactness(scores, softmax(resize_nearest(scores, appearance.patches.shape)))


def _with_self_training(
    description: Features, scores: np.ndarray, guessed: np.ndarray, compact: float
) -> np.ndarray:
    """Add a second classifier, which learns from the answer so far and so sees its outlines."""
    second = fit_and_score(description, guessed, scores.shape[2])
    second += (1 - compact) * estimate_prior(_few(second))
    return log_softmax(_WEIGHT_OF_EACH * (scores + second))


def _compactness(scores: np.ndarray, ends: np.ndarray) -> float:
    """Rate compactness from 0 to 1, by how much of the most fragile class two coarse views keep.

    One view is a blur of its own labels, and the other is the walk.
    """
    shape = scaled_shape(scores.shape, _SIDE_TO_TEST / scores[..., 0].size ** 0.5)
    labels = resize_nearest(scores, shape).argmax(axis=2)
    one_hot = np.eye(scores.shape[2], dtype=np.float32)[labels]
    blurred = ndimage.gaussian_filter(one_hot, (_BLUR, _BLUR, 0))
    kept = [
        min(np.mean(view[labels == label] == label) for label in np.unique(labels))
        for view in (blurred.argmax(axis=2), enlarge(ends, shape).argmax(axis=2))
    ]
    return float(np.clip((np.mean(kept) - _SCATTERED) / (_COMPACT - _SCATTERED), 0, 1))


def _few(scores: np.ndarray) -> np.ndarray:
    return scores[::4, ::4].reshape(-1, scores.shape[2])


def correct_scores(
    scores: np.ndarray, appearance: Appearance, strokes: np.ndarray
) -> tuple[np.ndarray, float]:
    """Log-probabilities, and how compact the classes are that the correction involves."""
    answer, is_painted = scores.argmax(axis=2), strokes != VOID
    is_overruled = is_painted & (strokes != answer)
    involved = np.union1d(overruled_classes(answer, strokes), strokes[is_painted])
    compactness = _compactness_among(involved, answer, appearance)
    if compactness >= _COMPACT_ENOUGH_TO_WALK:
        return _spread_by_walk(scores, appearance, strokes), compactness
    gain = float(np.interp(is_overruled.sum() / is_painted.sum(), _SHARES_OVERRULED, _GAINS))
    effect = _effect_of(strokes, answer, appearance, scores.shape[2])
    return log_softmax(scores + gain * effect), compactness


def correct_slices(
    scores: np.ndarray, volume: Image, strokes: np.ndarray, dinov2: Dinov2 | None
) -> np.ndarray:
    """Correct a volume's scores in place. Returns where they have been overruled.

    What changes in a painted slice changes less and less in the slices beside it.
    """
    before, changes = np.stack([each.argmax(axis=-1).astype(np.uint8) for each in scores]), {}
    for number in np.flatnonzero((strokes != VOID).any(axis=(1, 2))).tolist():
        appearance = describe(volume.slice(number), dinov2)
        changes[number] = (
            correct_scores(scores[number], appearance, strokes[number])[0] - scores[number]
        )
    overruled = strokes != VOID
    for number, own in enumerate(scores if changes else ()):
        nearest = min(changes, key=lambda painted: abs(painted - number))
        distance = (nearest - number) * volume.grid.thickness
        own[:] = log_softmax(
            own + np.exp(-((distance / _REACH_ACROSS) ** 2) / 2) * changes[nearest]
        )
        overruled[number] |= own.argmax(axis=-1) != before[number]
    return np.asarray(overruled)


def overruled_classes(answer: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    """List the classes that were painted over, other than ones that a stroke merely crossed."""
    classes, counts = np.unique(answer[(strokes != VOID) & (strokes != answer)], return_counts=True)
    return np.asarray(classes[counts >= _CROSSED * counts.sum()])


def _compactness_among(involved: np.ndarray, answer: np.ndarray, appearance: Appearance) -> float:
    """Rate the compactness of the `involved` classes, other than any that is one small blob."""
    classes, counts = np.unique(answer, return_counts=True)
    rare = np.intersect1d(classes[counts < _SPECK * answer.size], involved)
    judged = np.setdiff1d(involved, [label for label in rare if _is_one_blob(answer == label)])
    cleaned = np.where(np.isin(answer, judged), answer, classes[counts.argmax()])
    return compactness_of(_answer_scores(cleaned, np.unique(cleaned)), appearance)


def _answer_scores(answer: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Turn a label map into log-probabilities. Channel n is `classes[n]`."""
    is_answer = (answer[..., None] == classes).astype(np.float32)
    return np.asarray(np.log(_TRUST_IN_ANSWER * is_answer + (1 - _TRUST_IN_ANSWER) / len(classes)))


def _is_one_blob(region: np.ndarray) -> bool:
    """Tell whether a region is one compact blob, unlike cracks or scattered grains."""
    radius = ndimage.distance_transform_edt(region).max()
    return bool(region.sum() <= _DISCS_IN_A_BLOB * np.pi * radius**2)


def _effect_of(
    strokes: np.ndarray, answer: np.ndarray, appearance: Appearance, classes: int
) -> np.ndarray:
    """Find how strokes change the scores of a classifier that imitates the answer."""
    description = appearance.pixels
    examples = examples_from(description, answer)
    before = fit_and_score(description, np.full_like(strokes, VOID), classes, examples)
    return fit_and_score(description, strokes, classes, examples, _PIXELS_FOR_HALF) - before


def _spread_by_walk(scores: np.ndarray, appearance: Appearance, strokes: np.ndarray) -> np.ndarray:
    """Mix the painted classes into the old probabilities, as far as a random walk carries them."""
    painted = np.setdiff1d(strokes, [VOID])
    own = positions_among(painted, strokes)
    ends = walk_ends(appearance.patches, own, len(painted), _GIVING_UP)
    # One more choice follows the painted classes: to leave a pixel as it is.
    ends = enlarge(np.dstack([ends, np.maximum(1 - ends.sum(axis=2), 0)]), strokes.shape)
    clear = np.where(ends.max(axis=2) >= _CLEAR, ends.argmax(axis=2), VOID)
    in_question = _chance_of_classes_under(strokes, scores, painted)
    clear[in_question < _MOST_FROM_OTHERS] = len(painted)
    choices = fit_and_score(appearance.pixels, np.where(own == VOID, clear, own), ends.shape[2])
    changes = softmax(
        _SHARPNESS * (choices + _CORRECTING_WALK_WEIGHT * np.log(ends + _CORRECTING_WALK_FLOOR))
    )[..., :-1]
    changes *= (_MOST_FROM_OTHERS + (1 - _MOST_FROM_OTHERS) * in_question)[..., None]
    probabilities = np.exp(scores) * np.maximum(1 - changes.sum(axis=2, keepdims=True), 0)
    probabilities[..., painted] += changes
    return np.asarray(np.log(np.maximum(probabilities, _LEAST_PROBABILITY)))


def _chance_of_classes_under(
    strokes: np.ndarray, scores: np.ndarray, painted: np.ndarray
) -> np.ndarray:
    """Sum each pixel's probabilities of the painted classes, and of those painted over."""
    classes = np.union1d(scores[strokes != VOID].argmax(axis=1), painted)
    return np.asarray(np.exp(scores[..., classes]).sum(axis=2))
