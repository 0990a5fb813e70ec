"""Reproject points, labels and images from one CRS or pixel grid to another."""

import re
from functools import partial
from math import ceil, floor

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Grid, Shape
from ahnseg.io.formats.geo import gdal, no_georeference_warning
from ahnseg.io.lazy import Box
from ahnseg.io.raster import Raster
from ahnseg.transform import Georeference

LONGITUDE_LATITUDE = "OGC:CRS84"
_UNNAMED_DATUM = re.compile(r'DATUM\["(D_)?unknown.*TOWGS84', re.I)
# In pixels. Grids whose corners are this close are the same.
_TOLERANCE = 0.1
_POINTS_A_SIDE, _MARGIN = 21, 2
_NOT_SUPPORTED = 6  # GDAL's CPLE_NotSupported
# Where neither has a coordinate system, any one will do for both.
_ANY_SYSTEM = "EPSG:3857"


def reproject_points(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Reproject (points, 2) x and y. They are NaN where the `target` CRS has no such place.

    If either system is unknown, they are taken to be the same.
    """
    if not (source and target and len(points)) or source == target:
        return points
    # PROJ would take an unnamed datum to be the other's own, though it is tied to WGS 84.
    if LONGITUDE_LATITUDE not in (source, target) and any(
        map(_UNNAMED_DATUM.search, (source, target))
    ):
        return reproject_points(
            reproject_points(points, source, LONGITUDE_LATITUDE), LONGITUDE_LATITUDE, target
        )
    from rasterio.warp import transform

    with gdal():
        try:
            moved = np.transpose(transform(source, target, *points.T))
        except Exception as error:  # GDAL's errors have no public class, only a number
            if not hasattr(error, "errno"):
                raise
            if error.errno == _NOT_SUPPORTED:
                raise AhnsegError(
                    "its coordinate system cannot be converted to the other's; assign the right "
                    "one to each"
                ) from error
            if len(points) == 1:  # one point with no such place fails them all
                return np.full((1, 2), np.nan)
            halves = np.array_split(points, 2)
            return np.concatenate([reproject_points(half, source, target) for half in halves])
    return np.where(np.isfinite(moved), moved, np.nan)


def to_map(pixels: np.ndarray, georeference: Georeference, crs: str | None) -> np.ndarray:
    """Convert the (column, row) of pixels' corners to x and y in this CRS."""
    matrix = np.reshape(georeference.transform or (), (2, 3))
    return reproject_points(pixels @ matrix[:, :2].T + matrix[:, 2], georeference.crs, crs)


def to_pixels(points: np.ndarray, crs: str | None, georeference: Georeference) -> np.ndarray:
    """Convert x and y in this CRS to (column, row)."""
    matrix = np.reshape(georeference.transform or (), (2, 3))
    offsets = reproject_points(points, crs, georeference.crs) - matrix[:, 2]
    return np.asarray(offsets @ np.linalg.inv(matrix[:, :2]).T)


def lattice(shape: Shape) -> np.ndarray:
    """List (column, row) points all over an image, as its sides may bend in another CRS."""
    across, down = (np.linspace(0, side, _POINTS_A_SIDE) for side in (shape[1], shape[0]))
    return np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)


def epsg_code(crs: str) -> int | None:
    """Find the EPSG code of a CRS, or None unless that code puts points in the same places."""
    with gdal() as rasterio:
        own = rasterio.CRS.from_wkt(crs)
        code = own.to_epsg()
        same_unit = code and np.isclose(
            own.units_factor[1], rasterio.CRS.from_epsg(code).units_factor[1], rtol=1e-9
        )
    return code if same_unit else None


def reproject_raster(
    raster: Raster, grid: Grid, are_labels: bool, any_size: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Move a map to another's pixels, and mark those that it reaches with data.

    Labels take the nearest value, and images the average. Return None if the map is not to be
    moved. With `any_size`, that includes one that covers just the grid's extent.
    """
    own, theirs, shape = raster.georeference, grid.georeference, raster.values.shape[:2]
    if not (own and own.transform and theirs and theirs.transform):
        return None
    seen = to_pixels(to_map(lattice(grid.shape), theirs, own.crs), own.crs, own)
    if (any_size or shape == grid.shape) and np.abs(seen - lattice(shape)).max() < _TOLERANCE:
        return None
    if not (box := _box_around(seen, shape)):  # only this is read, of what may be a whole country
        return raster.values, np.zeros(grid.shape, np.bool_)
    values = np.array(raster.values[box], None if are_labels else np.float32)
    valid = np.ones(values.shape[:2], np.bool_) if raster.valid is None else raster.valid[box]
    warp = partial(_warp, box, own, theirs, grid.shape)
    if are_labels:
        return warp(values, 0), warp(valid[..., None].astype(np.uint8), 0)[..., 0] > 0
    values[~valid] = np.nan
    values = warp(values, np.nan)
    return values, ~np.isnan(values).all(axis=-1)


def _box_around(points: np.ndarray, shape: Shape) -> Box | None:
    if not len(points := points[~np.isnan(points).any(axis=1)]):
        return None
    box = tuple(
        slice(max(floor(along.min()) - _MARGIN, 0), min(ceil(along.max()) + _MARGIN, side))
        for along, side in zip(points.T[::-1], shape, strict=True)
    )
    return box if all(side.start < side.stop for side in box) else None


def _warp(
    box: Box,
    own: Georeference,
    georeference: Georeference,
    shape: Shape,
    values: np.ndarray,
    outside: float,
) -> np.ndarray:
    """Warp the `values` in a map's `box`. They are averaged if they are NaN `outside`."""
    from rasterio.warp import Resampling, reproject

    bands = np.ascontiguousarray(np.moveaxis(values, -1, 0))
    result = np.full((len(bands), *shape), outside, bands.dtype)
    of_box = np.array(own.transform, float).reshape(2, 3)
    of_box[:, 2] += of_box[:, :2] @ [box[1].start, box[0].start]
    averaging = {"resampling": Resampling.average, "src_nodata": outside, "dst_nodata": outside}
    with gdal() as rasterio, no_georeference_warning():
        reproject(
            bands,
            result,
            src_transform=rasterio.Affine(*of_box.ravel()),
            src_crs=own.crs or georeference.crs or _ANY_SYSTEM,
            dst_transform=rasterio.Affine(*georeference.transform or ()),
            dst_crs=georeference.crs or own.crs or _ANY_SYSTEM,
            **(averaging if np.isnan(outside) else {}),
        )
    return np.moveaxis(result, 0, -1)
