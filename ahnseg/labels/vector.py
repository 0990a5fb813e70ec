"""Read features from GeoJSON, shapefiles and GeoPackages, and write a label map as GeoJSON."""

import io
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Grid
from ahnseg.image.calibration import Calibration, calibrate
from ahnseg.image.classes import VOID, ClassTable, hex_colour
from ahnseg.io.geo import crs_from_text, declared_crs
from ahnseg.io.reproject import LONGITUDE_LATITUDE, epsg_code, to_map
from ahnseg.io.source import Source
from ahnseg.io.text import decode
from ahnseg.labels.annotations import read_json
from ahnseg.labels.contours import Region, outline_regions, signed_area
from ahnseg.runtime.messages import printable, tell_choice

Fields = dict[str, Any]
QUPATH_FIELD = "classification"
# The bytes between the first eight of a GeoPackage's geometry and its WKB, by three flag bits.
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
# A view could run any query, and for any time.
_REAL_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"
_LAYERS = (
    "SELECT table_name, column_name, definition FROM gpkg_geometry_columns "
    "LEFT JOIN gpkg_spatial_ref_sys USING (srs_id)"
)


@dataclass(frozen=True)
class Feature:
    """A shape with its fields.

    `geometry` is Shapely's. `crs` is None if its file declares no coordinate system.
    """

    geometry: Any
    fields: Fields
    crs: str | None = None


@dataclass
class Vectors:
    """The features of one file.

    `units` says what coordinates with no system are: "pixels", "degrees" or "unknown".
    """

    features: list[Feature]
    units: str = "unknown"
    notes: list[str] = field(default_factory=list)


def read_vectors(source: Source) -> Vectors:
    """Read the features in a vector file. Features that have no geometry are left out."""
    reader = {".shp": _shapefile, ".gpkg": _geopackage}.get(source.path.suffix.lower(), _geojson)
    with error_context(source), shape_errors_explained():
        found = reader(source)
        found.features = [f for f in found.features if f.geometry and not f.geometry.is_empty]
        if not found.features:
            raise AhnsegError("holds no shapes; draw some, and save it again")
    return found


@contextmanager
def shape_errors_explained() -> Iterator[None]:
    try:
        yield
    except (AhnsegError, MemoryError):
        raise
    except Exception as error:  # the readers share no base class
        raise AhnsegError(
            f"is damaged, or has shapes that cannot be read ({error}); export it again, as plain "
            "polygons, lines or points"
        ) from error


def _geojson(source: Source) -> Vectors:
    from shapely.geometry import shape

    document = read_json(source)
    if isinstance(document, list):  # as QuPath may write it
        document = {"features": document}
    records = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(records, list):
        raise AhnsegError("has no `features`; save it as a GeoJSON feature collection")
    crs, features, units = _geojson_crs(document.get("crs")), [], "degrees"
    for record in records:
        fields = dict(record.get("properties") or {})
        if isinstance(given := fields.get(QUPATH_FIELD), dict):
            fields[QUPATH_FIELD] = given.get("name") or ": ".join(given.get("names", ()))
        if isinstance(given, dict) or "objectType" in fields:
            units = "pixels"
        features.append(Feature(record.get("geometry") and shape(record["geometry"]), fields, crs))
    return Vectors(features, units)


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


def _shapefile(source: Source) -> Vectors:
    import shapefile
    from shapely.geometry import shape

    shapes, table, index = source.read(), source.sidecar(".dbf"), source.sidecar(".shx")
    if not table:
        raise AhnsegError("has no .dbf file beside it, which holds its classes; copy that too")
    # Without the index, a shape that was edited in place would be read twice.
    files = {"shp": io.BytesIO(shapes), "dbf": io.BytesIO(table.read())}
    files |= {"shx": io.BytesIO(index.read())} if index else {}
    crs, features = declared_crs(source), []
    for encoding in _encodings(source):
        with suppress(UnicodeError, LookupError, shapefile.ShapefileException):
            reader = shapefile.Reader(encoding=encoding, **files)
            records = list(reader.iterRecords())
            break
    else:
        raise AhnsegError(f"is damaged, or else {table.path.name} is; export it again")
    for record in records:  # without those that were deleted
        own = reader.shape(record.oid)
        features.append(Feature(shape(own) if own.points else None, record.as_dict(), crs))
    return Vectors(features)


def _encodings(source: Source) -> list[str]:
    """List the encodings to try for a shapefile, the declared one first.

    Older programs write Windows' own, and do not say so.
    """
    declared = source.sidecar(".cpg")
    name = decode(declared.read(), declared).strip().removeprefix("ANSI ") if declared else ""
    name = f"iso8859-{name[4:].strip('-')}" if name.startswith("8859") else name
    return [f"cp{name}" if name.isdecimal() else name or "utf-8", "utf-8", "cp1252", "latin-1"]


def _geopackage(source: Source) -> Vectors:
    found = Vectors([])
    with (
        source.local_path() as path,
        closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database,
    ):
        database.row_factory = sqlite3.Row
        tables = {row[0] for row in database.execute(_REAL_TABLES)}
        if not {"gpkg_geometry_columns", "gpkg_spatial_ref_sys"} <= tables:
            raise AhnsegError(
                "has no layer of shapes; if it holds a raster, export it as a GeoTIFF"
            )
        layers = [row for row in database.execute(_LAYERS) if row[0] in tables]
        for table, column, definition in layers:
            is_defined = definition and not re.match(
                "undefined|(LOCAL_CS|ENGCRS)", definition, re.I
            )
            crs = crs_from_text(definition) if is_defined else None
            quoted = table.replace('"', '""')
            for row in database.execute(f'SELECT * FROM "{quoted}"'):
                fields = dict(row)
                found.features.append(Feature(_geometry(fields.pop(column)), fields, crs))
    if layers[1:]:
        names = ", ".join(repr(layer[0]) for layer in layers)
        found.notes.append(f"all its layers are read: {names}; to use one, save it on its own")
    return found


def _geometry(stored: bytes | None) -> Any:
    from shapely import from_wkb

    return stored and from_wkb(stored[8 + _ENVELOPE_BYTES[stored[3] >> 1 & 7] :], "fix")


def geojson_document(
    numbers: np.ndarray, classes: ClassTable, grid: Grid, name: str, simplify: float = 0
) -> dict[str, Any]:
    """Encode a label map as GeoJSON.

    It is in map coordinates if the image is georeferenced, and otherwise as QuPath writes it.
    """
    document: dict[str, Any] = {"type": "FeatureCollection"}
    georeference, project, calibration = grid.georeference, None, calibrate(grid)
    if georeference and georeference.transform:
        crs = georeference.crs
        if not crs:
            tell_choice(f"{name}: has no coordinate system; give its GeoJSON the right one")
        elif code := epsg_code(crs):
            system = "OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}"
            document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{system}"}}
        else:  # GeoJSON can name only a code, and without one means longitude and latitude
            crs = LONGITUDE_LATITUDE
        project = partial(to_map, georeference=georeference, crs=crs)
    elif georeference:
        tell_choice(f"{name}: is not rectified, so its GeoJSON is in pixels; use gdalwarp first")
    features = [
        _feature(region, rings, classes, project, calibration)
        for region, rings in outline_regions(numbers, simplify)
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
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
