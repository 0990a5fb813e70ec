"""Compute dense local descriptors of a Lab image, on a regular grid of points."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from scipy import ndimage

from ahnseg.image.colour import derivative, signed_log
from ahnseg.image.image import Image
from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.filters import convolve

STRIDE = 3
ORIENTATIONS = 8
# Training leaves out the smallest and the largest SIFT, which add no accuracy.
KINDS = (0, 1, 3, 5, 6)


def at_points(image: np.ndarray, stride: int = STRIDE) -> np.ndarray:
    """Sample a per-pixel array at the descriptor grid, or at another stride's centres."""
    rows, columns = _point_coordinates(image.shape, stride)
    return image[rows[:, None], columns]


def filter_bank(image: Image) -> np.ndarray:
    """Compute textonBoost's 17 Gaussian, Laplacian and derivative responses at every pixel."""
    blurred = [ndimage.gaussian_filter(image.lab, (s, s, 0), truncate=3) for s in (0.7, 2, 4)]
    colours = [(image - np.array([50, 0, 0], np.float32)) / 20 for image in blurred]
    return np.concatenate([*colours, image.edges], axis=-1, dtype=np.float32)


def describe(lab: np.ndarray, filters: np.ndarray, kinds: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield these kinds of descriptor as (points, length) arrays, points in row-major order."""
    light = lab[..., 0]
    gradients = cache(lambda: _oriented_gradients(light, 0.6))
    # Models store positions in this list.
    makers = [
        lambda: at_points(filters).reshape(-1, filters.shape[-1]),
        lambda: _local_differences(light),
        lambda: _root_sift(gradients(), cell=3, cells=4),
        lambda: _root_sift(gradients(), cell=5, cells=4),
        lambda: _root_sift(_oriented_gradients(light, 1.4), cell=9, cells=4),
        lambda: _root_sift(_chroma_gradients(lab), cell=7, cells=3),
        lambda: _colour_statistics(lab, cell=5),
    ]
    return (makers[kind]() for kind in kinds)


def _chroma_gradients(lab: np.ndarray) -> np.ndarray:
    return np.concatenate([_oriented_gradients(lab[..., c], 1.0) for c in (1, 2)], axis=-1)


def _point_coordinates(shape: tuple[int, ...], stride: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.minimum(np.arange(0, n, stride) + stride // 2, n - 1) for n in shape[:2])
    return rows, columns


def _neighbourhoods(channels: np.ndarray, spacing: int, count: int) -> np.ndarray:
    """Take a count × count pattern of samples around each grid point."""
    offsets = np.arange(count) * spacing - (count - 1) * spacing // 2
    rows, columns = _point_coordinates(channels.shape, STRIDE)
    ys = np.clip(rows[:, None] + offsets, 0, channels.shape[0] - 1)
    xs = np.clip(columns[:, None] + offsets, 0, channels.shape[1] - 1)
    pixels = ys[:, None, :, None] * channels.shape[1] + xs[None, :, None, :]
    samples = channels.reshape(-1, channels.shape[2]).take(pixels, axis=0)
    return samples.reshape(len(rows) * len(columns), -1).astype(np.float32, copy=False)


def _local_differences(light: np.ndarray) -> np.ndarray:
    patches = _neighbourhoods(light[..., None], 1, 5)
    return signed_log(np.delete(patches, 12, axis=1) - patches[:, 12:13])


def _oriented_gradients(channel: np.ndarray, sigma: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(channel, sigma, truncate=3)
    down, across = derivative(smooth, 0), derivative(smooth, 1)
    turns = np.arctan2(down, across) * np.float32(ORIENTATIONS / (2 * np.pi)) + ORIENTATIONS
    bins = np.zeros((*turns.shape, ORIENTATIONS), np.float32)
    _bin_orientations(np.sqrt(down * down + across * across), turns, bins)
    return bins


def _root_sift(gradients: np.ndarray, cell: int, cells: int) -> np.ndarray:
    histograms = _neighbourhoods(_box_mean(_box_mean(gradients, cell // 2), cell // 2), cell, cells)
    # The constant keeps noise in flat areas from being blown up into texture.
    histograms /= histograms.sum(axis=1, keepdims=True) + np.float32(0.1 * cells * cells)
    return np.sqrt(np.abs(histograms, out=histograms), out=histograms)


def _colour_statistics(lab: np.ndarray, cell: int) -> np.ndarray:
    mean = _box_mean(lab, cell // 2)
    deviation = np.sqrt(np.maximum(_box_mean(lab * lab, cell // 2) - mean * mean, 0))
    colour = np.concatenate([mean[..., :1] / 20, signed_log(mean[..., 1:] / 6)], axis=-1)
    return _neighbourhoods(np.concatenate([colour, np.log1p(deviation)], axis=-1), cell, 4)


def _box_mean(image: np.ndarray, radius: int) -> np.ndarray:
    side = 2 * radius + 1
    return convolve(image, np.ones(side, np.float32)) / np.float32(side**2)


@vector_kernel
def _bin_orientations(magnitude: np.ndarray, turns: np.ndarray, bins: np.ndarray) -> None:
    """Share each gradient between the two nearest of its pixel's bins; `turns` counts bins."""
    height, width = magnitude.shape
    for y in range(height):
        for x in range(width):
            lower = int(turns[y, x])
            upper_share = (turns[y, x] - lower) * magnitude[y, x]
            bins[y, x, lower % ORIENTATIONS] = magnitude[y, x] - upper_share
            bins[y, x, (lower + 1) % ORIENTATIONS] = upper_share
