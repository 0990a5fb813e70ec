"""The size to work at: the images' own, unless their masks would hardly notice a smaller one."""

from math import prod

import numpy as np

from ahnseg.errors import param
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.grid import Shape
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest, scaled_shape, working_shape
from ahnseg.pipeline.model import TrainingScale
from ahnseg.runtime.messages import log

SIDES = range(16, 8193)
SMALLER_SIDES = (512, 724, 1024, 1448, 2048, 2896)
# In mean IoU.
_BEARABLE_LOSS = 0.01
_ROWS_TO_COUNT = 300
# Larger images are cut into windows, which DINOv2 can see at about their own resolution.
_LONGEST_WHOLE, _MOST_PIXELS_WHOLE, _WINDOW_SIDE = 1448, 1_500_000, 768


def choose_scale(
    shapes: list[Shape],
    confusions: np.ndarray | None,
    on_map: bool,
    size: int | None,
    scale: str | float | None,
) -> tuple[int, TrainingScale]:
    """The working long side, of an image or of a window, and the scale that the model records.

    `confusions` are the masks' summed `round_trips`, or None for strokes. `size` and `scale` are
    the user's choices.
    """
    height, width = sorted(shapes, key=lambda shape: (max(shape), shape))[len(shapes) // 2]
    usual = height, width
    own = max(int(np.median([max(shape) for shape in shapes])), SIDES[0])
    if scale is None and size is None and on_map:
        scale = "native"
    if scale in (None, "fit"):
        if size is None and confusions is not None:
            side, loss = choose_long_side(own, confusions)
        else:
            size = size or _long_side_for_strokes(own)
            side, loss = size, 0.0
        if scale or size or side <= _LONGEST_WHOLE:
            if not size:
                _tell_of_shrinking(own, side, loss, param("size", min(own, SIDES[-1])))
            window = working_shape(usual, side)
            return side, TrainingScale("fit", side / max(usual), window, usual)
        scale = "native"
        if loss <= _BEARABLE_LOSS:
            _tell_of_shrinking(own, side, loss, param("scale", "native"))
            scale = side / own
    factor = 1.0 if isinstance(scale, str | None) else scale
    window = _window(scaled_shape(usual, factor), size)
    return max(window), TrainingScale("native", factor, window, usual)


def _long_side_for_strokes(own: int) -> int:
    """Strokes do not show how fine the outlines are, so as much detail as possible is kept."""
    if own > _LONGEST_WHOLE:
        log.info(
            f"The images are shrunk from %d to %d pixels; {param('scale', 'native')} keeps them "
            "as they are",
            own,
            _LONGEST_WHOLE,
        )
    return min(own, _LONGEST_WHOLE)


def _window(image: tuple[int, int], size: int | None) -> tuple[int, int]:
    is_small = max(image) <= _LONGEST_WHOLE and prod(image) <= _MOST_PIXELS_WHOLE
    side = size or (max(image) if is_small else _WINDOW_SIDE)
    height, width = (max(min(length, side), SIDES[0]) for length in image)
    return height, width


def _tell_of_shrinking(own: int, side: int, loss: float, remedy: str) -> None:
    if side < own:
        log.info(
            "The images are shrunk from %d to %d pixels, which costs their masks %.1f points of "
            "mean IoU; %s keeps them as they are",
            own,
            side,
            100 * loss,
            remedy,
        )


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
