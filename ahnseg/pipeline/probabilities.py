"""Compute the classifier's own probabilities at the image's size, before any smoothing."""

from collections.abc import Iterable
from contextlib import closing
from functools import partial

import numpy as np

from ahnseg.errors import error_context
from ahnseg.geometry import Window
from ahnseg.image.feature_maps import every_pixel, features_at, map_covering
from ahnseg.image.image import Image
from ahnseg.io.lazy import large_zeros, row_blocks
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scorers import Scorer
from ahnseg.pipeline.steps import score_pixels
from ahnseg.pipeline.windows import HERE, Executor, Piece, map_windows
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.classifiers import softmax

BEFORE_SMOOTHING = "The classifier's probabilities, before smoothing"
_VALUES_AT_ONCE = 1 << 22


def class_probabilities(image: Image, scorer: Scorer, executor: Executor = HERE) -> np.ndarray:
    """Compute each pixel's class probabilities, with the classes last.

    Where windows overlap, theirs are blended.
    """
    with error_context(image.name):
        scaling = scorer.scaling(image.grid)
    work = partial(_scores, scaling.factor)
    with closing(map_windows(work, image, scorer, scaling.windows, executor.workers)) as scores:
        return _blend_windows(scores, image.shape, len(scorer.classes))


def probabilities_of(result: Segmentation, executor: Executor) -> np.ndarray:
    """Return a result's class probabilities. They are NaN where the image has no data."""
    image, scorer, ahn = result.image, result.scorer, result.ahn
    # Strokes and the guard of small things change the scores that the network keeps.
    if ahn and not (scorer.strokes or ahn.guard):
        known = [(result.scaling.windows[0], ahn.evidence.pixel_scores)]
        probabilities = _blend_windows(known, image.shape, len(scorer.classes))
    else:
        probabilities = class_probabilities(image, scorer, executor)
    if image.valid is not None:
        for rows in row_blocks(probabilities, _VALUES_AT_ONCE):
            probabilities[rows][~image.valid[rows]] = np.nan
    return probabilities


def _scores(factor: float, scorer: Scorer, piece: Piece) -> np.ndarray:
    own = scorer.with_inputs(piece.inputs)
    return score_pixels(piece.image, own, factor, Stopwatch())[1].values


def _blend_windows(
    scores: Iterable[tuple[Window, np.ndarray]], shape: tuple[int, ...], classes: int
) -> np.ndarray:
    # Each class's lie together, as files want them.
    total = np.moveaxis(large_zeros((classes, *shape), np.float32), 0, -1)
    for window, own in scores:
        arrays = total[window.slices], own, window.feather()
        for flat in zip(*arrays, strict=True) if len(window.shape) == 3 else [arrays]:
            _add_enlarged(*flat)
    return total


def _add_enlarged(total: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> None:
    """Add upsampled, weighted probabilities to `total`.

    It goes a few rows at a time, as an image may be far larger than its scores.
    """
    cells = map_covering(scores, weights.shape)
    for rows in row_blocks(total, _VALUES_AT_ONCE):
        down, across = every_pixel(weights[rows].shape)
        own = softmax(features_at([cells], down + rows.start, across))
        total[rows] += weights[rows, :, None] * own.reshape(total[rows].shape)
