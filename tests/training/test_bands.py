"""Models of many bands, from their labels to their results."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from maps import write_map, write_shapes
from PIL import Image
from scenes import BAND_NAMES, COVERS, fields, read_labels, street, strokes_on
from shapely import Point, box

import ahnseg
from ahnseg import AhnsegError, Segmenter
from ahnseg.io import lazy

VALUES, TRUTH = fields(9)
RELEASED = Path(__file__).parent.parent / "released/0.6.0"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    root = tmp_path_factory.mktemp("fields")
    for seed in range(3):
        values, labels = fields(seed)
        write_map(root / f"train/images/{seed}.tif", values, names=BAND_NAMES)
        write_map(root / f"train/masks/{seed}.tif", labels)
    ahnseg.train(
        ahnseg.open_dataset("folder", root), root / "model.npz", quick=True, features="textons"
    )
    return ahnseg.load_model(root / "model.npz")


def right(labels, truth=TRUTH):
    return (labels == truth).mean()


def test_classes_that_differ_only_beyond_the_visible_bands_are_learned(model):
    result = ahnseg.segment(VALUES, model)
    assert right(result.labels) > 0.97
    assert model.training["bands"] == {
        "names": [*BAND_NAMES],
        "scaling": "set",
        "uses_dinov2": False,
        "is_volume": False,
    }
    assert result.report()["features_run"][:2] == ["bands", "filters"]
    assert right(ahnseg.segment(VALUES, model, "fast").labels) > 0.97


def test_bands_are_matched_by_name_in_any_order_and_among_others(model, tmp_path):
    shuffled = np.dstack([VALUES[..., ::-1], VALUES[..., 0]])
    names = (*(name.upper() for name in BAND_NAMES[::-1]), "thermal")
    expected = ahnseg.segment(VALUES, model).labels
    path = write_map(tmp_path / "a.tif", shuffled, names=names)
    assert np.array_equal(ahnseg.segment(path, model).labels, expected)
    assert np.array_equal(ahnseg.segment(shuffled, model, bands="6,5,4,3,2,1").labels, expected)


@pytest.mark.parametrize("names", [BAND_NAMES[:5], (*BAND_NAMES[:5], "thermal")])
def test_an_image_that_does_not_fit_is_refused_with_both_lists(model, tmp_path, names):
    path = write_map(tmp_path / "a.tif", VALUES[..., : len(names)], names=names)
    with pytest.raises(AhnsegError, match=r"a\.tif: has \d bands .* but the model") as refusal:
        ahnseg.segment(path, model)
    assert all(", ".join(each) in str(refusal.value) for each in (names, BAND_NAMES))


@pytest.mark.parametrize("changed", [VALUES / 1e4, VALUES + 20_000, (VALUES // 16).astype("u1")])
def test_an_image_in_other_units_is_refused(model, changed):
    with pytest.raises(AhnsegError, match="convert it to their units, or train with scaling="):
        ahnseg.segment(changed, model)


@pytest.mark.parametrize("cover", [0.45, 0.55, 0.9])
def test_clouds_do_not_change_the_labels_of_clear_ground(model, cover):
    cloudy, edge = VALUES.copy(), round(80 * cover)
    cloudy[:, :edge] += 9000
    clear = np.s_[:, edge + 4 :]
    assert right(ahnseg.segment(cloudy, model).labels[clear], TRUTH[clear]) > 0.97


def test_a_tile_of_one_class_keeps_the_sets_scale(model):
    water = VALUES[TRUTH == 2][:1200].reshape(30, 40, 6)
    assert right(ahnseg.segment(water, model, scale="native").labels, 2) > 0.97


def test_a_large_file_is_labelled_by_windows_as_it_is_in_memory(model, tmp_path, monkeypatch):
    values, truth = np.tile(VALUES, (2, 3, 1)), np.tile(TRUTH, (2, 3))
    values[:30, :50], truth[:30, :50] = 0, 255
    path = write_map(tmp_path / "a.tif", values, 0, tiled=True, blockxsize=32, blockysize=32)
    expected = ahnseg.segment(path, model).labels
    monkeypatch.setattr(lazy, "LAZY_FROM_BYTES", 1)
    result = ahnseg.segment(path, model)
    assert isinstance(result.image.values, lazy.LazyArray)
    assert result.report()["windows"] > 4
    assert right(result.labels, expected) > 0.999
    assert right(result.labels, truth) > 0.96


@pytest.mark.slow
@pytest.mark.parametrize(("gains", "scaling"), [((1, 1, 1, 1), "set"), ((1, 6, 30, 0.2), "image")])
def test_held_out_labels_choose_the_scaling(gains, scaling):
    images, masks = zip(*map(fields, range(4)), strict=True)
    images = [gain * image.astype(np.float32) for gain, image in zip(gains, images, strict=True)]
    fitted = Segmenter(quick=True, features="textons").fit(images, list(masks))
    assert fitted.model_.preprocessing.scaling == scaling
    assert right(fitted.predict(VALUES * (1 if scaling == "set" else 11.0))) > 0.95


def test_a_model_remembers_its_chosen_bands_and_scaling(tmp_path):
    options = {"bands": [4, 5], "scaling": "image", "quick": True, "features": "textons"}
    Segmenter(**options).fit(*fields(0)).save(tmp_path / "model.npz")
    loaded = Segmenter.load(tmp_path / "model.npz")
    assert (loaded.model_.preprocessing.names, loaded.model_.preprocessing.scaling) == (
        ("band 4", "band 5"),
        "image",
    )
    assert right(loaded.predict(VALUES)) > 0.95
    assert np.array_equal(loaded.predict(VALUES[..., 3:5]), loaded.predict(VALUES))


def test_classes_a_few_counts_apart_in_sixteen_bits_are_told_apart():
    def scene(seed):
        labels = fields(seed)[1]
        values = np.random.default_rng(seed).normal(np.array([1000, 1020, 50_000])[labels], 4)
        return values.astype(np.uint16), labels

    images, masks = zip(*map(scene, range(3)), strict=True)
    fitted = Segmenter(quick=True).fit(list(images), list(masks))
    assert right(fitted.predict(scene(9)[0])) > 0.95


def test_a_hot_pixel_does_not_change_what_strokes_give():
    truth = np.zeros((48, 64), np.uint8)
    truth[12:36, 8:40] = 1
    deep = np.random.default_rng(0).normal(35 + 130 * truth, 6).astype(np.uint16)
    deep[3, 60] = 30_000
    assert right(ahnseg.segment_scribbles(deep, strokes_on(truth)).labels, truth) > 0.999


def test_the_whole_set_decides_that_the_last_band_is_infrared(run):
    for seed in range(3):
        photo, labels = street(seed)
        # In one tile it happens to look like transparency.
        write_map(
            f"data/images/{seed}.tif",
            np.dstack([photo, (labels > 0) * np.uint8(120 if seed else 255)]),
        )
        write_map(f"data/masks/{seed}.tif", labels)
    report = json.loads(run("data", "check", "data", "--json").stdout)
    assert "The last band is data in every image" in report["remarks"][0]
    assert "4 bands (red, green, blue, band 4)" in report["remarks"][1]
    assert not report["problems"]


def test_a_set_with_an_image_of_other_bands_names_it(tmp_path):
    for seed in range(3):
        write_map(tmp_path / f"images/{seed}.tif", fields(seed)[0][..., : 6 if seed else 5])
        write_map(tmp_path / f"masks/{seed}.tif", fields(seed)[1])
    with pytest.raises(AhnsegError, match=r"0\.tif: has 5 bands .* other images have 6 bands"):
        ahnseg.open_dataset("folder", tmp_path)
    assert len(ahnseg.open_dataset("folder", tmp_path, bands="1-5").samples) == 3


def in_each_parcel(shape_at):
    centres = [(10 + 20 * column, 10 + 20 * row) for row in range(3) for column in range(4)]
    return [
        (
            shape_at(x, y),
            {"cover": COVERS[TRUTH[y, x]], "code": 10 * int(TRUTH[y, x]) + 10, "by": x % 40},
        )
        for x, y in centres
    ]


@pytest.mark.slow
def test_polygons_train_a_model_that_points_score(run):
    write_map("scene.tif", VALUES, names=BAND_NAMES)
    write_shapes("areas.shp", in_each_parcel(lambda x, y: box(x - 3, y - 3, x + 3, y + 3)))
    write_shapes("points.gpkg", in_each_parcel(lambda x, y: Point(x + 6.5, y + 6.5)), "EPSG:4326")
    scene, field = ("--images", "scene.tif", "-j1"), ("--class-field", "cover")
    wrong = run("train", *scene, "--masks", "areas.shp", "--class-field=kind", status=1)
    assert "'cover' (" in wrong.stderr
    said = run("train", *scene, "--masks", "areas.shp", *field, "--quick")
    assert "one scale for the whole set" in said.stderr
    run("segment", "scene.tif", "--model", "model.npz", "--overlay", "--rgb", "nir,red,green")
    with rasterio.open("scene.labels.tif") as result:
        assert right(result.read(1)) > 0.95
    scored = run(
        "evaluate", *scene, "--masks", "points.gpkg", *field, "--model", "model.npz", "--json"
    )
    report = json.loads(scored.stdout)
    assert sum(each["pixels"] for each in report["per_class"].values()) == 12
    assert report["global_accuracy"] == 1


@pytest.mark.slow
def test_four_points_a_class_label_a_scene_with_their_own_codes(run):
    write_map("scene.tif", VALUES)
    write_shapes(
        "points.geojson", in_each_parcel(lambda x, y: Point(x + 0.5, y + 0.5)), "EPSG:4326"
    )
    run("segment", "scene.tif", "--scribbles", "points.geojson", "--class-field", "code")
    assert right(read_labels("scene.labels.png"), 10 * TRUTH + 10) > 0.95
    assert [
        each["name"] for each in json.loads(Path("scene.report.json").read_text())["classes"]
    ] == [*COVERS]


def test_one_point_a_class_is_enough_to_go_on():
    strokes = np.full_like(TRUTH, 255)
    for label in range(3):
        row, column = np.argwhere(TRUTH[10::20, 10::20] == label)[0] * 20 + 10
        strokes[row, column] = label
    assert right(ahnseg.segment_scribbles(VALUES, strokes).labels) > 0.9


@pytest.mark.slow
def test_sparse_labels_on_a_large_scene_are_learned_from_tiles_around_them(caplog):
    values, truth = np.tile(VALUES, (10, 8, 1)), np.tile(TRUTH, (10, 8))
    labels = np.full_like(truth, 255)
    labels[10::140, 10::140] = truth[10::140, 10::140]
    with caplog.at_level("INFO", "ahnseg"):
        fitted = Segmenter(quick=True, features="textons", size=300, scale="native").fit(
            values, labels
        )
    assert "windows of up to 256×256" in caplog.text
    assert right(fitted.predict(VALUES)) > 0.95


def test_a_model_of_photos_reads_the_bands_named_as_colours(street_model, tmp_path, caplog):
    photo = street(30)[0]
    values = np.dstack([photo[..., ::-1], photo])
    expected = ahnseg.segment(photo, street_model).labels
    named = write_map(tmp_path / "a.tif", values, names=BAND_NAMES)
    assert np.array_equal(ahnseg.segment(named, street_model).labels, expected)
    assert "the model reads only red, green, blue" in caplog.text
    with pytest.raises(AhnsegError, match=r"has 6 bands .* with `bands`"):
        ahnseg.segment(values, street_model)
    assert np.array_equal(ahnseg.segment(values, street_model, bands="4-6").labels, expected)


def test_an_older_model_still_reads_a_files_first_channel(tmp_path):
    planes = np.moveaxis(np.asarray(Image.open(RELEASED / "photos/a.png")), 2, 0)
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, metadata={"axes": "CYX"})
    found, expected = (
        ahnseg.segment(each, RELEASED / "model.npz") for each in (tmp_path / "a.tif", planes[0])
    )
    assert np.array_equal(found.image.guide, expected.image.guide)


def test_refining_follows_edges_that_only_later_bands_show():
    rough = np.roll(TRUTH, 2, axis=1)
    assert right(ahnseg.refine_labels(VALUES, rough, confidence=0.3).labels) > right(rough) + 0.03


def test_real_shapefiles_give_their_classes():
    if not (root := os.environ.get("AHNSEG_BANDS_ROOT")):
        pytest.skip("set AHNSEG_BANDS_ROOT to run the tests on real scenes")
    folder, masks = Path(root, "landsat-shapes"), []
    for name in ("landsat96_points.shp", "truth.tif"):
        dataset = ahnseg.open_dataset("folder", images=folder / "scene.tif", masks=folder / name)
        masks.append(dataset.samples[0].load(dataset.classes)[1])
    points, truth = masks
    assert (points != 255).sum() > 500
    assert right(points[points != 255], truth[points != 255]) > 0.9


def test_strokes_correct_a_model_of_bands(model):
    strokes, wrong = np.full_like(TRUTH, 255), (TRUTH[10, 10] + 1) % 3
    strokes[8:12, 4:16] = wrong
    labels = ahnseg.segment_scribbles(VALUES, strokes, model=model).labels
    assert (labels[8:12, 4:16] == wrong).all()
    assert right(labels[20:], TRUTH[20:]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("bands", [[4], None])
def test_a_deep_model_with_both_features_serves_each_choice(bands):
    images, masks = zip(*map(fields, range(3)), strict=True)
    fitted = Segmenter(quick=True, features="both", bands=bands).fit(list(images), list(masks))
    for features in ("both", "pretrained", "textons"):
        result = ahnseg.segment(VALUES, fitted.model_, ahnseg.Config(features=features))
        assert right(result.labels == 2, TRUTH == 2) > 0.9


@pytest.mark.slow
def test_classes_of_the_same_values_are_told_by_their_texture():
    def scene(seed):
        labels = fields(seed, 90, 120)[1] % 2
        rows, columns = np.indices(labels.shape)
        stripes = np.where(labels, rows, columns) // 3 % 2
        return np.random.default_rng(seed).normal(
            stripes[..., None], 0.2, (*labels.shape, 5)
        ), labels

    images, masks = zip(*map(scene, range(4)), strict=True)
    fitted = Segmenter(quick=True).fit(list(images), list(masks))
    assert right(fitted.predict(scene(9)[0]), scene(9)[1]) > 0.93


@pytest.mark.slow
def test_shapes_on_an_8_bit_map_are_learned_as_on_any_other(tmp_path):
    scene = write_map(tmp_path / "scene.tif", (VALUES[..., 3:] // 16).astype(np.uint8))
    shapes = write_shapes(tmp_path / "a.shp", in_each_parcel(lambda x, y: box(x, y, x + 3, y + 3)))
    result = ahnseg.segment_scribbles(scene, shapes, class_field="cover")
    assert result.report()["features_run"][0] == "bands"
    assert right(result.labels) > 0.95
