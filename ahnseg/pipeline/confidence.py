"""How sure a result is: the probability that the unaries give to each pixel's final label."""

import numpy as np

from ahnseg.imaging.scaling import resize_photo
from ahnseg.pipeline.preparing import base_labels
from ahnseg.pipeline.whole import Whole

WHITE = 255


def chosen_probabilities(whole: Whole) -> np.ndarray:
    """At the working size."""
    scores = whole.prepared.evidence.pixel_scores
    chosen = base_labels(whole.solution.labels, scores.shape)
    return np.asarray(np.exp(np.take_along_axis(scores, chosen[..., None], axis=2)[..., 0]))


def confidence_levels(whole: Whole) -> np.ndarray:
    """At the photo's size, as grey levels from 0 to WHITE."""
    levels = np.rint(WHITE * np.minimum(chosen_probabilities(whole), 1)).astype(np.uint8)
    return np.array(resize_photo(levels, whole.numbers.shape))
