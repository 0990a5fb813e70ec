"""From strokes to every pixel's scores: a classifier, and a random walk where things are compact.

The constants were chosen on the tuning halves of scripts/benchmarks/cut_outs.py.
"""

import numpy as np
from scipy import ndimage

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.scaling import resize_nearest, scaled_shape
from ahnseg.unaries.classifiers import log_softmax, softmax
from ahnseg.unaries.pretrained import Description
from ahnseg.unaries.strokes.classifier import estimated_prior, fitted_scores, mean_shares
from ahnseg.unaries.strokes.describing import Appearance
from ahnseg.unaries.strokes.walking import walk_ends

_WALK_WEIGHT, _WALK_FLOOR = 1.2, 0.01
# Powers of a class's share of the photo. Strokes cover little of an object's variety, so a small
# object is favoured.
_FAVOUR_IN_WALK, _FAVOUR_IN_CLASSIFIER = 0.6, 0.3
_WEIGHT_OF_EACH = 0.6
# The test of compactness works on a copy with this side, and blurs it by so many pixels.
_SIDE_TO_TEST, _BLUR = 200, 6
_SCATTERED, _COMPACT = 0.52, 0.72


def stroke_scores(
    appearance: Appearance, strokes: np.ndarray, classes: int
) -> tuple[np.ndarray, float]:
    """Log-probabilities, and how compact the classes are: from 0, as cracks or cells, to 1."""
    scores = fitted_scores(appearance.pixels, strokes, classes)
    ends = walk_ends(appearance.patches, strokes, classes)
    compact = _compactness(scores, ends)
    favour = -_FAVOUR_IN_CLASSIFIER * np.log(mean_shares(np.exp(_few(scores))))
    scores += compact * favour + (1 - compact) * estimated_prior(_few(scores))
    if compact:
        ends /= mean_shares(ends.reshape(-1, ends.shape[2])) ** _FAVOUR_IN_WALK
        ends /= ends.sum(axis=2, keepdims=True)
        scores += compact * _WALK_WEIGHT * np.log(enlarged(ends, strokes.shape) + _WALK_FLOOR)
    guessed = np.where(strokes == VOID, scores.argmax(axis=2), strokes)
    return _with_second_look(appearance.pixels, scores, guessed, compact), compact


def compactness_of(scores: np.ndarray, appearance: Appearance) -> float:
    return _compactness(scores, softmax(resize_nearest(scores, appearance.patches.shape)))


def _with_second_look(
    description: Description, scores: np.ndarray, guessed: np.ndarray, compact: float
) -> np.ndarray:
    """A second classifier learns from the answer so far, and sees outlines that strokes avoid."""
    second = fitted_scores(description, guessed, scores.shape[2])
    second += (1 - compact) * estimated_prior(_few(second))
    return log_softmax(_WEIGHT_OF_EACH * (scores + second))


def _compactness(scores: np.ndarray, ends: np.ndarray) -> float:
    """From 0 to 1, by how much of the classifier's most fragile class two coarse views keep.

    One view is a blur of its own labels, and the other is the walk.
    """
    shape = scaled_shape(scores.shape, _SIDE_TO_TEST / scores[..., 0].size ** 0.5)
    labels = resize_nearest(scores, shape).argmax(axis=2)
    one_hot = np.eye(scores.shape[2], dtype=np.float32)[labels]
    blurred = ndimage.gaussian_filter(one_hot, (_BLUR, _BLUR, 0))
    kept = [
        min(np.mean(view[labels == label] == label) for label in np.unique(labels))
        for view in (blurred.argmax(axis=2), enlarged(ends, shape).argmax(axis=2))
    ]
    return float(np.clip((np.mean(kept) - _SCATTERED) / (_COMPACT - _SCATTERED), 0, 1))


def _few(scores: np.ndarray) -> np.ndarray:
    return scores[::4, ::4].reshape(-1, scores.shape[2])
