"""Measure objects' outlines and convex hulls in true units, block by block.

Adding up the sides of pixels would overstate a disc's perimeter by 27%, and a ball's surface by
50%. Crofton's formula counts how often lines of many directions cross the outline instead.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from math import gcd

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

from ahnseg.analysis.objects import blocks_with_margin, object_blocks

_DIRECTIONS_TRIED, _VALUES_AT_ONCE = 20_000, 1 << 21
# In pixels. A point this near a hull lies on it.
_NEAR = 1e-6
# Objects with so few points are remembered, as specks come in few shapes.
_SPECK = 12


def measure_boundaries(objects: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """Estimate each object's perimeter or surface area. `metrics` has a matrix for each, from 1."""
    steps = _lattice_steps(objects.ndim)
    exits, reach = np.zeros((len(metrics) + 1, len(steps))), int(np.abs(steps).max())
    for _, padded in blocks_with_margin(objects, reach):
        own = padded[(slice(reach, -reach),) * objects.ndim]
        for number, step in enumerate(steps):
            beyond = padded[tuple(map(slice, reach + step, reach + step + own.shape))]
            np.add.at(exits[:, number], own[own != beyond], 1)
    # Each exit stands for the strip, or the bar, between neighbouring lines.
    lengths = np.sqrt(np.einsum("si,oij,sj->os", steps, metrics, steps))
    shadows = exits[1:] * np.sqrt(np.linalg.det(metrics))[:, None] / lengths
    mean_shadow = shadows @ _shares_of_directions(steps, metrics[len(metrics) // 2])
    return np.asarray((np.pi if objects.ndim == 2 else 4) * mean_shadow)


def _lattice_steps(axes: int) -> np.ndarray:
    """List one of each two opposite steps: 8 in a plane, and 13 in a volume."""
    reach = 2 if axes == 2 else 1
    every = product(range(-reach, reach + 1), repeat=axes)
    return np.array([step for step in every if step > (0,) * axes and gcd(*step) == 1])


def _shares_of_directions(steps: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Find the share of all directions that lie nearest to each step, in true space."""
    true = steps @ np.linalg.cholesky(metric)
    true /= np.linalg.norm(true, axis=1, keepdims=True)
    numbers = np.arange(_DIRECTIONS_TRIED) + 0.5
    turns, heights = np.pi * (3 - 5**0.5) * numbers, numbers / _DIRECTIONS_TRIED
    spiral = np.column_stack([heights / np.sqrt(1 - heights**2), np.cos(turns), np.sin(turns)])
    nearest = np.abs(spiral[:, -len(metric) :] @ true.T).argmax(axis=1)
    return np.asarray(np.bincount(nearest, minlength=len(steps)) / _DIRECTIONS_TRIED)


def measure_hulls(objects: np.ndarray, metrics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count the pixels in each object's convex hull, and find its greatest Feret diameter."""
    pixels, diameters = np.zeros((2, len(metrics)))
    for number, points in enumerate(_row_ends(objects)):
        points = points - points.min(axis=0)
        is_speck = len(points) <= _SPECK
        hull = _hull_of_speck(tuple(map(tuple, points.tolist()))) if is_speck else _hull(points)
        pixels[number], diameters[number] = hull[0], _diameter(hull[1], metrics[number])
    return pixels, diameters


def _row_ends(objects: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each object's first and last pixels in every row, which span its hull."""
    owners, places, width = [], [], objects.shape[-1]
    for rows in object_blocks(objects):
        lines, first = objects[rows].reshape(-1, width), rows.start * objects[0].size
        for way in (1, -1):
            turned = lines[:, ::way]
            row, column = np.nonzero((turned > 0) & (np.diff(turned, prepend=0) != 0))
            own = turned[row, column]
            kept = np.unique(row << 32 | own, return_index=True)[1]
            owners.append(own[kept])
            places.append(first + row[kept] * width + np.arange(width)[::way][column[kept]])
    owner, place = np.concatenate(owners), np.concatenate(places)
    points = np.column_stack(np.unravel_index(place[np.argsort(owner)], objects.shape))
    yield from np.split(points, np.cumsum(np.bincount(owner)[1:])[:-1])


@lru_cache(maxsize=10_000)
def _hull_of_speck(points: tuple[tuple[int, ...], ...]) -> tuple[int, np.ndarray]:
    return _hull(np.array(points))


def _hull(points: np.ndarray) -> tuple[int, np.ndarray]:
    """Count the pixels whose centres lie in the points' hull. Also return its corners."""
    try:
        hull = ConvexHull(points)
    except QhullError:  # they lie on a line or in a plane, so each gets a little room
        cross = 1e-4 * np.vstack([np.eye(points.shape[1]), -np.eye(points.shape[1])])
        hull = ConvexHull((points[:, None] + cross).reshape(-1, points.shape[1]))
    normals, along, offsets = hull.equations[:, :-2], hull.equations[:, -2], hull.equations[:, -1]
    along = np.where(np.abs(along) < _NEAR**2, _NEAR**2, along)
    rows, count = np.indices(points.max(axis=0)[:-1] + 1).reshape(normals.shape[1], -1).T, 0
    for some in np.array_split(rows, len(rows) * len(along) // _VALUES_AT_ONCE + 1):
        limits = (_NEAR - offsets - some @ normals.T) / along  # where each face cuts each row
        last, first = limits[:, along > 0].min(axis=1), limits[:, along < 0].max(axis=1)
        count += int(np.maximum(np.floor(last) - np.ceil(first) + 1, 0).sum())
    return count, np.rint(hull.points[hull.vertices])


def _diameter(corners: np.ndarray, metric: np.ndarray) -> float:
    """Find the longest distance between corners. An outline lies a little beyond their centres."""
    true, longest, pair = corners @ np.linalg.cholesky(metric), 0.0, (0, 0)
    for first in range(0, len(true), step := _VALUES_AT_ONCE // len(true) + 1):
        distances = cdist(true[first : first + step], true)
        if distances.max() > longest:
            row, column = divmod(int(distances.argmax()), len(true))
            longest, pair = float(distances.max()), (first + row, column)
    in_pixels = float(np.linalg.norm(corners[pair[0]] - corners[pair[1]]))
    return longest * (1 + 0.5 / max(in_pixels, 1))
