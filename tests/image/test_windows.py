from itertools import permutations

import numpy as np
import pytest

from ahnseg.geometry import Grid
from ahnseg.pipeline.windows import Stitcher, claim_of


@pytest.mark.parametrize("seed", range(40))
def test_windows_cover_the_image_and_their_weights_add_up_to_one(seed):
    random = np.random.default_rng(seed)
    axes, longest = (3, 60) if seed % 2 else (2, 400)
    shape, largest = (
        tuple(random.integers(1, longest, axes)),
        tuple(random.integers(4, longest // 2, axes)),
    )
    total, count = np.zeros(shape), np.zeros(shape, int)
    for window in Grid(shape).windows(largest):
        total[window.slices] += window.feather()
        assert np.prod(window.shape) <= 1.15**axes * np.prod(largest)
    for window in Grid(shape).windows(largest, overlapping=False):
        count[window.slices] += 1
    assert np.allclose(total, 1, atol=1e-5)
    assert (count == 1).all()


def test_an_image_that_fits_a_window_on_its_side_is_not_cut():
    assert len(Grid((320, 240)).windows((240, 320))) == 1


def test_the_order_in_which_windows_finish_does_not_matter():
    windows, results = Grid((100, 100)).windows((64, 64)), set()
    for order in permutations(range(4)):
        stitcher = Stitcher((100, 100), maps=1)
        for number in order:
            window = windows[number]
            claim = claim_of(window, np.ones(window.shape))
            stitcher.add(window, claim, [np.full(window.shape, number + 1, np.uint8)])
        assert stitcher.maps[0][::99, ::99].tolist() == [[1, 2], [3, 4]]
        results.add(stitcher.maps[0].tobytes())
    assert len(results) == 1
