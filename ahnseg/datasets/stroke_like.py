"""Noticing masks that are really brush strokes, whose unpainted part would be learned."""

from contextlib import suppress

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from ahnseg.datasets.dataset import Dataset
from ahnseg.errors import AhnsegError
from ahnseg.masks.reading import Mask, read_mask
from ahnseg.masks.values import format_value
from ahnseg.runtime.parameters import param

_MASKS_TO_TRY, _LEAST_UNPAINTED, _MOST_PIXELS = 4, 0.8, 4_000_000
# A brush has one width. Real things that are so sparse, such as leaves and cells, have many.
_WIDEST_OVER_USUAL, _LEAST_LENGTH_OVER_WIDTH = 1.5, 4


def stroke_warning(dataset: Dataset) -> str | None:
    samples = dataset.split("train") or dataset.samples
    if samples[0].drawn:
        return None
    files = [sample.second_mask or sample.mask for sample in samples[:_MASKS_TO_TRY]]
    masks = []
    for file in files:
        with suppress(AhnsegError):  # which is reported when the mask is used
            masks.append(read_mask(file))
    if not masks or not all(map(_is_sparse_and_even, masks)):
        return None
    values = masks[0].values
    if max(len(mask.values.counts) for mask in masks) < 3:  # one thin class, as cracks are
        return None
    unpainted = (values.indices or values.colours or ())[int(np.argmax(values.counts))]
    advice = f"train with {param('scribbles')} and their folder"
    if isinstance(unpainted, int) and unpainted in dataset.classes.indices:
        advice += (
            f", or pass {param('ignore_index', unpainted)}; as it is, that is learned as a class"
        )
    return (
        f"{files[0]}: the masks look like brush strokes, with {format_value(unpainted)} left "
        f"unpainted; if they are, {advice}"
    )


def _is_sparse_and_even(mask: Mask) -> bool:
    counts = mask.values.counts
    if max(counts) < _LEAST_UNPAINTED * mask.slots.size or mask.slots.size > _MOST_PIXELS:
        return False
    painted = mask.slots != np.argmax(counts)
    if not painted.any():
        return True
    depth = ndimage.distance_transform_edt(painted)
    usual, widest = np.percentile(depth[skeletonize(painted)], [50, 95])
    length = np.count_nonzero(painted) / (2 * usual) / ndimage.label(painted, np.ones((3, 3)))[1]
    is_even = widest <= _WIDEST_OVER_USUAL * usual + 0.5
    return bool(is_even and length >= _LEAST_LENGTH_OVER_WIDTH * usual)
