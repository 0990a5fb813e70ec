import csv
import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.features
from PIL import Image
from scenes import COLOURS, read_labels, street, street_mosaic, write_pair, write_photos

import ahnseg

EVERY_EXPORT = [f"--export={each}" for each in ("coco", "labelme", "geojson", "mask", "confidence")]


@pytest.fixture
def segment(run, street_model, tmp_path):
    write_photos(tmp_path / "photos", ["a.png", "b.png"])
    return lambda *flags, photos="photos": run(
        "segment", photos, "--model", street_model, "-o", "out", "-j1", *flags
    )


def photos_in(path, key="path"):
    return [image[key] for image in json.loads(path.read_text())["images"]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coco", "labelme"])
def test_an_output_folder_is_a_data_set(segment, street_model, tmp_path, kind):
    segment("--export", kind)
    dataset = ahnseg.open_dataset("folder", tmp_path / "out")
    evaluation = ahnseg.evaluate(dataset, street_model, split="all")
    assert (evaluation.images, evaluation.report()["global_accuracy"]) == (2, 1)
    assert evaluation.confusion.sum() == 2 * 54 * 72


def test_corrected_shapes_outrank_the_label_maps_beside_them(segment, tmp_path):
    segment("--export=labelme", "-o", "photos")
    assert ahnseg.open_dataset("folder", tmp_path / "photos").findings.layout == "labelme"


@pytest.mark.slow
def test_exports_resume_and_are_never_stale(segment, tmp_path):
    out = tmp_path / "out"
    segment(*EVERY_EXPORT)
    assert photos_in(out / "ahnseg-coco.json") == ["../photos/a.png", "../photos/b.png"]
    (out / "b.geojson").unlink()
    assert "1 done, 1 skipped" in segment(*EVERY_EXPORT).stderr

    (tmp_path / "photos").rename(tmp_path / "moved")
    segment(*EVERY_EXPORT, photos="moved")
    assert json.loads((out / "a.json").read_text())["imagePath"] == "../moved/a.png"

    Image.fromarray(street(9)[0]).save(tmp_path / "moved/a.png")
    segment(photos="moved/a.png")
    assert sorted(path.name for path in out.glob("a.*")) == ["a.labels.png", "a.report.json"]
    assert photos_in(out / "ahnseg-coco.json") == ["../moved/b.png"]
    assert not list(out.glob("*.bak"))


def test_coco_names_never_lead_out_of_a_folder_and_tell_namesakes_apart(segment, tmp_path):
    write_photos(tmp_path / "photos", ["day 2/a.png"])
    segment("photos/day 2/a.png", "--export=coco")
    names = photos_in(tmp_path / "out/ahnseg-coco.json", "file_name")
    assert sorted(names) == ["a.png", "b.png", "day 2/a.png"]
    assert photos_in(tmp_path / "out/b.coco.json", "file_name") == ["b.png"]
    assert len({s.image for s in ahnseg.open_dataset("folder", tmp_path / "out").samples}) == 3


def test_simplify_redoes_the_polygons_with_fewer_corners(segment, run, tmp_path):
    rows, columns = np.indices((54, 72))
    Image.fromarray(np.uint8(np.hypot(rows - 27, columns - 36) < 20)).save(tmp_path / "disc.png")
    command, numbers = ("segment", "photos/a.png", "--labels=disc.png", "--confidence=1"), []
    for flags in ([], ["--simplify=1.5"]):
        run(*command, *EVERY_EXPORT[:3], *flags)
        files = [tmp_path / f"a.{suffix}" for suffix in ("json", "geojson")]
        numbers.append(np.array([file.read_text().count("],[") for file in files]))
    assert (numbers[1] < numbers[0] / 3).all()
    assert "pass --export coco" in run(*command, "--simplify=1", status=2).stderr
    for odd in ("-1", "nan", "inf"):
        assert "from 0 up" in run(*command, "--export=coco", f"--simplify={odd}", status=2).stderr


def test_an_interrupted_batch_leaves_no_stale_joined_file(segment, tmp_path, monkeypatch):
    segment("--export=coco")
    monkeypatch.setattr("ahnseg.batch.run.write_joined", lambda *_: None)
    segment("--export=coco", "--config=unaries")
    assert not (tmp_path / "out/ahnseg-coco.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("later", [EVERY_EXPORT, ["--config=unaries"]])
def test_corrections_are_never_lost(segment, tmp_path, later):
    segment(*EVERY_EXPORT)
    for name in ("a.json", "ahnseg-coco.json"):
        (tmp_path / "out" / name).write_text("hours of work")
    assert segment(*later).stderr.count("is kept as") == 2
    assert [path.read_text() for path in (tmp_path / "out").glob("*.bak")] == ["hours of work"] * 2


def test_confidence_is_lower_on_an_unfamiliar_photo(segment, tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(54, 72, 3), dtype=np.uint8)
    Image.fromarray(noise).save(tmp_path / "photos/b.png")
    Image.fromarray(street_mosaic(3, 3)[0]).save(tmp_path / "photos/c.png")
    segment("--export=confidence", "--scale=native")
    rows = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    means = [float(row["mean_confidence"]) for row in rows]
    pictures = [np.asarray(Image.open(tmp_path / f"out/{name}.confidence.png")) for name in "abc"]
    assert means[0] > means[1]
    assert pictures[2].shape == street_mosaic(3, 3)[1].shape
    np.testing.assert_allclose([picture.mean() / 255 for picture in pictures], means, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("values", [np.array([10, 20, 40, 200], np.uint8), COLOURS])
def test_results_go_back_into_the_training_masks(run, tmp_path, values):
    for seed in range(3):
        photo, labels = street(seed)
        write_pair(tmp_path / "data", str(seed), photo, values[labels])
    run("train", "--root=data", "--quick", "-j1", "--no-hold-out")
    assert len(ahnseg.load_model(tmp_path / "model.npz").seen_images) == 3
    photo, labels = street(7)
    Image.fromarray(photo).save(tmp_path / "new.png")
    run("segment", "new.png", "--model=model.npz", "--export=mask")
    assert np.mean(np.asarray(Image.open(tmp_path / "new.mask.png")) == values[labels]) > 0.9

    result = ahnseg.segment(photo, tmp_path / "model.npz")
    shutil.copy(tmp_path / "new.mask.png", tmp_path / "data/masks")
    for name in ("png.labels.png", "tif.labels.tif"):  # which number their classes from 0
        result.save(tmp_path / "data/masks" / name)
    for name in ("new", "png", "tif"):
        shutil.copy(tmp_path / "new.png", tmp_path / f"data/images/{name}.png")
    dataset = ahnseg.open_dataset("folder", tmp_path / "data")
    assert dataset.classes.names == result.class_names
    for sample in dataset.samples[3:]:
        np.testing.assert_array_equal(sample.load(dataset.classes)[1], result.labels)


@pytest.mark.parametrize("pixel_is", ["Area", "Point"])
@pytest.mark.parametrize("turn", [0, 25])
def test_geojson_lies_on_the_map(segment, tmp_path, pixel_is, turn):
    place = rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 4_000_000) @ rasterio.Affine.rotation(turn)
    profile = {"width": 72, "height": 54, "count": 3, "dtype": "uint8", "crs": "EPSG:32633"}
    with rasterio.open(tmp_path / "map.tif", "w", transform=place, **profile) as file:
        file.update_tags(AREA_OR_POINT=pixel_is)
        file.write(np.moveaxis(street(0)[0], 2, 0))
    segment("--export=geojson", photos="map.tif")
    document = json.loads((tmp_path / "out/map.geojson").read_text())
    assert document["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::32633"
    names = [
        row["name"] for row in json.loads((tmp_path / "out/map.report.json").read_text())["classes"]
    ]
    shapes = [(f["geometry"], names.index(f["properties"]["class"])) for f in document["features"]]
    # At twice the resolution, a shift of half a pixel would show.
    finer = rasterio.features.rasterize(shapes, (108, 144), transform=place @ place.scale(0.5))
    labels = read_labels(tmp_path / "out/map.labels.png")
    np.testing.assert_array_equal(finer, labels.repeat(2, 0).repeat(2, 1))
