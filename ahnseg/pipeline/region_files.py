"""Reading the user's regions onto an image's grid: from region numbers, or from polygons."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.reading import Source, as_source
from ahnseg.grid import Grid
from ahnseg.imaging.classes import hex_colour
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import looked_up, mark_void
from ahnseg.imaging.regions import GAP, Regions
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.imaging.stored import name_of
from ahnseg.masks.reading import Labels, are_shapes, mask_from_raster, raster_of_labels
from ahnseg.masks.values import LOSSY_FIX
from ahnseg.runtime.messages import tell_choice
from ahnseg.unaries.imported.rough_labels import require_same_proportions

RegionSources = Labels | Sequence[Labels] | None
# The fields that may name a shape, the likeliest first.
_NAMING_FIELDS = (r"name|.*_name", r"id|.*_id", r".*id")


def listed_regions(given: RegionSources) -> tuple[Labels, ...]:
    """A list of lists of numbers is one image."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return (given,)
    if given and all(isinstance(row, list) and np.ndim(row) == 1 for row in given):
        return (np.asarray(given),)
    return tuple(given)


def read_regions(sources: Sequence[Labels], image: Image) -> tuple[Regions, ...]:
    """They have gaps where the image has no data."""
    found, grid = [], image.grid
    for number, given in enumerate(sources):
        with about(name := name_of(given, f"regions[{number}]" if sources[1:] else "regions")):
            if are_shapes(given):
                found.append(_from_polygons(as_source(given), grid, name))
            else:
                found.append(_from_numbers(given, grid, name))
        mark_void(found[-1].numbers, image.valid, GAP)
    return tuple(found)


def _from_numbers(given: Labels, grid: Grid, name: str) -> Regions:
    mask = mask_from_raster(raster_of_labels(given, grid))
    require_same_proportions(mask.shape, grid.shape, "image of regions")
    values = mask.values
    if values.form == "rgb" and values.looks_lossy:
        raise AhnsegError(f"its colours are blurred, so they cannot number regions; {LOSSY_FIX}")
    keys: list[int | str] = [*(values.indices or map(hex_colour, values.colours or ()))]
    is_region = [
        not clear and _is_region(key, values.no_data)
        for key, clear in zip(keys, values.clear, strict=True)
    ]
    if not any(is_region):
        tell_choice(f"{name}: holds no region, as 0 is a gap; number the regions from 1")
    by_slot = np.cumsum(is_region) * is_region
    numbers = looked_up(by_slot.astype(np.min_scalar_type(len(keys))), mask.slots)
    mark_void(numbers, mask.covered, GAP)
    if numbers.shape != grid.shape:
        numbers = resize_nearest(numbers, grid.shape)
    return Regions(numbers, name, [key for key, kept in zip(keys, is_region, strict=True) if kept])


def _is_region(key: int | str, no_data: int | None) -> bool:
    return key != "#000000" if isinstance(key, str) else key > 0 and key != no_data


def _from_polygons(source: Source, grid: Grid, name: str) -> Regions:
    if grid.is_stack:
        raise AhnsegError("shapes are flat, but the image is a stack; give a stack of numbers")
    from shapely import get_dimensions

    from ahnseg.annotations.rasterising import rasterised
    from ahnseg.annotations.vector_labels import NOWHERE
    from ahnseg.annotations.vectors import read_vectors, shape_errors_explained

    vectors = read_vectors(source)
    is_polygon = get_dimensions([each.geometry for each in vectors.features]) == 2
    polygons = [each for each, kept in zip(vectors.features, is_polygon, strict=True) if kept]
    if not polygons:
        raise AhnsegError("holds only lines or points; draw the regions as polygons")
    if others := len(vectors.features) - len(polygons):
        vectors.notes.append(f"{others} shape(s) are lines or points, and are left out")
    for note in vectors.notes:
        tell_choice(f"{name}: {note}")
    with shape_errors_explained():
        numbers = rasterised(polygons, range(1, len(polygons) + 1), vectors.units, grid, GAP)
    if not numbers.any():
        raise AhnsegError(NOWHERE)
    places = (np.flatnonzero(is_polygon) + 1).tolist()
    return Regions(numbers, name, places, _names([each.fields for each in polygons]))


def _names(records: list[dict[str, Any]]) -> list[object]:
    """From the likeliest field that has another text or whole number for every shape."""
    for pattern in _NAMING_FIELDS:
        for field in records[0]:
            if re.fullmatch(pattern, str(field), re.I):
                values: list[object] = [record.get(field) for record in records]
                if all(isinstance(v, str | int) for v in values) and len({*values}) == len(values):
                    return values
    return []
