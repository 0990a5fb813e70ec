"""Random label maps, exported and read back."""

import json

import numpy as np
import pytest
import shapely
from PIL import Image
from pycocotools.coco import COCO
from scipy import ndimage

import ahnseg
from ahnseg.annotations.writing import coco_document, geojson_document, labelme_document
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID, ClassTable, complete_colours

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
SEEDS = range(40)


def random_labels(seed):
    """From pure noise to nested blobs, in shapes from one row up."""
    random = np.random.default_rng(seed)
    shape = (1, 30) if seed == 0 else random.integers(8, 60, 2)
    field = ndimage.gaussian_filter(random.random(shape), seed % 4)
    bands = np.digitize(field, np.quantile(field, np.linspace(0, 1, 6)[1:-1]))
    numbers = (bands % 3).astype(np.uint8)
    if seed % 5 == 1:
        numbers[bands == 4] = VOID
    names = ("background" if seed % 3 else "sky", 'a "b"', "裂缝")
    return numbers, ClassTable(names, complete_colours([None] * 3), (0, 1, 2))


def read_back(folder, document, numbers, classes):
    Image.new("RGB", numbers.shape[::-1]).save(folder / "a.png")
    (folder / "a.json").write_text(json.dumps(document))
    dataset = ahnseg.open_dataset(
        "folder", folder, ignore_uncovered="background" not in classes.names
    )
    table = np.full(VOID + 1, VOID)
    table[: len(dataset.classes)] = [classes.names.index(name) for name in dataset.classes.names]
    return table[dataset.samples[0].load(dataset.classes)[1]]


@pytest.mark.parametrize("seed", SEEDS)
def test_coco_is_exact(tmp_path, seed):
    numbers, classes = random_labels(seed)
    uncovered = 0 if "background" in classes.names else VOID
    expected = np.where(numbers == VOID, uncovered, numbers)
    document = coco_document(numbers, classes, "a.png")
    np.testing.assert_array_equal(read_back(tmp_path, document, numbers, classes), expected)
    library, labels = COCO(tmp_path / "a.json"), np.full(numbers.shape, uncovered)
    for annotation in library.anns.values():
        inside = library.annToMask(annotation) > 0
        assert inside.sum() == annotation["area"]
        labels[inside] = classes.names.index(library.cats[annotation["category_id"]]["name"])
    np.testing.assert_array_equal(labels, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_labelme_is_exact(tmp_path, seed):
    numbers, classes = random_labels(seed)
    document = labelme_document(numbers, classes, "a.png")
    assert all(len(shape["points"]) > 2 for shape in document["shapes"])
    np.testing.assert_array_equal(read_back(tmp_path, document, numbers, classes), numbers)


@pytest.mark.parametrize("seed", SEEDS)
def test_geojson_is_valid_and_exact(seed):
    numbers, classes = random_labels(seed)
    document = json.loads(
        json.dumps(geojson_document(numbers, classes, Grid(numbers.shape), "a.png"))
    )
    (rows, columns), labels = np.indices(numbers.shape) + 0.5, np.full(numbers.shape, VOID)
    for feature in document["features"]:
        polygon = shapely.geometry.shape(feature["geometry"])
        inside = shapely.contains_xy(polygon, columns, rows)
        assert polygon.is_valid and polygon.exterior.is_ccw and polygon.area == inside.sum()
        labels[inside] = classes.names.index(feature["properties"]["classification"]["name"])
    np.testing.assert_array_equal(labels, numbers)


def test_only_coco_shapes_with_holes_are_run_lengths():
    numbers, classes = np.zeros((9, 9), np.uint8), random_labels(1)[1]
    numbers[1:8, 1:8], numbers[3:5, 3:6] = 1, 2
    ring, core = coco_document(numbers, classes, "a.png")["annotations"]
    assert isinstance(ring["segmentation"], dict)
    assert (len(core["segmentation"][0]), core["bbox"]) == (8, [3, 3, 3, 2])
