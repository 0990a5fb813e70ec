"""Read GeoJSON as GIS programs and QuPath write it, and write a label map as GeoJSON."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.calibration import Calibration, calibrate
from ahnseg.image.classes import VOID, ClassTable, hex_colour
from ahnseg.io.formats.geo import crs_from_text
from ahnseg.io.reproject import LONGITUDE_LATITUDE, epsg_code, to_map
from ahnseg.io.source import Source
from ahnseg.labels.annotations import read_json
from ahnseg.labels.contours import Region, outline_regions, signed_area
from ahnseg.labels.features import QUPATH_FIELD, Feature, Vectors
from ahnseg.runtime.messages import printable, tell_choice

_QUPATH_OBJECTS = ("annotation", "detection", "cell", "tile", "tmaCore")


def read_geojson(source: Source) -> Vectors:
    from shapely.geometry import shape

    document = read_json(source)
    if isinstance(document, list):  # as QuPath may write it
        document = {"features": document}
    records = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(records, list):
        raise AhnsegError("has no `features`; save it as a GeoJSON feature collection")
    crs, features, units = _geojson_crs(document.get("crs")), [], "degrees"
    is_classified = False
    for record in records:
        fields = dict(record.get("properties") or {})
        if isinstance(given := fields.get(QUPATH_FIELD), dict):
            is_classified = True
            fields[QUPATH_FIELD] = given.get("name") or ": ".join(given.get("names", ()))
        if isinstance(given, dict) or fields.get("objectType") in _QUPATH_OBJECTS:
            units = "pixels"
        features.append(Feature(record.get("geometry") and shape(record["geometry"]), fields, crs))
    return Vectors(features, units, QUPATH_FIELD if is_classified else None)


def _geojson_crs(member: Any) -> str | None:
    """Read a GeoJSON file's CRS. GDAL would follow a link here, so only a code or WKT is taken."""
    if not member:
        return None
    properties = member.get("properties", {})
    name = str(properties.get("name") or f"EPSG:{properties.get('code')}")
    if name.endswith("CRS84"):
        name = "EPSG:4326"
    code = re.search(r"(EPSG|ESRI)[:/](?:[\d.]*[:/])?(\d+)$", name, re.I)
    return crs_from_text(":".join(code.groups()) if code else name)


def require_on_earth(grid: Grid) -> None:
    """Refuse an image whose pixels cannot be given in longitude and latitude."""
    if not (grid.georeference and grid.georeference.transform and grid.georeference.crs):
        raise AhnsegError(
            f"has no coordinate system; georeference it, or leave {param('rfc7946')} out"
        )


def geojson_document(
    numbers: np.ndarray,
    classes: ClassTable,
    grid: Grid,
    name: str,
    simplify: float = 0,
    rfc7946: bool = False,
    objects: np.ndarray | None = None,
) -> dict[str, Any]:
    """Encode a label map as GeoJSON.

    A map's is in its own coordinates, or by `rfc7946` in degrees. Any other is as QuPath writes it.
    """
    document: dict[str, Any] = {"type": "FeatureCollection"}
    georeference, project, calibration = grid.georeference, None, calibrate(grid)
    if georeference and georeference.transform:
        crs = georeference.crs
        if not crs:
            tell_choice(f"{name}: has no coordinate system; give its GeoJSON the right one")
        elif not rfc7946 and (code := epsg_code(crs)):
            system = "OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}"
            document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{system}"}}
        else:  # GeoJSON can name only a code, and without one means longitude and latitude
            crs = LONGITUDE_LATITUDE
        project = partial(to_map, georeference=georeference, crs=crs)
    elif georeference:
        tell_choice(f"{name}: is not rectified, so its GeoJSON is in pixels; use gdalwarp first")
    features = [
        _feature(region, rings, classes, project, calibration)
        for region, rings in outline_regions(numbers, simplify, objects)
        if region.label != VOID
    ]
    return document | {"features": features}


def _feature(
    region: Region,
    in_pixels: list[np.ndarray],
    classes: ClassTable,
    project: Callable[..., Any] | None,
    calibration: Calibration,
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
    sizes = np.broadcast_to(calibration.pixel_sizes(region.box), region.inside.shape)
    area = sizes.sum(where=region.inside)
    properties |= {"area": float(f"{area:.10g}"), "area_unit": calibration.unit}
    if region.number:
        properties["object"] = region.number
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
