"""The size to work at: the images' own, unless their masks would hardly notice a smaller one."""

import numpy as np

from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest, working_shape

SMALLER_SIDES = (512, 724, 1024, 1448, 2048, 2896)
# In mean IoU.
_BEARABLE_LOSS = 0.01
_ROWS_TO_COUNT = 300


def round_trips(truth: np.ndarray, classes: int) -> np.ndarray:
    """For each of SMALLER_SIDES: the confusion of a mask with itself, shrunk and enlarged again."""
    rows = np.unique(np.random.default_rng(0).integers(len(truth), size=_ROWS_TO_COUNT))
    counts = []
    for side in SMALLER_SIDES:
        back = truth
        if side < max(truth.shape):
            small = resize_nearest(truth, working_shape(truth.shape, side))
            back = resize_nearest(small, truth.shape)
        # Where an ignored pixel has spread, no class was confused with another.
        found = np.where(back[rows] == VOID, truth[rows], back[rows])
        counts.append(confusion_matrix(truth[rows], found, classes))
    return np.array(counts, np.int32)


def choose_long_side(own_side: int, confusions: np.ndarray) -> tuple[int, float]:
    """The long side, and the mean IoU that the masks lose there, from summed `round_trips`."""
    for side, counts in zip(SMALLER_SIDES, confusions, strict=True):
        if side >= own_side:
            return own_side, 0.0
        loss = 1 - Accuracy(counts).mean_iou
        if loss <= _BEARABLE_LOSS:
            break
    return side, loss
