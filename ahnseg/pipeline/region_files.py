"""Read the user's regions, and the bounds of a sample, from masks or from shapes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import hex_colour
from ahnseg.image.image import Image
from ahnseg.image.label_maps import look_up, mark_void
from ahnseg.image.regions import GAP, Regions
from ahnseg.image.resample import resize_nearest
from ahnseg.image.stored import name_of
from ahnseg.io.listing import is_plain_folder
from ahnseg.io.pairing import REGIONS, find_partners
from ahnseg.io.source import Source, as_source
from ahnseg.labels.features import Feature, Vectors
from ahnseg.labels.mask_values import LOSSY_FIX
from ahnseg.labels.masks import (
    Labels,
    are_shapes,
    mask_from_raster,
    open_labels_raster,
    raster_of_labels,
)
from ahnseg.runtime.messages import tell_choice
from ahnseg.unaries.rough_labels import require_same_proportions

# The fields that may name a shape, the likeliest first.
_NAMING_FIELDS = (r"name|.*_name", r"id|.*_id", r".*id")
# Shapes that share a value in one of these are one part of a sample.
_GROUPING_FIELDS = (_NAMING_FIELDS[0], r"class(ification)?|label|region", *_NAMING_FIELDS[1:])


def read_regions(
    sources: Sequence[Labels], image: Image, layers: Sequence[str] = ()
) -> tuple[Regions, ...]:
    """Read the user's regions onto the image's grid. They have gaps where the image has no data."""
    found, grid = [], image.grid
    for number, given in enumerate(sources):
        with error_context(
            name := name_of(given, f"regions[{number}]" if sources[1:] else "regions")
        ):
            if are_shapes(given):
                found.append(_from_polygons(as_source(given), grid, name, layers))
            else:
                found.append(_from_numbers(given, grid, name))
        mark_void(found[-1].numbers, image.valid, GAP)
    return tuple(found)


def find_bounds(images: list[tuple[Path, Path]], within: Path) -> list[Path | str | None]:
    """Find each (image, sub-folder)'s bounds, or say why it has none. One file serves them all."""
    if not within.exists():
        raise AhnsegError(f"{within}: no such file or folder; check {param('within')}")
    if is_plain_folder(within):
        return find_partners(images, within, replace(REGIONS, title="bounds"))
    return [within] * len(images)


def read_within(given: Labels, grid: Grid, layers: Sequence[str] = ()) -> Regions:
    """Read the bounds of a sample. Flat ones hold for every slice of a stack.

    It has `names` only if it is in several parts, each of which has a number or a name.
    """
    with error_context(name := name_of(given, "within")):
        if are_shapes(given):
            polygons, vectors, _ = _read_polygons(as_source(given), name, layers)
            names = _names([each.fields for each in polygons], _GROUPING_FIELDS, may_repeat=True)
            parts = list(dict.fromkeys(names))
            number_of = {part: number for number, part in enumerate(parts, 1)}
            own = grid.flat if grid.is_stack and polygons[0].slice is None else grid
            numbers = _draw(
                polygons, [number_of[n] for n in names] or [1] * len(polygons), vectors, own
            )
            found = Regions(numbers, name, range(1, max(len(parts), 1) + 1), parts)
        else:
            is_flat = grid.is_stack and not open_labels_raster(given).is_stack
            found = _from_numbers(given, grid.flat if is_flat else grid, name, bounds_sample=True)
            if not found.keys:
                raise AhnsegError("marks nothing; make the sample white, and the rest black")
    names = [str(each) for each in found.names or found.keys] if len(found.keys) > 1 else []
    return replace(found, numbers=np.broadcast_to(found.numbers, grid.shape), names=names)


def _from_numbers(given: Labels, grid: Grid, name: str, bounds_sample: bool = False) -> Regions:
    mask = mask_from_raster(raster_of_labels(given, grid))
    require_same_proportions(mask.shape, grid.shape, "image of regions")
    values = mask.values
    if (bounds_sample or values.form == "rgb") and values.looks_lossy:
        raise AhnsegError(f"its colours are blurred, so they cannot number regions; {LOSSY_FIX}")
    keys: list[int | str] = [*(values.indices or map(hex_colour, values.colours or ()))]
    is_region = [
        not clear and _is_region(key, values.no_data)
        for key, clear in zip(keys, values.clear, strict=True)
    ]
    if not any(is_region) and not bounds_sample:
        tell_choice(f"{name}: holds no region, as 0 is a gap; number the regions from 1")
    by_slot = np.cumsum(is_region) * is_region
    numbers = look_up(by_slot.astype(np.min_scalar_type(len(keys))), mask.slots)
    mark_void(numbers, mask.covered, GAP)
    if numbers.shape != grid.shape:
        numbers = resize_nearest(numbers, grid.shape)
    return Regions(numbers, name, [key for key, kept in zip(keys, is_region, strict=True) if kept])


def _is_region(key: int | str, no_data: int | None) -> bool:
    return key != "#000000" if isinstance(key, str) else key > 0 and key != no_data


def _from_polygons(source: Source, grid: Grid, name: str, layers: Sequence[str]) -> Regions:
    polygons, vectors, places = _read_polygons(source, name, layers)
    numbers = _draw(polygons, range(1, len(polygons) + 1), vectors, grid)
    return Regions(
        numbers, name, places, _names([each.fields for each in polygons], _NAMING_FIELDS)
    )


def _read_polygons(
    source: Source, name: str, layers: Sequence[str]
) -> tuple[list[Feature], Vectors, list[int]]:
    """Read a file's polygons. Also return all that it holds, and their places in that, from 1."""
    from shapely import get_dimensions

    from ahnseg.labels.vector import read_vectors

    vectors = read_vectors(source, layers)
    vectors.require_one_layer()
    is_polygon = get_dimensions([each.geometry for each in vectors.features]) == 2
    polygons = [each for each, kept in zip(vectors.features, is_polygon, strict=True) if kept]
    if not polygons:
        raise AhnsegError("holds only lines or points; draw the regions as polygons")
    if others := len(vectors.features) - len(polygons):
        tell_choice(f"{name}: {others} shape(s) are lines or points, and are left out")
    return polygons, vectors, (np.flatnonzero(is_polygon) + 1).tolist()


def _draw(
    polygons: list[Feature], numbers: Sequence[int], vectors: Vectors, grid: Grid
) -> np.ndarray:
    from ahnseg.labels.rasterize import NOWHERE, rasterise
    from ahnseg.labels.vector import shape_errors_explained

    with shape_errors_explained():
        drawn = rasterise(polygons, numbers, vectors.units, grid, GAP)
    if not drawn.any():
        raise AhnsegError(NOWHERE)
    return drawn


def _names(
    records: list[dict[str, Any]], patterns: Sequence[str], may_repeat: bool = False
) -> list[object]:
    """Name the regions by the likeliest field that has a text or an integer for each."""
    for pattern in patterns:
        for key in records[0]:
            if re.fullmatch(pattern, str(key), re.I):
                values: list[object] = [record.get(key) for record in records]
                is_full = all(isinstance(value, str | int) for value in values)
                if is_full and (may_repeat or len({*values}) == len(values)):
                    return values
    return []
