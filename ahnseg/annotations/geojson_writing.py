"""A label map as GeoJSON."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ahnseg.annotations.outlines import Region, signed_area
from ahnseg.annotations.simplifying import outlined_regions
from ahnseg.files.projecting import LONGITUDE_LATITUDE, epsg_code, to_map
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID, ClassTable, hex_colour
from ahnseg.imaging.ruler import Ruler, ruler_for
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.text import printable


def geojson_document(
    numbers: np.ndarray, classes: ClassTable, grid: Grid, name: str, simplify: float = 0
) -> dict[str, Any]:
    """In map coordinates, if the photo called `name` has a place. Otherwise as QuPath writes it."""
    document: dict[str, Any] = {"type": "FeatureCollection"}
    place, project, ruler = grid.place, None, ruler_for(grid)
    if place and place.transform:
        crs = place.crs
        if not crs:
            tell_choice(f"{name}: has no coordinate system; give its GeoJSON the right one")
        elif code := epsg_code(crs):
            system = "OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}"
            document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{system}"}}
        else:  # GeoJSON can name only a code, and without one means longitude and latitude
            crs = LONGITUDE_LATITUDE
        project = partial(to_map, place=place, crs=crs)
    elif place:
        tell_choice(f"{name}: is not rectified, so its GeoJSON is in pixels; use gdalwarp first")
    features = [
        _feature(region, rings, classes, project, ruler)
        for region, rings in outlined_regions(numbers, simplify)
        if region.label != VOID
    ]
    return document | {"features": features}


def _feature(
    region: Region,
    in_pixels: list[np.ndarray],
    classes: ClassTable,
    project: Callable[..., Any] | None,
    ruler: Ruler,
) -> dict[str, Any]:
    rings: list[list[list[float]]] = []
    for ring in in_pixels:
        ring = np.vstack([ring, ring[:1]])
        if project:
            ring = project(ring)
        # GeoJSON's outlines run anticlockwise, and its holes clockwise.
        is_hole = bool(rings)
        rings.append((ring[::-1] if (signed_area(ring) > 0) == is_hole else ring).tolist())
    name, colour = printable(classes.names[region.label]), classes.colours[region.label]
    properties: dict[str, Any] = {"class": name, "color": hex_colour(colour)}
    if not project:
        properties = {"objectType": "annotation", "classification": {"name": name, "color": colour}}
    sizes = np.broadcast_to(ruler.pixel_sizes(region.box), region.inside.shape)
    area = sizes.sum(where=region.inside)
    properties |= {"area": float(f"{area:.10g}"), "area_unit": ruler.unit}
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
