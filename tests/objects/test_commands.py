"""From a model of objects to its files, tables, exports and scores."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from maps import NORTH_UP, write_map
from particles import LIGHT, are_same_objects, f1, particles
from PIL import Image
from skimage.measure import label

import ahnseg
from ahnseg.image.classes import ClassTable
from ahnseg.labels.imagej_rois import roi_set

GREY, TRUTH = particles(9)


@pytest.fixture
def segment(run, particle_model):
    Image.fromarray(GREY).save("a.png")
    return lambda *more: run("segment", "a.png", "--model", particle_model, "-o", "out", *more)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_segment_writes_the_objects_and_measure_uses_them(segment, run):
    printed = segment("--export", "table").stdout
    objects, labels = tifffile.imread("out/a.objects.tif"), np.array(Image.open("out/a.labels.png"))
    count = objects.max()
    assert f1(TRUTH, objects) > 0.9 and label(labels).max() < 0.7 * count
    assert np.array_equal(labels == 1, objects > 0) and f"objects: {count} particle" in printed
    assert int(rows("out/a.table.csv")[1]["objects"]) == count
    for given in (
        ["out"],
        ["out", "--split"],
        sorted(Path("out").iterdir()),
        ["out/a.objects.tif"],
    ):
        run("measure", *given, "--objects", "all.csv")
        listed = [row for row in rows("all.csv") if row["class"] != "background"]
        assert [int(row["pixels"]) for row in listed] == np.bincount(objects.ravel())[1:].tolist()
        assert [int(row["value"]) for row in listed] == [*range(1, count + 1)]
    assert "background" not in run("measure", "out", "--fill-holes").stderr
    assert "a.objects.tif" in run("measure", "out", "--object-image", "out", status=1).stderr
    assert np.array_equal(tifffile.imread("out/a.objects.tif"), objects)


def test_objects_that_no_longer_fit_their_labels_are_not_measured(segment, run):
    segment()
    edited = Image.open("out/a.labels.png")
    edited.paste(1, (0, 0, 9, 9))
    edited.save("out/a.labels.png")
    assert "a.labels.png has been changed" in run("measure", "out", status=1).stderr
    run("measure", "out", "--no-instances", "-o", "table.csv")
    assert int(rows("table.csv")[1]["objects"]) == label(np.array(edited)).max()
    Path("out/a.objects.tif").unlink()
    assert "which is missing" in run("measure", "out", status=1).stderr


def test_the_objects_are_redone_if_lost_and_removed_if_stale(segment, run, street_model):
    segment()
    assert "up to date" in segment().stdout
    Path("out/a.objects.tif").unlink()
    assert "up to date" not in segment().stdout and Path("out/a.objects.tif").exists()
    run("segment", "a.png", "--model", street_model, "-o", "out")
    assert not Path("out/a.objects.tif").exists()


@pytest.mark.parametrize("simplify", [0, 1])
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("coco", "coco.json"), ("labelme", "json"), ("geojson", "geojson"), ("rois", "rois.zip")],
)
def test_exported_polygons_read_back_as_the_objects(kind, suffix, simplify, segment):
    segment("--export", kind, "--simplify", simplify)
    Path("images").mkdir()
    shutil.copy("a.png", "images")
    dataset = ahnseg.open_dataset(
        "folder", images="images", masks=f"out/a.{suffix}", instances=True
    )
    back = dataset.samples[0].objects(dataset.samples[0].decoded())
    objects = tifffile.imread("out/a.objects.tif")
    assert f1(objects, back) == 1 and (simplify or are_same_objects(objects, back))
    assert dataset.classes.names == ("background", "particle")


def test_a_roi_keeps_its_hole(tmp_path):
    ring = np.zeros((20, 20), np.uint8)
    ring[2:15, 3:18], ring[5:9, 6:10] = 1, 0
    classes = ClassTable(("background", "pore"), ((0, 0, 0), (9, 9, 9)), (0, 1))
    (tmp_path / "a.zip").write_bytes(roi_set(ring, classes, 0, None))
    Image.fromarray(ring).save(tmp_path / "a.png")
    dataset = ahnseg.open_dataset("folder", images=tmp_path / "a.png", masks=tmp_path / "a.zip")
    assert np.array_equal(dataset.samples[0].load(dataset.classes)[1], ring)


def test_a_map_keeps_its_place_and_has_no_objects_where_it_has_no_data(run, particle_model):
    import rasterio

    write_map("map.tif", np.where(np.arange(96) < 30, 0, GREY.clip(1)).astype(np.uint8), no_data=0)
    run("segment", "map.tif", "--model", particle_model)
    with rasterio.open("map.objects.tif") as file:
        assert file.transform == NORTH_UP and not (objects := file.read(1))[:, :30].any()
    run("measure", "map.labels.tif", "-o", "table.csv")
    assert int(rows("table.csv")[1]["objects"]) == objects.max() > 5


def test_a_good_iou_cannot_hide_a_wrong_count(run, particle_model):
    root = particle_model.parent
    ahnseg.train(ahnseg.open_dataset("folder", root, instances=False), "plain.npz", **LIGHT)
    plain, ours = (
        json.loads(run("evaluate", "--root", root, "--model", model, "--json", "-j1").stdout)
        for model in ("plain.npz", particle_model)
    )
    assert min(plain["mean_iou"], ours["mean_iou"]) > 0.85 and [*ours["objects"]] == ["particle"]
    plain, ours = plain["objects"]["particle"], ours["objects"]["particle"]
    assert plain["true"] == ours["true"] == sum(particles(seed)[1].max() for seed in (4, 5))
    assert plain["f1_50"] < 0.6 < 0.9 < ours["f1_50"] and plain["merges"] > ours["merges"] + 3
    printed = run("evaluate", "--root", root, "--model", particle_model, "-j1").stdout
    assert f"particle {ours['true']} {ours['found']} " in " ".join(printed.split())


def test_training_resumes_to_the_same_model_and_counts_held_out_objects(run, particle_model):
    root, light = particle_model.parent, ("--quick", "--features", "textons", "-j1")
    printed = run("train", "--root", root, "--cache", root / ".cache", *light).stdout
    assert (
        ahnseg.load_model("model.npz").fingerprint == ahnseg.load_model(particle_model).fingerprint
    )
    true = sum(particles(seed)[1].max() for seed in range(4))
    assert f"particle {true} " in " ".join(printed.split()) and "objects of particle" in printed
