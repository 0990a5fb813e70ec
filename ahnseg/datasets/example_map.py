"""The walk-through's map: a made-up satellite scene, with polygons and reference points."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ahnseg.files.atomic import write_atomically

_SIDE, _METRES, _CORNER, _EPSG = 200, 10, (500_000, 5_600_000), 32632
_BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
# Each cover's colour in the result, and its usual reflectance in those bands, in percent.
_COVERS = {
    "water": ("#3f7fd9", (6, 7, 5, 3, 2, 1)),
    "forest": ("#1f7a3a", (4, 7, 5, 28, 13, 6)),
    "crop": ("#d9d24a", (6, 10, 7, 42, 20, 10)),
    "soil": ("#b5703c", (10, 13, 16, 24, 31, 26)),
}
_FIELDS, _POLYGONS_A_COVER, _POINTS = 70, 4, 300


def write_example_map(folder: Path) -> None:
    random = np.random.default_rng(0)
    covers, fields = _landscape(random)
    write_atomically(folder / "scene.tif", _geotiff(_reflectance(covers, fields, random)))
    write_atomically(folder / "areas.geojson", _geojson(_polygons(covers)))
    places = random.integers(_SIDE, size=(_POINTS, 2)).tolist()
    points = [(covers[y, x], "Point", _on_map(x + 0.5, y + 0.5)) for y, x in places]
    write_atomically(folder / "points.geojson", _geojson(points))
    rows = [f"{name},{colour}\n" for name, (colour, _) in _COVERS.items()]
    write_atomically(folder / "classes.csv", "".join(["name,color\n", *rows]).encode())


def _landscape(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's cover, and the number of its field. Lakes lie low, and forests high."""
    pixels = np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)
    centres = random.uniform(0, _SIDE, (_FIELDS, 2))
    fields = np.abs(pixels[:, :, None] - centres).max(axis=3).argmin(axis=2)
    covers = random.choice([2, 3], _FIELDS, p=[0.6, 0.4])[fields]
    height = ndimage.gaussian_filter(random.normal(size=covers.shape), 12, mode="wrap")
    low, high = np.quantile(height, [0.12, 0.7])
    return np.select([height < low, height > high], [0, 1], covers), fields


def _reflectance(covers: np.ndarray, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(bands, height, width), in ten-thousandths. No two fields look quite alike."""
    usual = np.array([spectrum for _, spectrum in _COVERS.values()], float)[covers]
    own = np.where(covers[..., None] > 1, random.normal(1, 0.08, (_FIELDS, len(_BANDS)))[fields], 1)
    seen = random.normal(ndimage.gaussian_filter(usual * own, (0.6, 0.6, 0)), 0.8)
    return np.moveaxis(np.clip(100 * seen, 1, None).astype(np.uint16), -1, 0)


def _polygons(covers: np.ndarray) -> list[tuple[int, str, Any]]:
    """Squares that lie well inside their cover, and apart from each other."""
    polygons = []
    for cover in range(len(_COVERS)):
        depth = ndimage.distance_transform_cdt(np.pad(covers == cover, 1))[1:-1, 1:-1]
        for _ in range(_POLYGONS_A_COVER):
            y, x = map(int, np.unravel_index(depth.argmax(), depth.shape))
            reach = min(int(depth[y, x]) - 2, 6)
            corners = (-1, -1), (-1, 1), (1, 1), (1, -1), (-1, -1)
            ring = [_on_map(x + reach * across, y + reach * down) for across, down in corners]
            polygons.append((cover, "Polygon", [ring]))
            depth[max(y - 30, 0) : y + 30, max(x - 30, 0) : x + 30] = 0
    return polygons


def _on_map(x: float, y: float) -> list[float]:
    return [_CORNER[0] + _METRES * x, _CORNER[1] - _METRES * y]


def _geojson(shapes: list[tuple[int, str, Any]]) -> bytes:
    """From each shape's cover, type and coordinates."""
    features = [
        {
            "type": "Feature",
            "properties": {"cover": list(_COVERS)[cover]},
            "geometry": {"type": kind, "coordinates": coordinates},
        }
        for cover, kind, coordinates in shapes
    ]
    crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{_EPSG}"}}
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}).encode()


def _geotiff(bands: np.ndarray) -> bytes:
    import rasterio

    transform = rasterio.Affine(_METRES, 0, _CORNER[0], 0, -_METRES, _CORNER[1])
    size = {"count": len(bands), "height": _SIDE, "width": _SIDE, "dtype": bands.dtype}
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=f"EPSG:{_EPSG}", transform=transform, **size) as file:
            file.write(bands)
            file.descriptions = _BANDS
        return bytes(memory.read())
