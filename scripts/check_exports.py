"""Loads ahnseg's exports with Datumaro, labelme and GDAL, and compares them with the label maps.

Needs `pip install datumaro labelme pyogrio rasterio`, best in an environment of its own, and the
`ahnseg` command on the PATH. Exits with status 1 if a tool finds other pixels than it should.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import datumaro
import labelme
import numpy as np
import pyogrio.raw
import rasterio
import shapely
from labelme._label_file import LabelFile
from labelme.utils import shapes_to_label
from PIL import Image
from pycocotools import mask as coco_mask
from PyQt5.QtCore import QPointF
from rasterio.features import rasterize
from rasterio.warp import transform_geom
from scipy import ndimage

NAMES, SHAPE = ["background", "crop", "裂缝"], (120, 160)
ALBERS = "+proj=aea +lat_1=30 +lat_2=44 +lat_0=22 +lon_0=-95 +datum=NAD83"
SYSTEMS = {"utm": "EPSG:32632", "albers": ALBERS, "feet": "+proj=utm +zone=17 +units=us-ft"}
# For each --simplify, the share of the pixels that must keep their class.
LEAST_AGREEMENT = {0: 1.0, 1.5: 0.9}


def write_inputs(folder: Path) -> None:
    """The labels have holes, single pixels and thin necks."""
    random = np.random.default_rng(0)
    for part in ("photos", "labels"):
        (folder / part).mkdir()
    (folder / "classes.csv").write_text("\n".join(["name", *NAMES]), encoding="utf-8")
    for name, crs in SYSTEMS.items():
        hills = ndimage.gaussian_filter(random.random(SHAPE), 6)
        labels = np.digitize(hills, np.quantile(hills, [0.4, 0.7])).astype(np.uint8)
        specks = ndimage.gaussian_filter(random.random(SHAPE), 0.5) > 0.82
        labels[specks] = (labels[specks] + 1) % len(NAMES)
        Image.fromarray(labels).save(folder / f"labels/{name}.png")
        place = {"crs": crs, "transform": rasterio.Affine(2, 0, 500_000, 0, -2, 1_000_000)}
        size = {"count": 3, "height": SHAPE[0], "width": SHAPE[1], "dtype": "uint8"}
        with rasterio.open(folder / f"photos/{name}.tif", "w", **size, **place) as file:
            file.write(np.array([100 * labels] * 3))


def by_datumaro(results: Path, name: str) -> np.ndarray:
    root = results / "set"
    shutil.copytree(results.parent / "photos", root / "images/default", dirs_exist_ok=True)
    (root / "annotations").mkdir(exist_ok=True)
    shutil.copy(results / "ahnseg-coco.json", root / "annotations/instances_default.json")
    dataset = datumaro.Dataset.import_from(str(root), "coco_instances")
    item, labels = dataset.get(name, "default"), np.zeros(SHAPE, np.uint8)
    assert item.media.data.shape[:2] == SHAPE
    for each in item.annotations:
        if isinstance(each, datumaro.Polygon):
            inside = coco_mask.decode(coco_mask.frPyObjects([each.points], *SHAPE))[..., 0]
        elif isinstance(each, datumaro.Mask):
            inside = each.image
        else:
            continue
        labels[inside > 0] = NAMES.index(dataset.get_label_cat_names()[each.label])
    return labels


def by_labelme(results: Path, name: str) -> np.ndarray:
    """Each shape passes through the class that labelme's window edits and saves."""
    is_old = labelme.__version__.startswith("5")
    module = __import__("labelme.shape" if is_old else "labelme._shape", fromlist=["Shape"])
    shapes = LabelFile(str(results / f"{name}.json")).shapes
    for record in shapes:
        shape = module.Shape(label=record["label"], shape_type=record["shape_type"])
        for point in record["points"]:
            (shape.addPoint if is_old else shape.add_point)(QPointF(*point))
        record["points"] = [(point.x(), point.y()) for point in shape.points]
    values = {name: value for value, name in enumerate(["_background_", *NAMES[1:]])}
    return np.asarray(shapes_to_label(SHAPE, shapes, values)[0])


def by_gdal(results: Path, name: str) -> np.ndarray:
    about, _, geometries, (classes,) = pyogrio.raw.read(
        results / f"{name}.geojson", columns=["class"]
    )
    with rasterio.open(results / f"{name}.labels.tif") as file:
        shapes = []
        for polygon, own in zip(shapely.from_wkb(geometries), classes, strict=True):
            assert polygon.is_valid
            shapes.append((transform_geom(about["crs"], file.crs, polygon), NAMES.index(own)))
        return np.asarray(rasterize(shapes, SHAPE, fill=255, transform=file.transform))


def agreements(folder: Path, simplify: float) -> Iterator[tuple[str, float]]:
    results = folder / f"results-{simplify}"
    command = ["ahnseg", "segment", "photos", "--labels=labels", "--confidence=1", "--json"]
    command += ["--classes=classes.csv", f"--output={results}", f"--simplify={simplify}"]
    command += [f"--export={kind}" for kind in ("coco", "labelme", "geojson")]
    printed = subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
    paths = [Path(json.loads(line)["labels"]) for line in printed.splitlines()]
    readers = {
        f"Datumaro {datumaro.__version__}": by_datumaro,
        f"labelme {labelme.__version__}": by_labelme,
        f"GDAL {pyogrio.__gdal_version_string__}": by_gdal,
    }
    for tool, read in readers.items():
        same = [read(results, path.name.split(".")[0]) == Image.open(path) for path in paths]
        yield tool, float(np.mean(same))


def main() -> int:
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        for simplify, least in LEAST_AGREEMENT.items():
            for tool, share in agreements(Path(scratch), simplify):
                print(f"--simplify {simplify}, {tool}: {share:.2%} of the pixels agree")
                failed = failed or share < least
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
