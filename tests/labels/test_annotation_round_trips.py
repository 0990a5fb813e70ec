"""Random label maps, exported and read back."""

import json

import numpy as np
import pytest
import shapely
from PIL import Image
from pycocotools.coco import COCO
from scipy import ndimage

import ahnseg
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable, complete_colours
from ahnseg.labels.coco import coco_document
from ahnseg.labels.geojson import geojson_document
from ahnseg.labels.labelme import labelme_document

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
    for shape in document["shapes"]:
        first, *others = shape["points"]
        assert len(others) > 1 and first not in others  # which labelme 5 would drop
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


def polygons_of(numbers, classes, simplify):
    document = geojson_document(numbers, classes, Grid(numbers.shape), "a.png", simplify)
    return [shapely.geometry.shape(feature["geometry"]) for feature in document["features"]]


@pytest.mark.parametrize("simplify", [0.8, 2, 50])
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_simplified_regions_stay_near_and_leave_no_gap(seed, simplify):
    numbers, classes = random_labels(seed)
    exact, simple = (polygons_of(numbers, classes, each) for each in (0, simplify))
    for before, after in zip(exact, simple, strict=True):
        assert after.is_valid and len(after.interiors) == len(before.interiors)
        assert shapely.hausdorff_distance(before.boundary, after.boundary) < simplify + 1e-9
    labelled = shapely.union_all(simple).area
    assert sum(shapely.area(simple)) == pytest.approx(labelled)
    assert VOID in numbers or labelled == pytest.approx(numbers.size)


@pytest.mark.parametrize("write", [coco_document, labelme_document])
def test_simplified_polygons_keep_their_holes(tmp_path, write):
    distances = np.hypot(*np.indices((200, 200)) - 100)
    numbers, classes = np.array([0, 2, 1, 0], np.uint8), random_labels(1)[1]
    numbers = numbers[np.digitize(distances, [30, 60, 90])]
    document = write(numbers, classes, "a.png", 1)
    assert all(isinstance(each["segmentation"], list) for each in document.get("annotations", ()))
    assert np.mean(read_back(tmp_path, document, numbers, classes) == numbers) > 0.97


def test_a_control_character_in_an_old_models_names_does_not_spoil_its_export(tmp_path):
    numbers, classes = random_labels(1)
    classes = ClassTable(("background", "a\x9bb", "c"), classes.colours, classes.indices)
    Image.new("RGB", numbers.shape[::-1]).save(tmp_path / "a.png")
    for write in (coco_document, labelme_document):
        (tmp_path / "a.json").write_text(json.dumps(write(numbers, classes, "a.png")))
        assert ahnseg.open_dataset("folder", tmp_path).classes.names[1] == r"a\x9bb"


def test_only_coco_shapes_with_holes_are_run_lengths():
    numbers, classes = np.zeros((9, 9), np.uint8), random_labels(1)[1]
    numbers[1:8, 1:8], numbers[3:5, 3:6] = 1, 2
    ring, core = coco_document(numbers, classes, "a.png")["annotations"]
    assert isinstance(ring["segmentation"], dict)
    assert (len(core["segmentation"][0]), core["bbox"]) == (8, [3, 3, 3, 2])
