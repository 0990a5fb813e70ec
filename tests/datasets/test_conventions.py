"""Each exporter's own conventions, and the splits that a data set names."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import cells, street, write_pair, write_scores, write_streets
from scipy import ndimage

import ahnseg
from ahnseg.image.classes import VOID, complete_colours

PHOTO, LABELS = street(0)
NAMES = ("sky", "road", "house", "pole")


def write(root, files):
    """An array is saved as a picture, and text as text."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (root / name).write_text(content)
        else:
            Image.fromarray(content).save(root / name)
    return root


def opened(root, files, **options):
    return ahnseg.open_dataset("folder", write(root, files), **options)


def first_mask(dataset):
    return dataset.samples[0].load(dataset.classes)[1]


def split_sizes(dataset):
    return [len(dataset.split(name)) for name in ("train", "val", "test")]


def test_nnunet(tmp_path):
    table = json.dumps({"labels": {name: value for value, name in enumerate(NAMES)}})
    files = {"imagesTr/c_1_0000.png": PHOTO, "labelsTr/c_1.png": LABELS, "dataset.json": table}
    assert opened(tmp_path, files).classes.names == NAMES


def test_paddleseg(tmp_path):
    files = {"labels.txt": "\n".join(NAMES)}
    for name, split in (("a", "train"), ("b", "val")):
        files |= {f"JPEGImages/{name}.jpg": PHOTO, f"Annotations/{name}.png": LABELS}
        files[f"{split}_list.txt"] = f"JPEGImages/{name}.jpg Annotations/{name}.png"
    dataset = opened(tmp_path, files)
    assert (dataset.classes.names, split_sizes(dataset)) == (NAMES, [1, 1, 0])


def test_voc_with_its_augmented_masks(tmp_path):
    files = {f"JPEGImages/{name}.jpg": PHOTO for name in "abc"}
    files |= {f"SegmentationClassAug/{name}.png": LABELS for name in "abc"}
    files |= {f"SegmentationClass/{name}.png": LABELS for name in "ac"}
    for name, lines in (("train", "a"), ("trainaug", "a\nb"), ("val", "c")):
        files[f"ImageSets/Segmentation/{name}.txt"] = lines
    assert split_sizes(opened(tmp_path, files)) == [2, 1, 0]


@pytest.mark.parametrize("zipped", ["", "{}_trainvaltest/"])
@pytest.mark.parametrize(
    ("kind", "ending", "values"),
    [
        ("gtFine", "labelTrainIds", [10, 0, 2, 255]),
        ("gtCoarse", "labelTrainIds", [10, 0, 2, 255]),
        ("gtFine", "color", [[70, 130, 180], [128, 64, 128], [70, 70, 70], [0, 0, 0]]),
    ],
)
def test_every_form_of_cityscapes(tmp_path, zipped, kind, ending, values):
    files, values = {}, np.array(values, np.uint8)
    for split, labels in (("train", LABELS), ("val", LABELS), ("test", LABELS * 0 + 3)):
        stem = f"{split}/town/town_000000_000019"
        files[zipped.format("leftImg8bit") + f"leftImg8bit/{stem}_leftImg8bit.png"] = PHOTO
        files[zipped.format(kind) + f"{kind}/{stem}_{kind}_color.png"] = PHOTO
        files[zipped.format(kind) + f"{kind}/{stem}_{kind}_{ending}.png"] = values[labels]
    dataset = opened(tmp_path, files)
    assert (len(dataset.classes), split_sizes(dataset)) == (19, [1, 1, 0])
    np.testing.assert_array_equal(first_mask(dataset), np.array([10, 0, 2, VOID])[LABELS])


@pytest.mark.parametrize("table", ["dataset_meta.json", "label_colors.txt"])
def test_datumaro_leaves_its_background_out(tmp_path, table):
    fruit = [f"fruit{number}" for number in range(10)]
    files = {
        "leftImg8bit/train/a_leftImg8bit.png": PHOTO,
        "gtFine/train/a_gtFine_labelIds.png": np.array([0, 1, 7, 8], np.uint8)[LABELS],
        table: json.dumps({"labels": fruit}) if "json" in table else "\n".join(fruit),
    }
    assert opened(tmp_path, files).classes.names == ("background", *fruit)


def test_void_is_a_class_in_roboflow_and_cvat(tmp_path):
    solder = (LABELS == 1).astype(np.uint8)
    table = "Pixel Value, Class\n0, background\n1, void"
    roboflow = {"train/a.jpg": PHOTO, "train/a_mask.png": solder, "train/_classes.csv": table}
    cvat = {"JPEGImages/a.jpg": PHOTO, "SegmentationClass/a.png": np.dstack([solder * 9] * 3)}
    cvat["labelmap.txt"] = "background:0,0,0::\nvoid:9,9,9::"
    for name, files in (("roboflow", roboflow), ("cvat", cvat)):
        assert opened(tmp_path / name, files).classes.names == ("background", "void")


def test_a_voc_label_map_with_no_colours_has_vocs(tmp_path):
    colours = np.array(complete_colours([None] * 4), np.uint8)
    files = {"JPEGImages/a.jpg": PHOTO, "SegmentationClass/a.png": colours[LABELS]}
    files["labelmap.txt"] = "\n".join(f"{name}:::" for name in NAMES)
    np.testing.assert_array_equal(first_mask(opened(tmp_path, files)), LABELS)


def test_255_is_void_beside_a_tables_high_numbers(tmp_path):
    mask = np.array([0, 3, 70, 255], np.uint8)[LABELS]
    files = {"JPEGImages/a.jpg": PHOTO, "SegmentationClass/a.png": mask}
    files["class_names.txt"] = "\n".join(["_background_", *(f"c{n}" for n in range(1, 80))])
    np.testing.assert_array_equal(first_mask(opened(tmp_path, files)), mask)


def test_a_few_stray_pixels_are_ignored_with_a_warning(tmp_path, caplog):
    mask = np.array([[0, 0, 0], [128, 0, 0]], np.uint8)[LABELS % 2]
    mask[0, :20, 1] = range(1, 21)
    files = {"images/a.png": PHOTO, "masks/a.png": mask}
    files["classes.csv"] = "name,color\nsky,#000000\nroad,#800000"
    assert np.count_nonzero(first_mask(opened(tmp_path, files)) == VOID) == 20
    assert "a.png: 20 stray pixels" in caplog.text


def test_object_numbers_are_noticed_and_can_be_merged(run, tmp_path):
    photo, labels = cells(0)
    write_pair(tmp_path / "data", "a", photo, ndimage.label(labels)[0].astype(np.uint16))
    assert "--merge-objects" in run("data", "check", "data", status=1).stderr
    dataset = ahnseg.open_dataset("folder", tmp_path / "data", merge_objects=True)
    np.testing.assert_array_equal(first_mask(dataset), labels)


@pytest.mark.parametrize("kind", [bool, np.uint8])
def test_a_mask_whose_zero_is_white_is_read_as_it_is_shown(tmp_path, kind):
    is_road = LABELS == 1
    table = "name,color\nbackground,#000000\nobject,#ffffff"
    write(tmp_path, {"images/a.png": PHOTO, "classes.csv": table}).joinpath("masks").mkdir()
    stored = (~is_road * 255).astype(kind)
    tifffile.imwrite(tmp_path / "masks/a.tif", stored, photometric="miniswhite")
    np.testing.assert_array_equal(first_mask(ahnseg.open_dataset("folder", tmp_path)), is_road)


@pytest.mark.parametrize(("photos", "masks"), [("{}/images", "{}/masks"), ("{}", "{}_annot")])
def test_a_split_named_validate(tmp_path, photos, masks):
    files = {}
    for split in ("train", "validate"):
        files |= {f"{photos.format(split)}/a.png": PHOTO, f"{masks.format(split)}/a.png": LABELS}
    assert split_sizes(opened(tmp_path, files)) == [1, 1, 0]


def test_lists_split_the_plain_layout(tmp_path):
    for name in "abc":
        write_pair(tmp_path, name, PHOTO, LABELS)
    assert split_sizes(opened(tmp_path, {"train.txt": "a", "test.txt": "b\nc"})) == [1, 0, 2]


@pytest.mark.slow
def test_with_no_test_split_val_is_held_out_and_scored(run, tmp_path):
    write_streets(tmp_path / "data/train", range(3))
    write_streets(tmp_path / "data/val", range(3, 5))
    train = "train", "--root=data", "--quick", "-j1", "--json"
    assert json.loads(run(*train).stdout)["images"] == 3
    report = json.loads(run("evaluate", "--root=data", "--model=model.npz", "-j1", "--json").stdout)
    assert (report["split"], report["images"], report["seen_in_training"]) == ("val", 2, [])
    assert json.loads(run(*train, "--no-hold-out").stdout)["images"] == 5


def test_scores_are_evaluated_on_the_drawn_split_that_is_asked_for(tmp_path):
    write_scores(tmp_path / "data", tmp_path / "scores", range(7))
    dataset, scores = ahnseg.open_dataset("folder", tmp_path / "data"), tmp_path / "scores"
    counts = [
        ahnseg.evaluate(dataset, config="unaries", unaries=scores, kind="logits", **split).images
        for split in ({}, {"split": "train"}, {"split": "test"})
    ]
    assert counts == [7, 5, 1]


@pytest.mark.parametrize("classes", [None, NAMES])
@pytest.mark.parametrize(("first_value", "shown"), [(1, 3), (1, 4), (0, 4)])
def test_channels_match_values_whichever_classes_occur(tmp_path, first_value, shown, classes):
    channels = LABELS % shown
    write_pair(tmp_path, "a", PHOTO, channels + first_value)
    (tmp_path / "scores").mkdir()
    np.save(tmp_path / "scores/a.npy", 0.05 + 0.8 * np.eye(4)[channels])
    dataset = ahnseg.open_dataset("folder", tmp_path, ignore_index=0)
    result = ahnseg.evaluate(
        dataset, config="unaries", unaries=tmp_path / "scores", classes=classes
    )
    assert result.report()["global_accuracy"] == 1


def test_scores_that_are_nearly_all_wrong_warn_of_an_offset(tmp_path, caplog):
    write_pair(tmp_path, "a", PHOTO, LABELS)
    (tmp_path / "scores").mkdir()
    np.save(tmp_path / "scores/a.npy", 0.05 + 0.8 * np.eye(4)[(LABELS + 1) % 4])
    ahnseg.evaluate(ahnseg.open_dataset("folder", tmp_path), unaries=tmp_path / "scores")
    assert "offset" in caplog.text
