"""Writing maps and shapes for tests, with rasterio, pyshp and SQLite."""

import json
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import rasterio
import shapefile
import shapely
from rasterio.transform import Affine
from rasterio.warp import transform_geom

NORTH_UP, UTM = Affine(0.5, 0, 400_000, 0, -0.5, 5_600_000), "EPSG:32632"


def write_map(path, pixels, no_data=None, transform=NORTH_UP, names=None, **options):
    bands = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    options = {"driver": "GTiff", "crs": UTM, "transform": transform} | size | options
    with rasterio.open(path, "w", dtype=bands.dtype, nodata=no_data, **options) as file:
        file.write(bands)
        if names:
            file.descriptions = names
    return Path(path)


def moved_east(pixels):
    return Affine(0.5, 0, 400_000 + 0.5 * pixels, 0, -0.5, 5_600_000)


def on_map(geometry, crs=UTM):
    """A shape in the pixels of a NORTH_UP map, in this coordinate system."""
    placed = shapely.transform(geometry, lambda points: points * [0.5, -0.5] + [400_000, 5_600_000])
    return shapely.geometry.shape(transform_geom(UTM, crs, placed.__geo_interface__))


def write_shapes(path, features, crs=UTM):
    """`features` are pairs of a shape in pixels and its fields. With no `crs`, they stay so."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    features = [(on_map(shape, crs) if crs else shape, fields) for shape, fields in features]
    {".shp": _shapefile, ".gpkg": _geopackage}.get(path.suffix, _geojson)(path, features, crs)
    return path


def _geojson(path, features, crs):
    records = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": fields}
        for shape, fields in features
    ]
    document = {"type": "FeatureCollection", "features": records}
    if crs not in (None, "EPSG:4326"):
        name = f"urn:ogc:def:crs:{crs.replace(':', '::')}"
        document["crs"] = {"type": "name", "properties": {"name": name}}
    path.write_text(json.dumps(document))


def _shapefile(path, features, crs):
    with shapefile.Writer(str(path)) as writer:
        for name, value in features[0][1].items():
            writer.field(name, "C" if isinstance(value, str) else "N")
        for shape, fields in features:
            writer.shape(shape.__geo_interface__)
            writer.record(*fields.values())
    if crs:
        path.with_suffix(".prj").write_text(
            rasterio.CRS.from_string(crs).to_wkt(version="WKT1_ESRI")
        )


def _geopackage(path, features, crs):
    names, system = list(features[0][1]), rasterio.CRS.from_string(crs)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE gpkg_spatial_ref_sys (srs_id, definition)")
        database.execute("CREATE TABLE gpkg_geometry_columns (table_name, column_name, srs_id)")
        database.execute(f"CREATE TABLE areas (fid INTEGER PRIMARY KEY, geom, {', '.join(names)})")
        database.execute("INSERT INTO gpkg_spatial_ref_sys VALUES (7, ?)", [system.to_wkt()])
        database.execute("INSERT INTO gpkg_geometry_columns VALUES ('areas', 'geom', 7)")
        for shape, fields in features:
            blob = b"GP\0\3" + struct.pack("<i4d", 7, *shape.bounds) + shape.wkb
            row = [blob, *fields.values()]
            database.execute(f"INSERT INTO areas VALUES (NULL{', ?' * len(row)})", row)
