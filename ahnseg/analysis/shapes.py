"""Compute the columns of the table of objects: each one's place, shape and brightness."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from skimage.measure import regionprops

from ahnseg.analysis.objects import Objects, bounding_boxes, pieces_by_block
from ahnseg.analysis.outlines import measure_boundaries, measure_hulls
from ahnseg.analysis.tables import Columns
from ahnseg.geometry import Grid
from ahnseg.image.calibration import Calibration
from ahnseg.io.lazy import Values, boxes

_AXIS_NAMES = {2: ("major_axis", "minor_axis"), 3: ("major_axis", "middle_axis", "minor_axis")}
_OUTLINE_NAMES = {2: ("perimeter", "circularity"), 3: ("surface_area", "sphericity")}


@dataclass(frozen=True, eq=False)
class Moments:
    """The objects' moments in pixels, with a row for each object from number 1.

    Attributes:
        centres: (objects, axes) means of its pixels' indices.
        covariances: (objects, axes, axes), of those indices.
    """

    centres: np.ndarray
    covariances: np.ndarray


def measure_moments(objects: np.ndarray, pixels: np.ndarray, starts: np.ndarray) -> Moments:
    """Compute each object's centre and covariance, from its `pixels` and its box's `starts`."""
    axes = objects.ndim
    unit_powers = np.eye(axes, dtype=int)
    first_order: Any = (..., *unit_powers)
    second_order: Any = (..., *(unit_powers[:, :, None] + unit_powers[:, None, :]))
    # The sums are taken about each object's own corner, where they stay small and exact.
    sums, products = np.zeros((len(pixels), axes)), np.zeros((len(pixels), axes, axes))
    for pieces, owners, corner in pieces_by_block(objects):
        regions = regionprops(pieces, cache=False)
        moments = np.array([region.moments for region in regions])
        shift = corner + [region.bbox[:axes] for region in regions] - starts[owners]
        counts, own_sums = moments.reshape(len(regions), -1)[:, :1], moments[first_order]
        shifted_sums = own_sums + counts * shift
        np.add.at(sums, owners, shifted_sums)
        shifting = _outer(shift, own_sums) + _outer(shifted_sums, shift)
        np.add.at(products, owners, moments[second_order] + shifting)
    means = sums[1:] / pixels[1:, None]
    return Moments(starts[1:] + means, products[1:] / pixels[1:, None, None] - _outer(means, means))


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def shape_columns(objects: Objects, grid: Grid, calibration: Calibration) -> Columns:
    """Compute the columns for each object's position and shape.

    Places are along the file's own axes, and lengths are as `regionprops` defines them.
    """
    shape, axes = objects.numbers.shape, objects.numbers.ndim
    starts, stops = bounding_boxes(objects.numbers, len(objects.pixels))
    shapes = measure_moments(objects.numbers, objects.pixels, starts)
    starts, stops, centres = starts[1:], stops[1:], shapes.centres.copy()

    letters = grid.layout.order[-axes:]
    for axis, letter in enumerate(letters):
        if letter in grid.layout.reversed_axes:
            ends = shape[axis] - stops[:, axis], shape[axis] - starts[:, axis]
            starts[:, axis], stops[:, axis] = ends
            centres[:, axis] = shape[axis] - 1 - centres[:, axis]
    places = {"centre": calibration.positions(centres), "bbox_start": starts, "bbox_stop": stops}
    columns = {
        f"{title}_{letter.lower()}": values[:, letters.index(letter)]
        for title, values in places.items()
        for letter in sorted(letters)
    }

    sizes = calibration.in_length_units(objects.sizes[1:])
    columns["equivalent_diameter"] = (2 * axes * sizes / np.pi) ** (1 / axes)
    metrics = calibration.metric_at(shapes.centres)
    root = np.linalg.cholesky(metrics)
    variances, directions = np.linalg.eigh(root.mT @ shapes.covariances @ root)
    # Along an axis of length L, an ellipse's variance is L²/16, and an ellipsoid's L²/20.
    lengths = np.sqrt(4 * (axes + 2) * np.maximum(variances[:, ::-1], 0))
    columns |= dict(zip(_AXIS_NAMES[axes], lengths.T, strict=True))
    columns |= _outline_columns(objects, metrics, columns["equivalent_diameter"])
    steps = np.linalg.solve(root.mT, directions[..., -1:])[..., 0]
    longest = steps * np.sqrt(metrics.diagonal(axis1=1, axis2=2))
    longest[np.isclose(variances[:, -1], variances[:, -2], atol=0)] = np.nan  # it has no long axis
    columns |= _angle_columns(longest, grid)
    return columns | {"length_unit": np.full(len(sizes), calibration.length_unit, object)}


def _outline_columns(objects: Objects, metrics: np.ndarray, diameters: np.ndarray) -> Columns:
    axes = objects.numbers.ndim
    names = *_OUTLINE_NAMES[axes], "solidity", "feret_diameter"
    if not len(metrics):
        return dict.fromkeys(names, np.zeros(0))
    boundaries = measure_boundaries(objects.numbers, metrics)
    in_hulls, longest = measure_hulls(objects.numbers, metrics)
    of_round = np.pi * diameters ** (axes - 1) / boundaries  # no shape has less outline than that
    roundness = np.minimum(of_round**2 if axes == 2 else of_round, 1)
    values = boundaries, roundness, objects.pixels[1:] / in_hulls, np.maximum(longest, diameters)
    return dict(zip(names, values, strict=True))


def _angle_columns(directions: np.ndarray, grid: Grid) -> Columns:
    """Turn directions along the grid's axes into degrees, about the file's own axes."""
    letters = grid.layout.order[-directions.shape[1] :]
    signs = [-1 if letter in grid.layout.reversed_axes else 1 for letter in letters]
    along = dict(zip(letters, (directions * signs).T, strict=True))
    *others, down, across = (along[letter] for letter in sorted(letters, reverse=True))
    # Rows count downwards. Rounding first keeps a level line from being 179.99.
    columns = {"orientation": np.degrees(np.arctan2(-down, across)).round(6) % 180}
    for depth in others:
        columns["tilt"] = np.degrees(np.arctan2(np.abs(depth), np.hypot(down, across)))
    return columns


def band_means(objects: Objects, values: Values, valid: np.ndarray | None) -> np.ndarray:
    """Average each band over each object's pixels that have data, as (bands, objects).

    NaN if an object has none.
    """
    counts = np.zeros(len(objects.pixels), np.int64)
    sums = np.zeros((values.shape[-1], len(counts)))
    for box in boxes(values):
        owners = objects.numbers[box].astype(np.intp)
        kept = (owners > 0) if valid is None else (owners > 0) & valid[box]
        owners, bands = owners[kept], values[box][kept].T
        np.add.at(counts, owners, 1)
        for total, band in zip(sums, bands, strict=True):
            np.add.at(total, owners, band.astype(np.float64))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))[:, 1:]
