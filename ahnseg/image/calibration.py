"""Convert pixels to lengths and areas, by an image's spacing or by its georeference."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod

import numpy as np
from scipy import ndimage

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Grid, Shape
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import label_counts
from ahnseg.io.formats.geo import gdal
from ahnseg.io.lazy import row_blocks
from ahnseg.io.reproject import LONGITUDE_LATITUDE, to_map
from ahnseg.transform import Georeference
from ahnseg.units import convert_length

PIXELS, HECTARES = "pixels", "ha"
_SQUARE_METRES_A_HECTARE = 10_000
# A spreadsheet may garble a CSV file's other letters.
_IN_ASCII = {"µm": "um", "Å": "angstrom", None: "unit"}
# WGS 84's.
_EARTH_RADIUS, _SQUARED_ECCENTRICITY = 6_378_137.0, 0.00669437999014
# Pixels are measured at nodes about so many metres apart, and interpolated between them.
_NODE_SPACING, _MOST_NODES_A_SIDE = 20_000, 257


@dataclass(frozen=True, eq=False)
class Calibration:
    """The true size of the pixels of a flat image or of one volume, which are all alike.

    Attributes:
        steps: The distance between neighbours along each axis, in the `length_unit`.
        unit: That of areas or volumes.
        cosines: Of the angle between each two axes, if those are not all right angles.
        note: Why sizes are in pixels, if the user may expect otherwise.
    """

    steps: tuple[float, ...]
    length_unit: str = PIXELS
    unit: str = PIXELS
    cosines: np.ndarray | None = None
    note: str | None = None

    @property
    def _size(self) -> float:
        shear = 1 if self.cosines is None else np.linalg.det(self.cosines) ** 0.5
        return float(prod(self.steps) * shear)

    def pixel_sizes(self, box: Sequence[slice]) -> np.ndarray | float:
        """Return the area or the volume of each pixel in a box, or one number for them all."""
        return self._size

    def class_sizes(self, numbers: np.ndarray) -> np.ndarray:
        """Sum the size of each of the 256 values of a label map."""
        return label_counts(numbers) * self._size

    def metric_at(self, points: np.ndarray) -> np.ndarray:
        """Return a matrix M for each point, such that a step of s pixels there is √(s·Ms) long."""
        cosines = np.eye(len(self.steps)) if self.cosines is None else self.cosines
        return np.tile(np.outer(self.steps, self.steps) * cosines, (len(points), 1, 1))

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Convert (points, axes) indices to distances from the first pixel's centre."""
        return points * self.steps

    def in_length_units(self, sizes: np.ndarray) -> np.ndarray:
        """Convert sizes to squares or cubes of the `length_unit`."""
        return sizes


class GroundCalibration(Calibration):
    """The size of a map's pixels on the ground, which changes from place to place."""

    def __init__(self, georeference: Georeference, shape: Shape, metrics: np.ndarray) -> None:
        """Keep the `metrics` at evenly spaced nodes, from the first pixel to the last."""
        super().__init__((), "m", HECTARES)
        self._georeference, self._shape, self._metrics = georeference, shape, metrics
        self._nodes_a_pixel = (np.array(metrics.shape[:2]) - 1) / np.maximum(np.array(shape) - 1, 1)
        self._areas = np.sqrt(np.abs(np.linalg.det(metrics))) / _SQUARE_METRES_A_HECTARE

    def pixel_sizes(self, box: Sequence[slice]) -> np.ndarray:
        areas = self._areas
        for axis, side in enumerate([*box, slice(None)][:2]):
            at = np.arange(*side.indices(self._shape[axis])) * self._nodes_a_pixel[axis]
            before = np.minimum(at.astype(np.intp), areas.shape[axis] - 2)
            beyond = np.expand_dims(at - before, 1 - axis)
            areas = areas.take(before, axis) + beyond * np.diff(areas, axis=axis).take(before, axis)
        return areas

    def class_sizes(self, numbers: np.ndarray) -> np.ndarray:
        sizes = np.zeros(VOID + 1)
        for rows in row_blocks(numbers):
            sizes += np.bincount(numbers[rows].ravel(), self.pixel_sizes([rows]).ravel(), VOID + 1)
        return sizes

    def metric_at(self, points: np.ndarray) -> np.ndarray:
        metrics, at = np.empty((len(points), 2, 2)), (points * self._nodes_a_pixel).T
        for row, column in np.ndindex(2, 2):
            entries = self._metrics[..., row, column]
            metrics[:, row, column] = ndimage.map_coordinates(entries, at, order=1, mode="nearest")
        return metrics

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Convert indices to y and x in the map's own coordinates."""
        return to_map(points[:, ::-1] + 0.5, self._georeference, self._georeference.crs)[:, ::-1]

    def in_length_units(self, sizes: np.ndarray) -> np.ndarray:
        return sizes * _SQUARE_METRES_A_HECTARE


def calibrate(grid: Grid) -> Calibration:
    """Find the true size of a grid's pixels. A spacing outranks a georeference."""
    axes = 3 if grid.depth > 1 else 2
    layout = grid.layout
    if grid.spacing and (grid.unit or (layout.has_given_spacing and set(grid.spacing) != {1})):
        unit = _IN_ASCII.get(grid.unit, str(grid.unit))
        directions = np.array([layout.transform.directions[axis] for axis in layout.order[-axes:]])
        directions[[axis in layout.reversed_axes for axis in layout.order[-axes:]]] *= -1
        cosines = directions @ directions.T
        is_sheared = not np.allclose(cosines, np.eye(axes), atol=1e-4)
        return Calibration(
            grid.spacing[-axes:], unit, f"{unit}^{axes}", cosines if is_sheared else None
        )
    if grid.georeference:
        return _map_calibration(grid.georeference, grid.shape)
    if grid.axis_layout and grid.axis_layout.unit and any(grid.axis_layout.steps):
        return _in_pixels(axes, "does not give the step along every axis")
    if grid.spacing and set(grid.spacing) != {1}:
        return _in_pixels(axes, "gives no unit of length")
    return Calibration((1.0,) * axes)


def pixel_size(grid: Grid) -> float | None:
    """Return the side in metres of a square with one pixel's area, if the file states its size."""
    if (axis_layout := grid.axis_layout) and axis_layout.unit:
        steps = [axis_layout.step(axis) or 0 for axis in axis_layout.order[1:]]
        return convert_length(prod(steps) ** 0.5, axis_layout.unit, "m") or None
    if grid.georeference and isinstance(
        calibration := _map_calibration(grid.georeference, grid.shape), GroundCalibration
    ):
        centre = np.array([grid.shape]) / 2
        return float(np.linalg.det(calibration.metric_at(centre)[0]) ** 0.25) or None
    return None


def _in_pixels(axes: int, cause: str) -> Calibration:
    return Calibration((1.0,) * axes, note=f"{cause}, so its sizes are in pixels")


def _map_calibration(georeference: Georeference, shape: Shape) -> Calibration:
    if not georeference.transform:
        return _in_pixels(2, "is not rectified")
    if not georeference.crs:
        return _in_pixels(2, "has no coordinate system")
    try:
        metrics = _ground_metrics(georeference, shape, (9, 9))
    except AhnsegError:  # a site's own grid, or another planet's
        return _plane_calibration(georeference, shape)
    if not np.isfinite(metrics).any():
        return _in_pixels(2, "lies nowhere on Earth by its coordinate system")
    metres = np.sqrt(np.nanmax(metrics.diagonal(axis1=2, axis2=3), axis=(0, 1))) * shape
    counts = [min(ceil(side / _NODE_SPACING) + 8, _MOST_NODES_A_SIDE) for side in metres]
    metrics = _ground_metrics(georeference, shape, tuple(counts))
    # The corners of a map of the world may lie beyond its edge.
    beyond = np.isnan(metrics).any(axis=(2, 3))
    nearest = ndimage.distance_transform_edt(beyond, return_distances=False, return_indices=True)
    return GroundCalibration(georeference, shape, metrics[tuple(nearest)])


def _plane_calibration(georeference: Georeference, shape: Shape) -> Calibration:
    with gdal() as rasterio:
        crs = rasterio.CRS.from_wkt(georeference.crs)
        if crs.is_geographic:
            return _in_pixels(2, "is in degrees, but not on Earth")
        steps = np.reshape(georeference.transform or (), (2, 3))[:, 1::-1] * crs.units_factor[1]
    return GroundCalibration(georeference, shape, np.tile(steps.T @ steps, (2, 2, 1, 1)))


def _ground_metrics(georeference: Georeference, shape: Shape, counts: Shape) -> np.ndarray:
    """Measure pixels on a lattice of nodes, as (*counts, 2, 2) metrics. They are NaN off Earth."""
    rows, columns = (np.linspace(0.5, side - 0.5, n) for side, n in zip(shape, counts, strict=True))
    centres = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
    halves = (0, 0.5), (0.5, 0)
    lines = [
        _in_space(centres + half, georeference) - _in_space(centres - half, georeference)
        for half in halves
    ]
    return np.asarray(np.einsum("ipk,jpk->pij", lines, lines)).reshape(*counts, 2, 2)


def _in_space(pixels: np.ndarray, georeference: Georeference) -> np.ndarray:
    """Convert pixels to metres from the Earth's centre, which has no seam at the poles."""
    longitude, latitude = np.radians(to_map(pixels, georeference, LONGITUDE_LATITUDE)).T
    # Metres that were declared to be degrees.
    latitude = np.where(np.abs(latitude) > np.radians(95), np.nan, latitude)
    radius = _EARTH_RADIUS / np.sqrt(1 - _SQUARED_ECCENTRICITY * np.sin(latitude) ** 2)
    from_axis = radius * np.cos(latitude)
    height = radius * (1 - _SQUARED_ECCENTRICITY) * np.sin(latitude)
    return np.column_stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), height])
