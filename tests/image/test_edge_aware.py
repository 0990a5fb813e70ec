import numpy as np
import pytest

from ahnseg.image.edge_aware import smooth_within_edges


def test_values_are_evened_out_up_to_an_edge_and_do_not_cross_it():
    random, side = np.random.default_rng(0), np.indices((40, 60))[1, ..., None] >= 30
    guide = (50 * side + random.normal(size=side.shape)).astype(np.float32)
    values = (side + random.normal(size=(40, 60, 2))).astype(np.float32)
    across_edge = values.copy()
    smooth_within_edges(values, guide, sigma=12, barrier=6)
    smooth_within_edges(across_edge, 0 * guide, sigma=12, barrier=6)
    assert np.abs(values - side).mean() < 0.1
    assert (values[:, 30] - values[:, 29]).mean() > 0.8
    assert (across_edge[:, 30] - across_edge[:, 29]).mean() < 0.1


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1)])
def test_a_tiny_picture_keeps_a_constant(shape):
    values = np.full((*shape, 2), 3, np.float32)
    smooth_within_edges(values, np.zeros((*shape, 3), np.float32), sigma=0.1, barrier=6)
    assert np.all(values == 3)
