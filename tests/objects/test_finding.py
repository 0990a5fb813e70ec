"""Models of objects on images of every kind."""

from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from particles import LIGHT, f1, particles
from scipy import ndimage
from skimage.measure import label

import ahnseg
from ahnseg.backbones.weights import load_sam
from ahnseg.datasets.particles import picture_particles
from ahnseg.objects import finder
from ahnseg.objects.sam_candidates import sam_candidates
from ahnseg.objects.zones import Cues
from ahnseg.pipeline import objects as in_windows
from ahnseg.training import fit
from ahnseg.training import objects as training

FILTERS = ahnseg.Config(features="textons")


def fitted(pairs, labels=None, **options):
    images, objects = map(list, zip(*pairs, strict=True))
    return ahnseg.Segmenter(**LIGHT | options).fit(images, labels, instances=objects)


def test_objects_that_cross_windows_are_whole_whoever_does_the_work(particle_model):
    grey, truth = particles(20, (260, 330))
    result = ahnseg.segment(grey, particle_model, scale="native")
    assert len(in_windows.object_windows(result)) > 4 and f1(truth, result.objects) > 0.95
    assert label(result.objects, connectivity=1).max() == result.objects.max()
    shared = ahnseg.segment(grey, particle_model, scale="native", jobs=2)
    assert np.array_equal(shared.objects, result.objects)


def test_objects_have_the_size_of_the_image_at_any_scale(particle_model):
    grey, truth = (each.repeat(3, axis=0).repeat(3, axis=1) for each in particles(21))
    assert f1(truth, ahnseg.segment(grey, particle_model, scale="fit").objects) > 0.9


@pytest.mark.parametrize("shape", [(72, 96), (1, 1), (2, 90)])
def test_an_empty_image_has_no_objects(shape, particle_model):
    result = ahnseg.segment(np.full(shape, 40, np.uint8), particle_model, scale="native")
    assert result.objects.shape == shape and result.report()["objects"] == {"particle": 0}
    assert ahnseg.measure(result).classes[1]["objects"] == 0


def test_a_patch_that_is_no_object_keeps_its_class_and_is_named(particle_model):
    result = ahnseg.segment(np.full((72, 96), 160, np.uint8), particle_model)
    assert result.labels.all() and (
        result.objects.all() or "not counted" in result.notes["objects"]
    )


def test_strokes_remove_an_object_and_cut_another_in_two(particle_model):
    rows, columns = np.mgrid[:72, :96]
    truth = sum(n * (np.hypot(rows - 36, columns - 24 * n) < 8) for n in (1, 2, 3))
    grey, strokes = picture_particles(np.random.default_rng(0), truth), np.full((72, 96), 255)
    strokes[20:52, 47:49] = strokes[truth == 1] = 0
    strokes[33:40, [43, 44, 51, 52, 71, 72]] = 1
    result = ahnseg.segment_scribbles(
        grey, strokes.astype(np.uint8), model=particle_model, ignore_index=255, config=FILTERS
    )
    assert not result.objects[strokes == 0].any()
    assert len({0, *result.objects[36, [44, 52, 72]]}) == result.objects.max() + 1 == 4


def test_a_flat_model_counts_each_time_point_and_links_slices(particle_model):
    grey, _ = particles(23)
    count = ahnseg.segment(grey, particle_model).objects.max()
    for axes, expected in (("TYX", [count] * 3), ("ZYX", [count])):
        result = ahnseg.segment(np.stack([grey] * 3), particle_model, axes=axes)
        assert [row["objects"] for row in ahnseg.measure(result).classes[1::2]] == expected


def test_classes_keep_thin_gaps():
    def with_gaps(seed):
        objects = particles(seed, radius=9)[1]
        objects[ndimage.maximum_filter(objects, 3) > objects] = 0
        return picture_particles(np.random.default_rng(seed), objects), objects

    grey, truth = with_gaps(9)
    is_gap = (truth == 0) & (
        ndimage.minimum_filter(np.where(truth, truth, 99), 3) < ndimage.maximum_filter(truth, 3)
    )
    labels = fitted(map(with_gaps, range(4))).predict(grey)
    assert is_gap.sum() > 20 and (labels[is_gap] == 0).mean() > 0.6


def test_each_object_has_one_of_several_classes():
    def coloured(seed):
        grey, objects = particles(seed)
        labels = np.where(objects > 0, 5 + objects % 2, 2)
        return (
            np.dstack([grey, np.where(labels == 5, 40, grey), grey]).astype(np.uint8),
            objects,
            labels,
        )

    *pairs, labels = zip(*map(coloured, range(4)), strict=True)
    segmenter, (image, truth, true_labels) = fitted(zip(*pairs, strict=True), labels), coloured(9)
    result = ahnseg.segment(image, segmenter.model_)
    assert segmenter.model_.object_classes == ("class 5", "class 6")
    assert f1(truth, result.objects) > 0.9 and (result.labels == true_labels).mean() > 0.93
    assert len(np.unique(10 * result.objects + result.labels)) == result.objects.max() + 1


def test_one_partly_labelled_image_is_enough():
    grey, objects = particles(0, (150, 200))
    partly = np.where(np.arange(200) < 110, objects.astype(int), -1)
    found = fitted([(grey, partly)]).predict_objects(grey)
    assert f1(objects[:, 120:], found[:, 120:]) > 0.9


def test_labels_that_number_nothing_are_refused():
    grey, objects = particles(0)
    with pytest.raises(ahnseg.AhnsegError, match="as if they were classes"):
        fitted([(grey, objects > 0)])
    with pytest.raises(ahnseg.AhnsegError, match="no training image has an object"):
        fitted([(grey, 0 * objects)], [objects > 0])


@pytest.mark.slow
@pytest.mark.parametrize("labelled", [slice(None), slice(5, None, 10)])
def test_touching_balls_are_found_in_blocks(labelled, monkeypatch):
    grey, objects = particles(0, (40, 56, 56), 6)
    taught = np.full(objects.shape, -1)
    taught[labelled] = objects[labelled]
    segmenter, (grey, truth) = fitted([(grey, taught)], axes="ZYX"), particles(1, (50, 64, 64), 6)
    monkeypatch.setattr(in_windows, "_VOXELS_IN_A_BLOCK", 45**3)
    result = ahnseg.segment(grey, segmenter.model_, axes="ZYX")
    assert len(in_windows.object_windows(result)) > 3 and f1(truth, result.objects) > 0.95


def test_sam_proposes_whole_objects_in_every_tile():
    grey, truth = particles(3, (90, 330))
    inside, numbers = (truth > 0).astype(np.float32), range(1, truth.max() + 1)
    seeds = np.ravel_multi_index(
        np.transpose(ndimage.center_of_mass(inside, truth, numbers)).astype(int), truth.shape
    )
    cues = Cues(inside, inside, 0 * inside, 0 * inside, truth > 0, np.ones(2))
    masks = sam_candidates(load_sam(None), np.dstack([grey] * 3), cues, seeds, 12).pixels()
    best = [
        max(np.sum(truth.flat[m] == n) / max(len(m), np.sum(truth == n)) for m in masks)
        for n in numbers
    ]
    assert np.mean(np.array(best) > 0.7) > 0.6


@pytest.mark.parametrize("gain_needed", [-1, 1])
def test_a_saved_model_prompts_sam_only_if_it_gained_enough(gain_needed, tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_sam_loader", lambda _: partial(load_sam, None))
    monkeypatch.setattr(training, "_WORTH_SAM", gain_needed)
    fitted(map(particles, range(2))).save(model := tmp_path / "model.npz")
    monkeypatch.setattr(finder, "sam_candidates", spy := Mock(wraps=sam_candidates))
    grey, truth = particles(4)
    assert f1(truth, ahnseg.segment(grey, model).objects) > 0.9
    assert spy.called == (gain_needed < 0)


def test_an_object_does_not_swallow_one_of_another_class_inside_it():
    def cells(seed):
        objects = particles(seed, (96, 128), 13)[1].astype(int)
        depth = ndimage.distance_transform_edt(
            ndimage.minimum_filter(objects, 3) == ndimage.maximum_filter(objects, 3)
        )
        is_nucleus = (objects > 0) & (depth > 6)
        labels = (objects > 0) + is_nucleus.astype(int)
        grey = np.random.default_rng(seed).normal(40 + 80 * labels, 8).clip(0, 255).astype(np.uint8)
        return grey, objects + 100 * is_nucleus, labels

    *pairs, labels = zip(*map(cells, range(4)), strict=True)
    grey, _, truth = cells(9)
    found = fitted(zip(*pairs, strict=True), labels).predict(grey)
    assert min((found[truth == label] == label).mean() for label in range(3)) > 0.85


def test_a_class_of_far_larger_objects_is_left_alone(caplog):
    def on_a_plate(seed):
        grey, objects = particles(seed)
        labels = np.where(objects > 0, 2, np.arange(96) < 50)
        return np.where(labels == 1, grey + 50, grey), np.where(labels == 1, 99, objects), labels

    *pairs, labels = zip(*map(on_a_plate, range(4)), strict=True)
    segmenter, (grey, truth, true_labels) = fitted(zip(*pairs, strict=True), labels), on_a_plate(9)
    assert segmenter.model_.object_classes == ("class 2",) and "as a class alone" in caplog.text
    result = ahnseg.segment(grey, segmenter.model_)
    assert f1(truth % 99, result.objects) > 0.85 and (result.labels == true_labels).mean() > 0.9
