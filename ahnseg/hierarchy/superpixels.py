"""The segment layer: SLIC and Felzenszwalb superpixels at several scales."""

from collections.abc import Sequence

import numpy as np

from ahnseg.colour import to_lab
from ahnseg.hierarchy.regions import Layer
from ahnseg.partition import partition_from
from ahnseg.scaling import resize_photo, restore_labels, working_shape

# Larger photos are cut at this size, and the cuts are carried back along their edges.
_MOST_PIXELS = 300_000


def find_segments(
    photo: np.ndarray, slic_sizes: Sequence[float], felzenszwalb_scales: Sequence[float]
) -> Layer:
    from skimage.segmentation import felzenszwalb, slic

    shrink = min((_MOST_PIXELS / (photo.shape[0] * photo.shape[1])) ** 0.5, 1)
    small = resize_photo(photo, working_shape(photo.shape, shrink * max(photo.shape[:2])))
    lab, pixels = to_lab(small), small.shape[0] * small.shape[1]
    # slic scales its input to 0..1, so compactness is scaled alike to stay in Lab units.
    compactness = 12 / max(float(np.ptp(lab)), 1)
    cuts = [
        slic(
            lab,
            n_segments=max(round(pixels / size**2), 1),
            compactness=compactness,
            max_num_iter=5,
            sigma=0.7,
            convert2lab=False,
            min_size_factor=0.25,
        )
        for size in slic_sizes
    ]
    cuts += [
        felzenszwalb(lab / 100, scale=scale / 2, sigma=0.6, min_size=round(scale / 2) + 10)
        for scale in felzenszwalb_scales
    ]
    return Layer(tuple(partition_from(restore_labels(ids, small, photo)) for ids in cuts))
