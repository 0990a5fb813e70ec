"""Small files that earlier releases got wrong. Each folder's CASE.txt describes its fault."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio.warp import transform_geom
from scenes import read_labels

import ahnseg

pytestmark = pytest.mark.slow
FOLDERS = "segment", "photos", "--labels=labels", "-o", "out"


@pytest.fixture
def case(run, tmp_path):
    """Copies a case's files to where `run` works."""
    if not (root := os.environ.get("AHNSEG_INPUTS_ROOT")):
        pytest.skip("set AHNSEG_INPUTS_ROOT to run the tests on the files of known faults")

    def copy(name):
        for path in Path(root, name).rglob("*.*"):
            (own := tmp_path / path.relative_to(Path(root, name))).parent.mkdir(
                parents=True, exist_ok=True
            )
            shutil.copyfile(path, own)

    return copy


@pytest.mark.parametrize(
    ("name", "images", "shown", "share", "warning"),
    [
        ("coco-photo-twice", 4, "cell", 0.25, "p0.png twice"),
        ("labelme-renamed", 3, "leaf", 0.25, "IMG_0.png"),
        ("mask-other-grid", None, "(ignored)", 0.125, "another grid"),
        ("yolo-classes-txt", 3, "leaf", 0.25, ""),
        ("yolo-confidence", 3, "leaf", 0.25, "confidence"),
        ("yolo-named-lists", 8, "leaf", 0.25, ""),
        ("yolo-orphan-labels", 4, "leaf", 0.25, "c.txt"),
    ],
)
def test_data_sets(case, run, name, images, shown, share, warning):
    case(name)
    report = json.loads(run("data", "check", "data", "--json").stdout)
    assert images in (None, sum(report["splits"].values()))
    assert {row["name"]: row["share"] for row in report["classes"]}[shown] == share
    assert warning in report["warnings"][0] if warning else not report["warnings"]
    assert name != "yolo-named-lists" or report["splits"] == {"train": 5, "val": 3, "test": 0}


@pytest.mark.parametrize(
    ("name", "photo", "flag", "label"),
    [
        ("hot-pixel", "cells", "--scribbles=strokes.png", 2),
        ("imagej-channels", "cells", "--scribbles=strokes.png", 2),
        ("infrared-as-alpha", "tile", "--labels=rough.png", 1),
    ],
)
def test_the_object_is_found_whole(case, run, name, photo, flag, label):
    case(name)
    run("segment", f"{photo}.tif", flag)
    labels = read_labels(f"{photo}.labels.png")
    assert (labels[12:36, 8:40] == label).all() and np.count_nonzero(labels == label) == 768
    assert 255 not in labels


def bounds_of(features):
    return shapely.total_bounds([shapely.geometry.shape(geometry) for geometry in features])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geojson-linear-units", "geojson-no-epsg", "sidecar-files"])
def test_geojson_lies_on_its_photo(case, run, name):
    case(name)
    run(*FOLDERS, "--export=geojson")
    photo = (
        Path("photos/tfw.tif") if name == "sidecar-files" else next(Path("photos").glob("*.tif"))
    )
    document = json.loads(Path(f"out/{photo.stem}.geojson").read_text())
    declared = document["crs"]["properties"]["name"] if "crs" in document else "EPSG:4326"
    with rasterio.open(photo) as file:
        moved = [transform_geom(declared, file.crs, f["geometry"]) for f in document["features"]]
        assert bounds_of(moved) == pytest.approx(file.bounds, abs=file.res[0] / 10)
    assert Path(f"out/{photo.stem}.labels.tif").exists()


@pytest.mark.parametrize("name", ["sidecar-files", "sparse-float-no-data"])
def test_what_gdal_masks_has_no_label(case, run, name):
    case(name)
    run(*FOLDERS)
    photo = next(Path("photos").glob("extmask.tif" if name == "sidecar-files" else "*.tif"))
    with rasterio.open(photo) as file:
        is_masked = file.dataset_mask() == 0
    assert is_masked.any()
    np.testing.assert_array_equal(read_labels(f"out/{photo.stem}.labels.png") == 255, is_masked)


def test_world_file(case, run):
    case("world-file")
    run("segment", "tile.tif", "--labels=rough.png", "--export=geojson")
    features = json.loads(Path("tile.geojson").read_text())["features"]
    own = [each["geometry"] for each in features if each["properties"]["class"] == "class 1"]
    assert bounds_of(own).tolist() == [500004, 3999982, 500020, 3999994]


def test_tiff_thumbnail_first(case, run):
    case("tiff-thumbnail-first")
    run("segment", "thumb-first.tif", "thumb-subifd.tif", "--config=fast", "-j1")
    assert [Image.open(path).size for path in Path().glob("*.labels.png")] == [(48, 32)] * 2


def test_coco_parent_path(case, run):
    case("coco-parent-path")
    run(*FOLDERS, "--export=coco")
    images = json.loads(Path("out/ahnseg-coco.json").read_text())["images"]
    assert [image["file_name"] for image in images] == ["plain.tif", "wgs.tif"]


def test_labelme5_resave(case, run):
    case("labelme5-resave")
    run("segment", "photo.png", "--labels=rough.png", "-o", "out", "--export=labelme")
    document = json.loads(Path("out/photo.json").read_text())
    for shape in document["shapes"]:
        first, *others = shape["points"]
        shape["points"] = [first, *(point for point in others if point != first)]
        assert len(shape["points"]) > 2
    Path("out/photo.json").write_text(json.dumps(document))
    dataset = ahnseg.open_dataset("folder", "out", ignore_uncovered=True)
    labels = dataset.samples[0].load(dataset.classes)[1]
    np.testing.assert_array_equal(labels, read_labels("out/photo.labels.png"))


@pytest.mark.slow
def test_strokes_in_a_split(case, run):
    case("strokes-in-a-split")
    run("train", "--root=data", "--scribbles=data/scribbles", "--quick", "-j1")
    assert sorted(ahnseg.load_model("model.npz").seen_images) == ["train/s0", "train/s1"]
    report = json.loads(run("evaluate", "--root=data", "--model=model.npz", "--json").stdout)
    assert report["images"] == 1 and report["global_accuracy"] > 0.9


def test_one_class_per_image_inverts(case, run):
    case("one-class-per-image-inverts")
    assert "warning" in run("train", "--root=data", "--quick", "-j1").stderr
    for number, photo in enumerate(sorted(Path("data/images").iterdir())):
        assert (ahnseg.segment(photo, "model.npz").labels == number).mean() > 0.99


@pytest.mark.slow
def test_windows_leaked_semaphore(case, run):
    case("windows-leaked-semaphore")
    run("train", "--root=data", "--quick", "-j1")
    command = "segment", "photos", "--model=model.npz", "--scale=native", "-j1"
    ended = subprocess.run([sys.executable, "-m", "ahnseg", *command], capture_output=True)
    assert ended.returncode == 0 and b"resource_tracker" not in ended.stderr


@pytest.mark.parametrize("name", ["gpkg-3d-crs", "gpkg-multisurface", "gpkg-two-layers-fid"])
def test_geopackages_are_read_as_gdal_reads_them(case, run, name):
    case(name)
    checked = run("data", "check", "--images=scene.tif", "--masks=areas.gpkg", "--json")
    shares = {row["name"]: row["share"] for row in json.loads(checked.stdout)["classes"]}
    assert [shares[each] for each in ("forest", "soil", "water")] == pytest.approx([1 / 12] * 3)


def test_regions_take_one_layer(case, run):
    case("regions-take-every-layer")
    command = "segment", "s.tif", "--labels=rough.tif", "--regions=project.gpkg", "--strict-regions"
    assert "choose with --layer" in run(*command, status=1).stderr
    run(*command, "--layer=parcels")
    assert list(json.loads(Path("s.report.json").read_text())["class_shares"].values()) == [0.5] * 2
