"""Dense local descriptors of a Lab image, on a regular grid of points."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ahnseg.imaging.filters import derivative, signed_log
from ahnseg.imaging.picture import Picture
from ahnseg.runtime.compiled import vector_kernel

STRIDE = 3
ORIENTATIONS = 8


def at_points(image: np.ndarray, stride: int = STRIDE) -> np.ndarray:
    """The values of a per-pixel array at the descriptor grid, or at another stride's centres."""
    rows, columns = _point_coordinates(image.shape, stride)
    return image[rows[:, None], columns]


def filter_bank(picture: Picture) -> np.ndarray:
    """TextonBoost's 17 Gaussian, Laplacian and derivative responses at every pixel."""
    blurred = [ndimage.gaussian_filter(picture.lab, (s, s, 0), truncate=3) for s in (0.7, 2, 4)]
    colours = [(image - np.array([50, 0, 0], np.float32)) / 20 for image in blurred]
    return np.concatenate([*colours, picture.edges], axis=-1, dtype=np.float32)


def describe(lab: np.ndarray, filters: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each kind of descriptor as a (points, length) array, points in row-major order."""
    light = lab[..., 0]
    yield at_points(filters).reshape(-1, filters.shape[-1])
    yield _local_differences(light)
    gradients = _oriented_gradients(light, 0.6)
    yield _root_sift(gradients, cell=3, cells=4)
    yield _root_sift(gradients, cell=5, cells=4)
    yield _root_sift(_oriented_gradients(light, 1.4), cell=9, cells=4)
    chroma = [_oriented_gradients(lab[..., channel], 1.0) for channel in (1, 2)]
    yield _root_sift(np.concatenate(chroma, axis=-1), cell=7, cells=3)
    yield _colour_statistics(lab, cell=5)


def _point_coordinates(shape: tuple[int, ...], stride: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.minimum(np.arange(0, n, stride) + stride // 2, n - 1) for n in shape[:2])
    return rows, columns


def _neighbourhoods(channels: np.ndarray, spacing: int, count: int) -> np.ndarray:
    """A count × count pattern of samples around each grid point."""
    offsets = np.arange(count) * spacing - (count - 1) * spacing // 2
    rows, columns = _point_coordinates(channels.shape, STRIDE)
    return _gather(np.ascontiguousarray(channels, np.float32), rows, columns, offsets)


def _local_differences(light: np.ndarray) -> np.ndarray:
    patches = _neighbourhoods(light[..., None], 1, 5)
    return signed_log(np.delete(patches, 12, axis=1) - patches[:, 12:13])


def _oriented_gradients(channel: np.ndarray, sigma: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(channel, sigma, truncate=3)
    down, across = derivative(smooth, 0), derivative(smooth, 1)
    turns = np.arctan2(down, across) * np.float32(ORIENTATIONS / (2 * np.pi)) + ORIENTATIONS
    return _bin_orientations(np.sqrt(down * down + across * across), turns)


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
    height, width = image.shape[:2]
    padded = np.pad(image, ((radius, radius), (radius, radius), (0, 0)), mode="edge")
    rows = padded[:height].copy()
    for shift in range(1, 2 * radius + 1):
        rows += padded[shift : shift + height]
    total = rows[:, :width].copy()
    for shift in range(1, 2 * radius + 1):
        total += rows[:, shift : shift + width]
    return total / np.float32((2 * radius + 1) ** 2)


@vector_kernel
def _bin_orientations(magnitude: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Share each gradient between the two nearest of its pixel's bins; `turns` counts bins."""
    height, width = magnitude.shape
    bins = np.zeros((height, width, ORIENTATIONS), np.float32)
    for y in range(height):
        for x in range(width):
            lower = int(turns[y, x])
            upper_share = (turns[y, x] - lower) * magnitude[y, x]
            bins[y, x, lower % ORIENTATIONS] = magnitude[y, x] - upper_share
            bins[y, x, (lower + 1) % ORIENTATIONS] = upper_share
    return bins


@vector_kernel
def _gather(
    channels: np.ndarray, rows: np.ndarray, columns: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """For each of rows × columns: the (height, width, depth) `channels` at offsets × offsets."""
    height, width, depth = channels.shape
    samples = np.empty((len(rows) * len(columns), len(offsets) ** 2 * depth), np.float32)
    point = 0
    for row in rows:
        for column in columns:
            filled = 0
            for down in offsets:
                y = min(max(row + down, 0), height - 1)
                for across in offsets:
                    x = min(max(column + across, 0), width - 1)
                    for channel in range(depth):
                        samples[point, filled + channel] = channels[y, x, channel]
                    filled += depth
            point += 1
    return samples
