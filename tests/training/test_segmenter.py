import os

import numpy as np
import pytest
from PIL import Image
from scenes import street, write_streets
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from stacks import balls

import ahnseg
from ahnseg import AhnsegError, Segmenter

VALUES = np.array([3, 10, 40, 200], np.uint8)


@pytest.fixture(scope="module")
def fitted():
    photos, masks = zip(*map(street, range(4)), strict=True)
    return Segmenter(quick=True).fit(list(photos), [VALUES[mask] for mask in masks])


def test_it_predicts_the_values_that_it_was_taught(fitted):
    photo, mask = street(11)
    assert fitted.classes_.tolist() == VALUES.tolist()
    assert np.mean(fitted.predict(photo) == VALUES[mask]) > 0.97


def test_probabilities_have_the_classes_last_and_are_those_of_the_unaries(fitted):
    photo = street(11, 75, 100)[0]
    probabilities = fitted.predict_proba(photo)
    assert probabilities.shape == (*photo.shape[:2], 4)
    assert np.allclose(probabilities.sum(axis=-1), 1, atol=1e-5)
    unaries = ahnseg.segment(photo, fitted.model_, "unaries").labels
    assert np.mean(fitted.classes_[probabilities.argmax(axis=-1)] == unaries) > 0.98


def test_the_command_and_a_loaded_segmenter_give_the_same_labels(fitted, street_model, run):
    photo = street(12)[0]
    Image.fromarray(photo).save("photo.png")
    fitted.save("fitted.npz")
    assert np.array_equal(Segmenter.load("fitted.npz").predict(photo), fitted.predict(photo))
    for model in ("fitted.npz", street_model):
        run("segment", "photo.png", "--model", model, "--force")
        written = np.asarray(Image.open("photo.labels.png"))
        assert np.array_equal(Segmenter.load(model).predict(photo), written)


def test_a_clone_has_the_parameters_and_no_model(fitted):
    other = clone(fitted).set_params(seed=4)
    assert other.get_params() == fitted.get_params() | {"seed": 4}
    with pytest.raises(NotFittedError, match="call `fit`"):
        other.predict(street(0)[0])


def test_a_batch_gives_what_its_images_give_one_by_one(fitted):
    photos = [street(seed)[0] for seed in (11, 12)]
    for method in (fitted.predict, fitted.predict_proba):
        alone, as_list = [method(photo) for photo in photos], method(photos)
        assert isinstance(as_list, list)
        assert np.array_equal(as_list, alone)
        assert np.array_equal(method(np.stack(photos)), alone)


def test_the_score_is_the_mean_iou_of_the_labelled_pixels(fitted):
    photo = street(11)[0]
    found = fitted.predict(photo)
    assert fitted.score([photo, photo], [found, found]) == 1
    # One class of the four is given a value that the model never learned.
    renamed = np.where(found == 40, 7, found)
    assert fitted.score(photo, renamed) == 0.75
    assert fitted.score(photo, np.ma.masked_equal(renamed, 7)) == 1


@pytest.mark.slow
def test_cross_validation_works():
    photos, masks = map(list, zip(*map(street, range(4)), strict=True))
    scores = cross_val_score(Segmenter(quick=True), photos, masks, cv=2, error_score="raise")
    assert len(scores) == 2
    assert min(scores) > 0.8


@pytest.mark.parametrize("axes", [None, "ZYX"])
def test_only_axes_make_an_array_a_volume(axes):
    values, labels = balls(0, (6, 24, 28))
    segmenter = Segmenter(quick=True, features="textons", axes=axes).fit(values, labels)
    assert segmenter.model_.preprocessing.is_volume == bool(axes)
    assert np.mean(segmenter.predict(values) == labels) > 0.9


def test_one_image_with_a_few_labels_is_enough_and_no_file_is_written(fitted, monkeypatch):
    photo, mask = street(0)
    sparse = np.full(mask.shape, -1)
    sparse[::6] = mask[::6]
    written, real_open = [], os.open

    def spy(path, flags, *more, **options):
        written.extend([path] * bool(flags & os.O_CREAT and "kernels" not in str(path)))
        return real_open(path, flags, *more, **options)

    monkeypatch.setattr(os, "open", spy)
    monkeypatch.setattr(np, "savez", None)
    segmenter = Segmenter(quick=True, unlabelled=-1).fit(photo, sparse)
    assert written == []
    assert segmenter.model_.training["scribbles"]
    assert np.mean(segmenter.predict(photo) == mask) > 0.95


@pytest.mark.slow
def test_memory_a_cache_and_a_folder_give_the_same_classifier(tmp_path):
    photos, masks = map(np.stack, zip(*map(street, range(3)), strict=True))
    options = {"quick": True, "features": "both"}
    in_memory = Segmenter(**options, jobs=2).fit(photos, masks).model_
    cached = Segmenter(**options, cache=tmp_path / "cache").fit(photos, masks).model_
    assert in_memory.fingerprint == cached.fingerprint
    assert list(tmp_path.glob("cache/*/*/0.npz"))
    write_streets(tmp_path / "data/train", range(3))
    dataset = ahnseg.open_dataset("folder", tmp_path / "data")
    trained = ahnseg.train(dataset, **options, cache=tmp_path / "other")
    for name in trained.stored.keys() - {"description", "checksum"}:
        assert np.array_equal(trained.stored[name], cached.stored[name])


def test_deep_images_share_one_scale_if_they_are_told_to():
    photos, masks = zip(*map(street, range(3)), strict=True)
    deep = [photo.astype(np.uint16) * gain for photo, gain in zip(photos, (16, 16, 3), strict=True)]
    preprocessing = Segmenter(quick=True, scaling="set").fit(deep, masks).model_.preprocessing
    assert preprocessing.scaling == "set"
    assert (preprocessing.ranges.low < deep[2].mean()).all()
    assert (preprocessing.ranges.high > deep[0].mean()).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda photo, mask: ([photo, photo], [mask]), "do not pair up"),
        (lambda photo, mask: ([], []), "do not pair up"),
        (lambda photo, mask: (photo, mask[1:]), "image 0: has shape"),
        (lambda photo, mask: ([photo], [photo]), "image 0: has shape|value"),
        (lambda photo, mask: (photo, mask + 70_000.0), "hold 70000; use whole numbers"),
        (lambda photo, mask: (photo, mask / 2), "hold 0.5"),
        (lambda photo, mask: (photo, mask.astype(str)), "not numbers"),
        (lambda photo, mask: (photo, np.where(mask, 255, 1)), "1 value.* beside the unlabelled"),
        (lambda photo, mask: (photo * 1j, mask), "image 0: .*convert it"),
    ],
)
def test_bad_input_gets_one_clear_message(change, message):
    with pytest.raises(AhnsegError, match=message):
        Segmenter().fit(*change(*street(0)))
