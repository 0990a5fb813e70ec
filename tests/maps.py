"""Writing maps and shapes for tests, with rasterio and pyogrio."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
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


def write_shapes(path, features, crs=UTM, **options):
    """`features` are pairs of a shape in pixels and its fields. With no `crs`, they stay so."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    features = [(on_map(shape, crs) if crs else shape, fields) for shape, fields in features]
    (_with_gdal if path.suffix in (".shp", ".gpkg") else _geojson)(path, features, crs, **options)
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


def _with_gdal(path, features, crs, **options):
    names, shapes = list(features[0][1]), shapely.to_wkb([shape for shape, _ in features])
    columns = [np.array([fields[name] for _, fields in features]) for name in names]
    columns = [each.astype(object) if each.dtype.kind == "U" else each for each in columns]
    kind = features[0][0].geom_type if path.suffix == ".shp" else "Unknown"
    pyogrio.raw.write(path, shapes, columns, names, geometry_type=kind, crs=crs, **options)
