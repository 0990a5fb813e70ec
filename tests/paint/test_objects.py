"""What objects do to the page's result, and what training reads of them."""

import json

import numpy as np
import pytest
import tifffile
from paint.client import (
    accept,
    ask,
    change,
    keep_object,
    labels_of,
    paint,
    set_classes,
    train_as_told,
)
from paint.user import stored_objects
from particles import APART, LEFT, RIGHT, are_same_objects, particles, two_touch
from PIL import Image
from scipy import ndimage

import ahnseg
from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN

TRUTH = two_touch()[1]


def read_for_training(tmp_path, **options):
    dataset = ahnseg.open_dataset("folder", tmp_path / "data", **options)
    sample = dataset.samples[0]
    labels = sample.truth(image := sample.decoded(), dataset.classes)
    return labels, sample.objects(image, labels)


def test_the_rest_is_background_only_once_the_image_is_accepted(serve, discs, tmp_path):
    with serve(discs) as running:
        for number in (1, 2, 3):
            keep_object(running.url, number == TRUTH)
        np.testing.assert_array_equal(labels_of(running.url), TRUTH > 0)
        labels, objects = read_for_training(tmp_path)
        np.testing.assert_array_equal(labels, np.where(TRUTH > 0, 1, VOID))
        np.testing.assert_array_equal(objects, np.where(TRUTH > 0, TRUTH, UNKNOWN))
        accept(running.url)
    labels, objects = read_for_training(tmp_path)
    np.testing.assert_array_equal(labels, TRUTH > 0)
    np.testing.assert_array_equal(objects, TRUTH)
    assert read_for_training(tmp_path, instances=False)[1] is None


def test_a_new_object_leaves_no_fringe_and_what_was_not_clicked_is_unknown(serve, discs, tmp_path):
    tighter = ndimage.binary_erosion(TRUTH == 3, iterations=2)
    with serve(discs) as running:
        paint(running.url, 0, [[20, 180], [260, 180]])
        paint(running.url, 1, [LEFT, RIGHT])
        paint(running.url, 1, [APART])
        assert labels_of(running.url)[TRUTH == 3].mean() > 0.95
        keep_object(running.url, tighter)
        np.testing.assert_array_equal(labels_of(running.url)[:, 180:], tighter[:, 180:])
        accept(running.url)
    objects = read_for_training(tmp_path)[1]
    assert [objects[point[::-1]] for point in (LEFT, APART, (5, 5))] == [UNKNOWN, 1, 0]


def test_other_images_guess_at_a_class_until_its_objects_are_outlined(serve, discs):
    Image.fromarray(two_touch()[0][::-1]).save(discs / "b.png")
    with serve(discs) as running:
        for number in (1, 2, 3):
            keep_object(running.url, number == TRUTH[::-1], photo=1)
        accept(running.url, 1)
        assert labels_of(running.url)[TRUTH > 0].mean() > 0.9
        keep_object(running.url, TRUTH == 3)
        np.testing.assert_array_equal(labels_of(running.url), TRUTH == 3)
        paint(running.url, 1, [LEFT])
        assert labels_of(running.url)[TRUTH > 0].mean() > 0.9


def test_an_object_that_is_removed_leaves_the_image_new(serve, discs):
    with serve(discs) as running:
        assert keep_object(running.url, TRUTH == 1)["state"] == "painted"
        assert change(running.url, "paint", stroke={"remove": LEFT})["state"] == "new"


@pytest.mark.parametrize("into", [None, 1])
def test_a_restored_class_has_its_objects_again(serve, discs, tmp_path, into):
    with serve(discs) as running:
        set_classes(running.url, lambda rows: rows.append({"name": "other", "color": "#00ff00"}))
        for number, label in ((1, 1), (2, 1), (3, 2)):
            keep_object(running.url, number == TRUTH, label)
        set_classes(running.url, lambda rows: rows[2].update(removed=True, into=into))
        shown = labels_of(running.url)
        accept(running.url)
        labels, objects = read_for_training(tmp_path)
        np.testing.assert_array_equal(labels, shown)
        assert are_same_objects(objects, TRUTH * (shown > 0))
        set_classes(running.url, lambda rows: rows[2].pop("removed"))
    labels, objects = read_for_training(tmp_path)
    np.testing.assert_array_equal(labels, np.array([0, 1, 1, 2])[TRUTH])
    assert are_same_objects(objects, TRUTH)


def test_objects_that_overlap_in_neighbouring_slices_are_one(serve, tmp_path):
    (folder := tmp_path / "stacks").mkdir()
    stack = np.stack([two_touch()[0]] * 5)
    tifffile.imwrite(folder / "a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    with serve(folder) as running:
        for slice_number, numbers in ((0, (1, 2)), (1, (2, 1)), (4, (1,))):
            for number in numbers:
                keep_object(running.url, number == TRUTH, slice_number=slice_number)
        accept(running.url, slice_number=1)
    objects = read_for_training(tmp_path)[1]
    (first, second, _, _, last), right = (
        objects[:, LEFT[1], LEFT[0]],
        objects[:, RIGHT[1], RIGHT[0]],
    )
    assert first == second and right[0] == right[1]
    assert len({first, last, right[0], UNKNOWN, 0}) == 5


def test_the_page_starts_from_a_models_objects(serve, particle_model, tmp_path):
    (folder := tmp_path / "grains").mkdir()
    Image.fromarray(particles(9)[0]).save(folder / "a.png")
    answer = ahnseg.segment(folder / "a.png", particle_model, scale="fit")
    assert answer.objects.max() > 8
    with serve(folder, ahnseg.load_model(particle_model)) as running:
        np.testing.assert_array_equal(labels_of(running.url), answer.labels)
        y, x = np.argwhere(answer.objects == 5)[0].tolist()
        change(running.url, "paint", stroke={"remove": [x, y]})
        np.testing.assert_array_equal(labels_of(running.url), answer.labels * (answer.objects != 5))
        accept(running.url)
    assert are_same_objects(stored_objects(tmp_path), answer.objects * (answer.objects != 5))


@pytest.mark.slow
@pytest.mark.parametrize("is_accepted", [False, True])
def test_one_object_is_enough_to_train(serve, discs, run, is_accepted):
    with serve(discs) as running:
        keep_object(running.url, TRUTH == 3)
        said = run(*running.train_command.split()[1:], status=1).stderr
        assert "accept" in said.splitlines()[-1]
        if is_accepted:
            keep_object(running.url, np.isin(TRUTH, (1, 2)))
            accept(running.url)
        else:
            paint(running.url, 0, [[20, 180], [260, 180]])
    model = train_as_told(run, running.train_command, "--features", "textons")[0]
    assert ahnseg.segment(discs / "a.png", model).objects[APART[::-1]] > 0


@pytest.mark.parametrize(
    ("view", "body"),
    [
        ("right=280&bottom=200", {"points": [[1, 2]]}),
        ("right=280&bottom=200", {"points": []}),
        ("right=280&bottom=200", {"points": [[1, 2, 1]] * 61}),
        ("right=280&bottom=200", {"box": [1, 2, 3, "4"]}),
        ("right=281&bottom=200", {"points": [[1, 2, 1]]}),
        ("right=0&bottom=200", {"points": [[1, 2, 1]]}),
    ],
)
def test_bad_clicks_and_views_are_refused(serve, discs, view, body):
    with serve(discs) as running:
        reply = ask(running.url, f"api/photos/0/outline?{view}", body)
        assert reply.status == 422 and b"SAM" not in reply.body
        assert json.loads(ask(running.url, "api/sam").body) == {"stage": "unused"}
