"""What strokes, masks, models and other photos do to a result, and training on the work."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from paint.client import (
    accept,
    accuracy,
    ask,
    bytes_at,
    change,
    labels_of,
    paint,
    paint_sky_and_road,
    preview,
    set_classes,
    train_as_told,
)
from PIL import Image
from scenes import NAMES, fields, read_labels, street
from scipy import ndimage
from sklearn.datasets import load_sample_image

import ahnseg
from ahnseg.image.classes import VOID
from ahnseg.paint import priors, session


@pytest.mark.slow
def test_a_large_photo_is_previewed_smaller_and_accepted_whole(serve, photos, tmp_path):
    photo, truth = street(0, 216 * 5, 288 * 5)
    Image.fromarray(photo).save(photos / "a.png")
    with serve(photos) as running:
        paint_sky_and_road(running.url, zoom=5)
        assert preview(running.url)[0].size < truth.size / 30
        accept(running.url)
    assert accuracy(read_labels(tmp_path / "data/masks/a.png"), truth) > 0.98


def test_an_object_has_no_halo(serve, photos):
    photo = load_sample_image("china.jpg")
    Image.fromarray(photo).save(photos / "a.png")
    with serve(photos) as running:
        paint(running.url, 0, [[320, 80], [420, 65], [525, 80], [595, 125]])
        paint(running.url, 1, [[170, 97], [150, 168], [183, 236], [128, 293]])
        roof = labels_of(running.url)[20:110, 80:330]
    is_sky = photo[20:110, 80:330, 2] > 200
    distance = ndimage.distance_transform_edt(is_sky)
    assert roof[(distance > 2) & (distance < 10)].mean() < 0.1 and roof[~is_sky].mean() > 0.9


def test_features_are_computed_once_and_ahead(serve, photos, monkeypatch):
    prepared, prepare = [], session.prepare_canvas

    def counted(image, tools):
        if tools.dinov2:  # and not the warming up
            prepared.append(Path(image.name).name)
        return prepare(image, tools)

    monkeypatch.setattr(session, "prepare_canvas", counted)
    with serve(photos) as running:
        for _ in range(2):
            paint_sky_and_road(running.url)
            preview(running.url)
        assert accuracy(labels_of(running.url, 1), street(1, 216, 288)[1]) > 0.95
        preview(running.url, 2)
        assert prepared == ["a.png", "b.png", "c.png"]
    with serve(photos) as running:  # the first photo teaches again, from its stored lesson
        prepared.clear()
        assert accuracy(labels_of(running.url, 2), street(2, 216, 288)[1]) > 0.95
        assert prepared == ["c.png"]


def test_lessons_do_not_grow_with_the_photos(tmp_path):
    held, labels = priors.SampleCache(tmp_path), np.repeat([0, 1], 600)
    for photo in range(40):
        held.add(
            Path(str(photo)), "key", priors.ImageSamples(np.zeros((1200, 2)), labels, labels[:0])
        )
    counts = [np.bincount(held.find(Path(str(photo)), "key").labels) for photo in range(40)]
    assert np.array_equal(counts, np.full((40, 2), 60))


def test_a_correction_of_an_accepted_mask_stays_near_its_stroke(running):
    paint_sky_and_road(running.url)
    accept(running.url)
    before = labels_of(running.url)
    paint(running.url, 1, [[250, 30], [270, 30]], size=3)
    rows, columns = np.nonzero(labels_of(running.url) != before)
    assert len(rows) > 3 * 24  # more than it covers
    assert np.hypot(rows - 30, columns - 260).max() < 50


def test_a_mask_teaches_the_other_photos_what_no_stroke_of_theirs_does(running):
    for label, y, size in ((0, 40, 90), (1, 200, 60)):  # plain strokes teach nothing themselves
        paint(running.url, label, [[0, y], [288, y]], size=size, plain=True)
    assert b"outdated" in ask(running.url, "api/photos/1/overlay/0").body
    accept(running.url)
    assert accuracy(labels_of(running.url, 1), street(1, 216, 288)[1]) > 0.9
    paint(running.url, 1, [[140, 150]])
    assert np.mean(labels_of(running.url)[90:120] == VOID) > 0.9  # it had no labels there


def test_a_plain_stroke_over_its_own_class_changes_nothing_else(running):
    paint_sky_and_road(running.url)
    before = labels_of(running.url)
    paint(running.url, 0, [[0, 12], [288, 12]], size=16, plain=True)
    np.testing.assert_array_equal(labels_of(running.url)[22:], before[22:])


def test_doubt_is_greatest_where_no_stroke_has_been(running):
    paint_sky_and_road(running.url)
    doubt = bytes_at(running.url, f"results/{preview(running.url)[1]}/doubt")[0]
    truth = street(0, 216, 288)[1][1::2, 1::2]
    assert doubt[truth >= 2].mean() > 3 * doubt[truth < 2].mean()


@pytest.mark.slow
def test_a_model_gives_the_classes_and_the_first_answers(serve, photos, street_model, run):
    def add_grass(rows):
        rows[0]["name"] = "heaven"
        rows.append({"name": "grass", "color": "#00ff00"})

    model = ahnseg.load_model(street_model)
    with serve(photos, model) as running:
        assert running.project.palette.names == NAMES
        answer = ahnseg.segment(photos / "a.png", model, scale="fit").labels
        np.testing.assert_array_equal(labels_of(running.url), answer)
        set_classes(running.url, add_grass)
        for y in (175, 190, 205):
            paint(running.url, 4, [[10, y], [280, y]], size=8)
        corrected = labels_of(running.url)
        assert np.mean(corrected[answer == 1] == 4) > 0.8
        assert np.mean(corrected[answer == 0] == 0) > 0.97
    with serve(photos, model) as running:
        assert running.project.palette.names == ("heaven", *NAMES[1:], "grass")
        taught, truth = labels_of(running.url, 1), street(1, 216, 288)[1]
        assert np.mean(taught[truth == 1] == 4) > 0.8
        assert np.mean(taught[truth == 0] == 0) > 0.9
        accept(running.url, 1)
    trained = train_as_told(run, running.train_command)[0]
    photo, truth = street(2, 216, 288)
    names = np.array(trained.class_names)[ahnseg.segment(photo, trained).labels]
    assert np.mean(names == np.array(["heaven", "grass", "house", "pole"])[truth]) > 0.85


@pytest.mark.slow
def test_strokes_alone_train_a_model_without_the_removed_classes(running, run):
    set_classes(running.url, lambda rows: rows.append({"name": "slip", "color": "#00ff00"}))
    for photo in (0, 1):
        paint_sky_and_road(running.url, photo)
    paint(running.url, 2, [[20, 25], [270, 25]])
    paint(running.url, 1, [[20, 25], [270, 25]], photo=2)
    change(running.url, "clear", 2)
    set_classes(running.url, lambda rows: rows[2].update(removed=True, into=None))
    trained, said = train_as_told(run, running.train_command)
    assert "Images with a mask: 0; not yet accepted: 2" in said
    assert tuple(trained.class_names) == ("background", "object")
    photo, truth = street(2, 216, 288)
    assert accuracy(ahnseg.segment(photo, trained).labels, truth) > 0.9


def paint_parcels(url, truth, slice_number=0):
    for (row, column), label in np.ndenumerate(truth[20::40, 20::40]):
        x, y = 20 + 40 * column, 20 + 40 * row
        paint(url, int(label == 1), [[x - 8, y], [x + 8, y]], slice_number=slice_number)


def test_strokes_on_six_bands_teach_the_next_image_and_make_a_data_set(serve, tmp_path):
    (folder := tmp_path / "scenes").mkdir()
    truths = []
    for seed in range(2):
        values, truth = fields(seed, 120, 160)
        np.save(folder / f"{seed}.npy", values)
        truths.append(truth)
    with serve(folder, rgb=("4", "5", "6")) as running:
        assert ask(running.url, "api/photos/0/picture").status == 200
        paint_parcels(running.url, truths[0])
        for photo, truth in enumerate(truths):
            assert np.mean(labels_of(running.url, photo) == (truth == 1)) > 0.9
    assert len(ahnseg.open_dataset("folder", tmp_path / "data").findings.preprocessing.names) == 6


@pytest.mark.slow
def test_strokes_on_a_slice_label_the_others_and_train_a_model(serve, tmp_path, run):
    (folder := tmp_path / "stacks").mkdir()
    truth = np.stack([fields(number // 2, 120, 160)[1] == 1 for number in range(6)])
    values = np.random.default_rng(0).normal(2000 + 900 * truth, 200).astype(np.uint16)
    tifffile.imwrite(folder / "a.tif", values, imagej=True, metadata={"axes": "ZYX"})
    with serve(folder) as running:
        paint_parcels(running.url, truth[2], slice_number=2)
        assert np.mean(labels_of(running.url, slice_number=5) == truth[5]) > 0.95
        assert accept(running.url, slice_number=5)["sliceStates"] == {
            "2": "painted",
            "5": "accepted",
        }
    trained = train_as_told(run, running.train_command)[0]
    assert np.mean(ahnseg.segment(folder / "a.tif", trained).labels == truth) > 0.95


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (3, 700), (257, 5)])
def test_any_shape_can_be_painted_and_accepted(serve, tmp_path, shape):
    (folder := tmp_path / "odd").mkdir()
    Image.new("RGB", shape[::-1], "grey").save(folder / "a.png")
    with serve(folder) as running:
        paint(running.url, 0, [[0.5, 0.5]], size=1)
        paint(running.url, 1, [[shape[1] - 0.5, shape[0] - 0.5]], size=1, plain=shape == (1, 1))
        accept(running.url)
    mask = read_labels(tmp_path / "data/masks/a.png")
    assert (mask.shape, mask[-1, -1]) == (shape, 1)


def test_pixels_with_no_data_get_no_class(serve, tmp_path):
    (folder := tmp_path / "scenes").mkdir()
    values, truth = fields(0, 120, 160)
    np.save(folder / "a.npy", np.pad(values / 1, ((0, 60), (0, 0), (0, 0)), constant_values=np.nan))
    with serve(folder) as running:
        paint_parcels(running.url, truth)
        paint(running.url, 1, [[20, 150], [100, 150]])
        labels = labels_of(running.url)
    assert (labels[120:] == VOID).all()
    assert np.mean(labels[:120] == (truth == 1)) > 0.9
