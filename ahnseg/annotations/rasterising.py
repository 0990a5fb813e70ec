"""Drawing features on an image's grid, whatever their coordinate system."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ahnseg.annotations.vectors import Feature
from ahnseg.errors import AhnsegError
from ahnseg.files.maps import gdal, no_warning_of_place
from ahnseg.files.projecting import LONGITUDE_LATITUDE, lattice, to_map, to_pixels
from ahnseg.grid import Grid, MapPlace
from ahnseg.imaging.classes import VOID

# A straight side bends in another system, so a shape's outline is first cut into so many pieces.
_PIECES = 64
_FARTHEST = 1e12


def rasterised(
    features: Sequence[Feature], numbers: Sequence[int], units: str, grid: Grid, gap: int = VOID
) -> np.ndarray:
    """Each feature's number, and `gap` where there is none.

    A polygon covers the pixels whose centres it holds. Where shapes overlap, the smaller one wins.
    """
    import shapely
    from rasterio.features import rasterize

    mask = np.full(grid.shape, gap, np.min_scalar_type(max(numbers, default=0)))
    if not features:
        return mask
    parts, owners = shapely.get_parts(_in_pixels(features, units, grid), return_index=True)
    box = shapely.box(-1, -1, grid.shape[1] + 1, grid.shape[0] + 1)
    near = np.flatnonzero(shapely.intersects(shapely.envelope(parts), box))
    shapes: list[tuple[Any, int]] = []
    for number in near[np.lexsort((-shapely.length(parts[near]), -shapely.area(parts[near])))]:
        part, value = parts[number], numbers[owners[number]]
        if shapely.get_dimensions(part) == 2 and part.area < 2:  # it may hold no centre
            shapes.append((part.centroid, value))
        if part.length > 4 * box.length:  # drawing takes time in step with the length
            part = shapely.make_valid(part).intersection(box)
        shapes += [] if part.is_empty else [(part, value)]
    if shapes:
        with gdal(), no_warning_of_place():
            rasterize(shapes, out=mask)
    return mask


def _in_pixels(features: Sequence[Feature], units: str, grid: Grid) -> np.ndarray:
    """Their geometries, as (column, row). Those with no such place are None."""
    import shapely

    geometries, place = np.array([each.geometry for each in features], object), grid.place
    systems = np.array([each.crs for each in features], object)
    if not (place and place.transform) or (units == "pixels" and not any(systems)):
        if any(systems):
            raise AhnsegError(
                "has a coordinate system, but its image has no place on the map; georeference and "
                "rectify the image, or give the shapes in pixels"
            )
        if shapely.total_bounds(geometries)[3] <= 0:  # QGIS hangs a plain picture below its origin
            geometries = shapely.transform(geometries, lambda points: points * [1, -1])
        return _finite(geometries)

    for system in set(systems):
        own = systems == system
        if not system and units == "degrees" and _could_be_degrees(geometries[own]):
            system = LONGITUDE_LATITUDE
        # A country's shapes may be many, so those that lie far from the image are not projected.
        around = to_map(lattice(grid.shape), place, system)
        if not np.isnan(around).any():
            near = shapely.MultiPoint(around).envelope.buffer(np.ptp(around, axis=0).max() / 10)
            geometries[own & ~shapely.intersects(shapely.envelope(geometries), near)] = None
        lengths = np.nan_to_num(shapely.length(geometries[own]))
        pieces = shapely.segmentize(geometries[own], np.where(lengths > 0, lengths / _PIECES, 1))
        geometries[own] = shapely.transform(pieces, partial(_moved, system, place))
    return _finite(geometries)


def _moved(system: str | None, place: MapPlace, points: np.ndarray) -> np.ndarray:
    """A ring must end where it starts, so a point with no place is put far away, not at NaN."""
    return np.nan_to_num(to_pixels(points, system, place), nan=_FARTHEST)


def _could_be_degrees(geometries: np.ndarray) -> bool:
    """Older GeoJSON may be in the image's own system, and not say so."""
    import shapely

    return bool((np.abs(shapely.total_bounds(geometries)) <= [360, 90, 360, 90]).all())


def _finite(geometries: np.ndarray) -> np.ndarray:
    import shapely

    points, owners = shapely.get_coordinates(geometries, return_index=True)
    geometries[owners[~(np.abs(points) < _FARTHEST).all(axis=1)]] = None
    return geometries
