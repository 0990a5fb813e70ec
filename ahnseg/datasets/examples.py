"""Generate the data of the tutorial and of the walk-throughs.

Pasting the photos together gives exact masks, so a model can be scored with nobody's labelling.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

from ahnseg.datasets.paint_folder import History, PaintFolder, Palette, Sheet
from ahnseg.datasets.particles import picture_particles, pile_particles
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.image.connected import depth_within
from ahnseg.image.label_maps import plain_encoding, png_bytes
from ahnseg.io.write import write_atomically
from ahnseg.labels.brush import Stroke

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
# Along Z, Y and X. The steps are in micrometres.
_SHAPE, _STEPS = (24, 96, 96), (1.0, 0.5, 0.5)
_NUCLEI, _LABELLED = 24, [6, 12, 18]
_CLASSES = "name,index,color\nbackground,0,#000000\nnucleus,1,#f2a03d\n"
CLASSES = Palette(("brick", "grass", "gravel"), ((214, 69, 51), (62, 168, 62), (66, 122, 230)))
_HEIGHT, _WIDTH = 192, 256
# Photos to paint are cut from the textures' top halves, so the test shares no pixel with them.
_TOP_HALF, _BOTTOM_HALF = range(256), range(256, 512)
_TO_PAINT, _TO_SCORE, _TO_SEGMENT = 4, 4, 6
_BRUSH, _PARTICLES = 7, 60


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
    """Make up each pixel's land cover, and the number of its field.

    Lakes lie low, and forests high.
    """
    pixels = np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)
    centres = random.uniform(0, _SIDE, (_FIELDS, 2))
    fields = np.abs(pixels[:, :, None] - centres).max(axis=3).argmin(axis=2)
    covers = random.choice([2, 3], _FIELDS, p=[0.6, 0.4])[fields]
    height = ndimage.gaussian_filter(random.normal(size=covers.shape), 12, mode="wrap")
    low, high = np.quantile(height, [0.12, 0.7])
    return np.select([height < low, height > high], [0, 1], covers), fields


def _reflectance(covers: np.ndarray, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Make up reflectances as (bands, height, width), in ten-thousandths.

    No two fields look quite alike.
    """
    usual = np.array([spectrum for _, spectrum in _COVERS.values()], float)[covers]
    own = np.where(covers[..., None] > 1, random.normal(1, 0.08, (_FIELDS, len(_BANDS)))[fields], 1)
    seen = random.normal(ndimage.gaussian_filter(usual * own, (0.6, 0.6, 0)), 0.8)
    return np.moveaxis(np.clip(100 * seen, 1, None).astype(np.uint16), -1, 0)


def _polygons(covers: np.ndarray) -> list[tuple[int, str, Any]]:
    """Choose squares that lie well inside their cover, and apart from each other."""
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
    """Encode shapes as GeoJSON, from each one's cover, type and coordinates."""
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


def write_example_stack(folder: Path) -> None:
    random = np.random.default_rng(0)
    nuclei = _nuclei(random)
    brightness = np.append(0, random.uniform(60, 140, _NUCLEI))[nuclei]
    haze = np.linspace(20, 80, _SHAPE[2])
    photons = random.poisson(ndimage.gaussian_filter(brightness, 0.7) + haze)
    labels = np.full(_SHAPE, VOID, np.uint8)
    labels[_LABELLED] = nuclei[_LABELLED] > 0
    write_atomically(folder / "nuclei.tif", _imagej_stack(photons.astype(np.uint16)))
    write_atomically(folder / "three-slices.tif", _imagej_stack(labels))
    write_atomically(folder / "classes.csv", _CLASSES.encode())


def _nuclei(random: np.random.Generator) -> np.ndarray:
    """Make up a volume of numbered balls on 0. Some balls touch, and none reaches the edge."""
    places = np.moveaxis(np.indices(_SHAPE), 0, -1) * _STEPS
    numbers, balls = np.zeros(_SHAPE, np.uint8), list[tuple[np.ndarray, float]]()
    while len(balls) < _NUCLEI:
        radius = random.uniform(3, 5)
        centre = random.uniform(radius + 1, places[-1, -1, -1] - radius - 1)
        if all(np.linalg.norm(centre - other) > 0.9 * (radius + own) for other, own in balls):
            balls.append((centre, radius))
            numbers[np.linalg.norm(places - centre, axis=-1) < radius] = len(balls)
    return numbers


def _imagej_stack(voxels: np.ndarray) -> bytes:
    import tifffile

    buffer, said = io.BytesIO(), {"axes": "ZYX", "spacing": _STEPS[0], "unit": "um"}
    resolution = 1 / _STEPS[2], 1 / _STEPS[1]
    tifffile.imwrite(buffer, voxels, imagej=True, resolution=resolution, metadata=said)
    return buffer.getvalue()


def write_example_particles(folder: Path) -> None:
    random = np.random.default_rng(0)
    for split, count in (("train", 4), ("test", 3)):
        for number in range(1, count + 1):
            objects = pile_particles(random, (_HEIGHT, _WIDTH), _PARTICLES)
            parts = {"images": picture_particles(random, objects), "instances": objects}
            for part, pixels in parts.items():
                path = folder / split / part / f"{split}-{number}.png"
                write_atomically(path, png_bytes(Image.fromarray(pixels)))
    write_atomically(folder / "classes.csv", _CLASSES.replace("nucleus", "particle").encode())


def write_example(root: Path) -> None:
    """Fill a new or empty folder with the tutorial's data, and with the walk-throughs'."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise AhnsegError(f"{root}: already exists and is not an empty folder; give a new name")
    random = np.random.default_rng(0)
    _write_images_to_paint(root / "photos", PaintFolder(root / "my-data"), random)
    _write_images_to_score(root / "scoring", random)
    for number in range(1, _TO_SEGMENT + 1):
        image, _ = _patchwork(_BOTTOM_HALF, random)
        write_atomically(root / "new-photos" / f"new-{number}.png", image)
    write_example_map(root / "map")
    write_example_stack(root / "stack")
    write_example_particles(root / "particles")


def _write_images_to_paint(folder: Path, painted: PaintFolder, random: np.random.Generator) -> None:
    """Write the images to paint. All but the last already have a stroke of each class."""
    painted.write_palette(CLASSES)
    for number in range(1, _TO_PAINT + 1):
        name = Path(f"yard-{number}.png")
        image, mask = _patchwork(_TOP_HALF, random)
        write_atomically(folder / name, image)
        if number < _TO_PAINT:
            strokes = tuple(_stroke_within(mask, label) for label in range(len(CLASSES.names)))
            write_atomically(painted.images / name, image)
            painted.write_history(Sheet(name), History(strokes))


def _write_images_to_score(folder: Path, random: np.random.Generator) -> None:
    classes = CLASSES.table()
    rows = [f"{row['name']},{row['color']}\n" for row in CLASSES.rows()]
    write_atomically(folder / "classes.csv", "".join(["name,color\n", *rows]).encode())
    for number in range(1, _TO_SCORE + 1):
        name = f"test-{number}.png"
        image, mask = _patchwork(_BOTTOM_HALF, random)
        write_atomically(folder / "test/images" / name, image)
        write_atomically(folder / "test/masks" / name, plain_encoding(classes).png(mask, classes))


def _patchwork(rows: range, random: np.random.Generator) -> tuple[bytes, np.ndarray]:
    """Make a PNG with patches from these rows of each texture, and its class numbers."""
    textures = data.brick(), data.grass(), data.gravel()
    noise = random.normal(size=(len(textures), _HEIGHT, _WIDTH))
    hills = ndimage.gaussian_filter(noise, (0, 32, 32), mode="wrap")
    # Level hills give every class a good share of the photo.
    mask = (hills - hills.mean(axis=(1, 2), keepdims=True)).argmax(axis=0).astype(np.uint8)
    crops = []
    for texture in textures:
        top = random.integers(rows.start, rows.stop - _HEIGHT)
        left = random.integers(texture.shape[1] - _WIDTH)
        crops.append(texture[top : top + _HEIGHT, left : left + _WIDTH])
    return png_bytes(Image.fromarray(np.choose(mask, crops))), mask


def _stroke_within(mask: np.ndarray, label: int) -> Stroke:
    """Find the longest level line that stays well inside the class."""
    inside = depth_within(mask == label) > 2 * _BRUSH
    along_rows = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]
    lines, _ = ndimage.label(inside, along_rows)
    longest = np.bincount(lines[inside]).argmax()
    ys, xs = np.nonzero(lines == longest)
    return Stroke(label, _BRUSH, ((int(xs[0]), int(ys[0])), (int(xs[-1]), int(ys[-1]))))
