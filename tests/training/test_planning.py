import numpy as np
import pytest
from scenes import write_streets

import ahnseg
from ahnseg.training.planning import _deal_folds, _training_samples
from ahnseg.training.working_size import choose_long_side, round_trips


def test_broad_shapes_are_shrunk_and_thin_ones_are_not():
    mask = np.zeros((900, 1200), np.uint8)
    mask[:, 500:] = 1
    assert choose_long_side(1200, round_trips(mask, 3))[0] == 512
    mask[:, ::97] = 2
    assert choose_long_side(1200, round_trips(mask, 3)) == (1200, 0)


@pytest.mark.parametrize("images", [3, 4, 12, 48, 100])
def test_held_out_images_are_spread_over_the_folds(images):
    fold_of, held_out = _deal_folds(np.ones((images, 2)), most_held_out=12, seed=0)
    assert np.ptp(np.bincount(fold_of[held_out])) <= 1
    assert len(set(fold_of[held_out])) == min(images, 4)


def test_a_drawn_split_that_leaves_too_few_is_dropped(tmp_path, caplog):
    write_streets(tmp_path, range(3))
    assert (
        len(_training_samples(ahnseg.open_dataset("folder", tmp_path), seed=0, hold_out=True)) == 3
    )
    assert "all 3 are trained on" in caplog.text
