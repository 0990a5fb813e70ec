"""What tuning tries to raise. Each takes (masks, classes, classes) pixel counts."""

import numpy as np

from ahnseg.evaluation.accuracy import Accuracy

FIGURES = ("global_accuracy", "class_average", "mean_iou")
# A second set of masks is given because it is the better one.
_SECOND_MASKS_WEIGHT = 3


def figures(confusions: np.ndarray) -> dict[str, float]:
    """Weighted means over the sets of masks."""
    weights = [1, _SECOND_MASKS_WEIGHT][: len(confusions)]
    by_mask = [Accuracy(counts) for counts in confusions]
    return {
        key: float(np.average([getattr(each, key) for each in by_mask], weights=weights))
        for key in FIGURES
    }


def mean_iou(confusions: np.ndarray) -> float:
    return figures(confusions)["mean_iou"]


def mean_of_figures(confusions: np.ndarray) -> float:
    return float(np.mean(list(figures(confusions).values())))
