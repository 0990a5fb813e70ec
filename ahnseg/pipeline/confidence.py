"""How sure a result is: how far each pixel's final label leads the best other one."""

import numpy as np
from scipy.special import expit

from ahnseg.imaging.scaling import resize_photo
from ahnseg.pipeline.preparing import base_labels
from ahnseg.pipeline.whole import Whole
from ahnseg.runtime.blocks import row_blocks

WHITE = 255
# Plain probabilities differ from class to class even where the answer is clear, and rank photos
# badly. A steep function of the lead leaves only the close calls.
_STEEPNESS = 2


def pixel_confidence(whole: Whole) -> np.ndarray:
    """From 0 to 1, at the working size. It is below a half where the unaries were overruled."""
    scores = whole.prepared.evidence.pixel_scores
    chosen = base_labels(whole.solution.labels, scores.shape)[..., None]
    leads = np.empty(scores.shape[:2], np.float32)
    for rows in row_blocks(scores):
        others = scores[rows].copy()
        own = np.take_along_axis(others, chosen[rows], axis=2)[..., 0]
        np.put_along_axis(others, chosen[rows], -np.inf, axis=2)
        leads[rows] = own - others.max(axis=2)
    return np.asarray(expit(_STEEPNESS * leads))


def confidence_levels(whole: Whole) -> np.ndarray:
    """At the photo's size, as grey levels from 0 to WHITE."""
    levels = np.rint(WHITE * pixel_confidence(whole)).astype(np.uint8)
    return np.array(resize_photo(levels, whole.numbers.shape))
