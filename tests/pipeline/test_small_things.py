"""Refining keeps what is thin or small, if the photo shows it."""

import numpy as np
import pytest
from PIL import Image
from scenes import crack, read_labels

import ahnseg

ERASING = ahnseg.Config(keep_small=False)


@pytest.mark.parametrize("confidence", [0.7, 0.5])
def test_an_exact_crack_mask_comes_back(confidence):
    photo, truth = crack(0)
    kept, erased = (
        ahnseg.refine_labels(photo, truth, confidence=confidence, config=config).labels
        for config in (None, ERASING)
    )
    assert np.array_equal(kept, truth)
    assert erased.sum() < truth.sum() / 2


def test_a_line_that_the_photo_does_not_show_goes_and_its_class_is_named(run):
    photo, truth = crack(0, depth=0)
    Image.fromarray(photo).save("a.png")
    Image.fromarray(truth).save("rough.png")
    told = run("segment", "a.png", "--labels", "rough.png", "--confidence", "0.5").stderr
    assert not read_labels("a.labels.png").any()
    assert f"'class 1' ({truth.sum()} pixels)" in told
    assert "raise --confidence" in told


def test_a_crack_in_scores_is_kept_and_their_noise_is_not():
    photo, truth = crack(1)
    probability = np.where(truth, 0.85, 0.0001)
    probability[5:70:8, 3] = 0.85
    assert np.array_equal(ahnseg.refine(photo, probability).labels[:, 10:], truth[:, 10:])
    assert not ahnseg.refine(photo, probability).labels[:20, 3].any()
    assert ahnseg.refine(photo, probability, config=ERASING).labels.sum() < truth.sum()


def test_a_crack_keeps_the_stretches_that_its_scores_barely_favour():
    photo, truth = crack(1)
    probability = np.where(truth, 0.85, 0.0001)
    probability[:, 50:80] *= 0.51 / 0.85
    assert np.array_equal(ahnseg.refine(photo, probability).labels, truth)


def test_bumps_of_one_pixel_along_a_crack_are_mended():
    photo, truth = crack(1)
    probability = np.where(truth, 0.85, 0.0001)
    columns = [20, 40, 50, 60, 90]  # where the crack has no step, so that the pixel sticks out
    probability[truth.argmax(axis=0)[columns] - 1, columns] = 0.55
    assert np.array_equal(ahnseg.refine(photo, probability).labels, truth)


def test_a_diagonal_line_of_single_pixels_is_kept():
    truth = np.eye(80, dtype=np.uint8)
    photo = np.where(truth[..., None], 60, 180) + np.random.default_rng(0).normal(0, 4, (80, 80, 3))
    probability = np.where(truth, 0.85, 0.0001)
    assert np.array_equal(ahnseg.refine(photo.astype(np.uint8), probability).labels, truth)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_grey_pictures_are_probabilities(run, dtype):
    photo, truth = crack(2)
    probability = np.abs(truth - np.random.default_rng(0).uniform(0, 0.15, truth.shape))
    Image.fromarray(photo).save("a.png")
    Image.fromarray((probability * np.iinfo(dtype).max).astype(dtype)).save("scores.png")
    run("segment", "a.png", "--unaries", "scores.png")
    assert np.array_equal(read_labels("a.labels.png"), truth)


def test_a_mask_is_not_taken_for_probabilities(run):
    photo, truth = crack(2)
    Image.fromarray(photo).save("a.png")
    Image.fromarray(truth).save("mask.png")
    assert "--labels" in run("segment", "a.png", "--unaries", "mask.png", status=1).stderr
