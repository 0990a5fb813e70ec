import numpy as np
import pytest
from scenes import write_streets

import ahnseg
from ahnseg.image.image import Image
from ahnseg.training.crops import Crop, LabelledImage, cut_into_parts
from ahnseg.training.plan import deal_folds
from ahnseg.training.survey import choose_long_side, round_trips
from ahnseg.training.train import _training_samples


def test_broad_shapes_are_shrunk_and_thin_ones_are_not():
    mask = np.zeros((900, 1200), np.uint8)
    mask[:, 500:] = 1
    assert choose_long_side(1200, round_trips(mask, 3))[0] == 512
    mask[:, ::97] = 2
    assert choose_long_side(1200, round_trips(mask, 3)) == (1200, 0)


@pytest.mark.parametrize("images", [3, 4, 12, 48, 100])
def test_held_out_images_are_spread_over_the_folds(images):
    fold_of, held_out = deal_folds(np.ones((images, 2)), most_held_out=12, seed=0)
    assert np.ptp(np.bincount(fold_of[held_out])) <= 1
    assert len(set(fold_of[held_out])) == min(images, 4)


def test_a_drawn_split_that_leaves_too_few_is_dropped(tmp_path, caplog):
    write_streets(tmp_path, range(3))
    assert (
        len(_training_samples(ahnseg.open_dataset("folder", tmp_path), seed=0, hold_out=True)) == 3
    )
    assert "all 3 are trained on" in caplog.text


@pytest.mark.parametrize("seed", range(30))
def test_a_class_in_two_images_is_dealt_to_two_folds(seed):
    random, shares = np.random.default_rng(seed), np.zeros((9, 5))
    shares[:, 0] = 1
    for label in range(1, 5):
        shares[random.choice(9, 2, replace=False), label] = 1
    fold_of, _ = deal_folds(shares, most_held_out=12, seed=seed)
    assert np.ptp(np.bincount(fold_of)) <= 1
    assert all(len(set(fold_of[shown > 0])) > 1 for shown in shares.T)


def test_every_part_of_one_image_gets_some_of_a_class_that_lies_in_a_corner():
    mask = np.zeros((1, 40, 40), np.uint8)
    mask[0, :4, :4] = 1
    whole = LabelledImage(Image.of(np.zeros((40, 40, 3), np.uint8)), mask)
    parts = cut_into_parts(Crop(lambda: whole, np.ones(2)), 4, whole_shapes=False)
    assert [np.count_nonzero(part.load().masks == 1) for part in parts] == [4] * 4


def test_shapes_are_held_out_whole_and_with_their_neighbours():
    labels = np.full((20, 200), 255, np.uint8)
    starts = [left + gap for left in (0, 50, 100, 150) for gap in (0, 6)]
    for start in starts:
        labels[2:6, start : start + 4], labels[12:16, start : start + 4] = 0, 1
    labelled = LabelledImage(Image.of(np.zeros((20, 200, 1), np.uint8)), labels[None])
    parts = cut_into_parts(Crop(lambda: labelled, np.ones(2)), 4, whole_shapes=True)
    assert len(parts) == 4
    for part in parts:
        for label in (0, 1):
            columns = np.nonzero(part.load().labels == label)[1]
            assert (len(columns), np.ptp(columns)) == (32, 9)
