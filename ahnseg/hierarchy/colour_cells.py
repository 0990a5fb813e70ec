"""Colour cells: the pixels that share a cell of a grid over position and Lab.

They need not be connected, which gives the network the long reach of a dense CRF.
"""

from collections.abc import Sequence

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.imaging.partition import Partition, partition_from

_COLOUR_STEP = 6
_LEVELS = 256 // _COLOUR_STEP + 2


def colour_cells(image: Image, sizes: Sequence[float], _shrink: bool) -> list[Partition]:
    """Each grid is shifted against the last, so that what one splits, another joins."""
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
