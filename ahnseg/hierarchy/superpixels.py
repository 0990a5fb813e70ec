"""Over-segment an image: SLIC and Felzenszwalb superpixels, supervoxels, and colour cells.

They need not be connected, which gives the network the long reach of a dense CRF.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ahnseg.image.image import Image
from ahnseg.image.partition import Partition, partition_from
from ahnseg.image.resample import resize_nearest, restore_labels

_LEAST_PIXELS_TO_HALVE = 40_000
_LEAST_SIZE_TO_HALVE_VOXELS = 6
_COLOUR_STEP = 6
_LEVELS = 256 // _COLOUR_STEP + 2


def slic_segments(image: Image, sizes: Sequence[float], shrink: bool) -> list[Partition]:
    if image.grid.is_stack:
        return [_supervoxels(image, size, shrink) for size in sizes]
    return [_cut(image, _slic, size, size / 2 if shrink and size >= 16 else None) for size in sizes]


def felzenszwalb_segments(image: Image, scales: Sequence[float], shrink: bool) -> list[Partition]:
    return [_cut(image, _felzenszwalb, s, s / 4 if shrink and s >= 200 else None) for s in scales]


def _cut(
    image: Image,
    method: Callable[[np.ndarray, float], np.ndarray],
    scale: float,
    scale_if_halved: float | None,
) -> Partition:
    """Cut a smaller copy where that will do, and carry the cuts back along the image's edges."""
    small = guide = image.reduced
    if scale_if_halved and small.shape[0] * small.shape[1] >= _LEAST_PIXELS_TO_HALVE:
        small, scale = small.halved, scale_if_halved
    else:
        guide = image
    cuts = partition_from(restore_labels(method(small.lab, scale), small.guide, guide.guide))
    return cuts if guide is image else Partition(resize_nearest(cuts.ids, image.shape))


def _supervoxels(image: Image, size: float, shrink: bool) -> Partition:
    """Find SLIC supervoxels, on a halved copy if `shrink` allows.

    SLIC compares a voxel with four times as many centres as a pixel, so halving pays sooner.
    """
    thickness = image.grid.thickness
    if not shrink or size < _LEAST_SIZE_TO_HALVE_VOXELS or min(image.shape) < 2 * size:
        return partition_from(_slic(image.lab, size, thickness))
    every_second = np.s_[::2, ::2, ::2]
    cuts = _slic(image.lab[every_second], size / 2, thickness)
    cuts, small = (
        each.repeat(2, axis=0)[: image.shape[0]] for each in (cuts, image.guide[every_second])
    )
    return partition_from(restore_labels(cuts, small, image.guide))


def _slic(lab: np.ndarray, size: float, thickness: float | None = None) -> np.ndarray:
    """Run scikit-image's SLIC on Lab values. A volume has a `thickness`."""
    from skimage.segmentation import slic

    if thickness and np.abs(lab[..., 1:]).max() < 0.1:  # it is grey
        lab = lab[..., :1]
    grid = lab.shape[:-1]
    return slic(
        lab,
        n_segments=max(round(prod(grid) * (thickness or 1) / size ** len(grid)), 1),
        spacing=(thickness, 1, 1) if thickness else None,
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


def colour_cells(image: Image, sizes: Sequence[float], _shrink: bool) -> list[Partition]:
    """Group the pixels by a grid over position and Lab, once for each size.

    Each grid is shifted against the last, so that what one splits, another joins.
    """
    return [_cells(image, size, number / len(sizes)) for number, size in enumerate(sizes)]


def _cells(image: Image, size: float, shift: float) -> Partition:
    levels = ((image.lab + 128) / _COLOUR_STEP + shift).astype(np.int32)
    colours = partition_from((levels[..., 0] * _LEVELS + levels[..., 1]) * _LEVELS + levels[..., 2])
    places, steps = np.zeros((), np.int64), [image.grid.thickness, 1, 1][-len(image.shape) :]
    for side, step in zip(image.shape, steps, strict=True):
        cells = (np.arange(side) * step / size + shift).astype(np.int64)
        places = places[..., None] * (cells[-1] + 1) + cells
    keys = places * len(colours) + colours.ids
    if keys.max() > 8 * keys.size:  # too sparse to count
        keys = np.unique(keys, return_inverse=True)[1].reshape(image.shape)
    return partition_from(keys, "colour_cell")
