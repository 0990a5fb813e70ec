"""SLIC and Felzenszwalb superpixels."""

import numpy as np

from ahnseg.imaging.partition import Partition, partition_from
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import restore_labels


def slic_segments(picture: Picture, size: float) -> Partition:
    from skimage.segmentation import slic

    lab = picture.modest.lab
    ids = slic(
        lab,
        n_segments=max(round(lab.shape[0] * lab.shape[1] / size**2), 1),
        # slic scales its input to 0..1, so compactness is scaled alike to stay in Lab units.
        compactness=12 / max(float(np.ptp(lab)), 1),
        max_num_iter=5,
        sigma=0.7,
        convert2lab=False,
        min_size_factor=0.25,
    )
    return _at_full_size(ids, picture)


def felzenszwalb_segments(picture: Picture, scale: float) -> Partition:
    from skimage.segmentation import felzenszwalb

    smallest = round(scale / 2) + 10
    ids = felzenszwalb(picture.modest.lab / 100, scale=scale / 2, sigma=0.6, min_size=smallest)
    return _at_full_size(ids, picture)


def _at_full_size(ids: np.ndarray, picture: Picture) -> Partition:
    return partition_from(restore_labels(ids, picture.modest.rgb, picture.rgb))
