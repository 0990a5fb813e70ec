"""SLIC and Felzenszwalb superpixels."""

from collections.abc import Callable, Sequence

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.imaging.partition import Partition, partition_from
from ahnseg.imaging.scaling import resize_nearest, restore_labels

_LEAST_PIXELS_TO_HALVE = 40_000


def slic_segments(image: Image, sizes: Sequence[float], shrink: bool) -> list[Partition]:
    return [_cut(image, _slic, size, size / 2 if shrink and size >= 16 else None) for size in sizes]


def felzenszwalb_segments(image: Image, scales: Sequence[float], shrink: bool) -> list[Partition]:
    return [_cut(image, _felzenszwalb, s, s / 4 if shrink and s >= 200 else None) for s in scales]


def _cut(
    image: Image,
    method: Callable[[np.ndarray, float], np.ndarray],
    scale: float,
    scale_if_halved: float | None,
) -> Partition:
    """Cut a smaller copy where that will do, and carry the cuts back along the photo's edges."""
    small = guide = image.reduced
    if scale_if_halved and small.shape[0] * small.shape[1] >= _LEAST_PIXELS_TO_HALVE:
        small, scale = small.halved, scale_if_halved
    else:
        guide = image
    cuts = partition_from(restore_labels(method(small.lab, scale), small.guide, guide.guide))
    return cuts if guide is image else Partition(resize_nearest(cuts.ids, image.shape))


def _slic(lab: np.ndarray, size: float) -> np.ndarray:
    from skimage.segmentation import slic

    return slic(
        lab,
        n_segments=max(round(lab.shape[0] * lab.shape[1] / size**2), 1),
        # slic scales its input to 0..1, so compactness is scaled alike to stay in Lab units.
        compactness=12 / max(float(np.ptp(lab)), 1),
        max_num_iter=5,
        sigma=0.7,
        convert2lab=False,
        min_size_factor=0.25,
    )


def _felzenszwalb(lab: np.ndarray, scale: float) -> np.ndarray:
    from skimage.segmentation import felzenszwalb

    return felzenszwalb(lab / 100, scale=scale / 2, sigma=0.6, min_size=round(scale / 2) + 10)
