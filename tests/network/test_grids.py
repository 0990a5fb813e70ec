import itertools

import numpy as np
import pytest
from brute_force import random_label_costs

from ahnseg import AhnsegError, energy, grid_network, load_network, potts_grid, save_network


@pytest.mark.parametrize("shape", [(5,), (3, 4), (1, 4), (2, 3, 4), (2, 2, 3, 2)])
def test_the_energy_is_the_sum_along_each_axis(shape):
    random = np.random.default_rng(len(shape))
    unary, labels = random.random((*shape, 4)), random.integers(4, size=shape)
    costs = random_label_costs(1, 4, is_metric=False)
    weights = [random.random(np.diff(labels, axis=axis).shape) for axis in range(len(shape))]
    weights[0] = 2.5
    expected = np.take_along_axis(unary, labels[..., None], -1).sum()
    for axis, weight in enumerate(weights):
        expected += (weight * costs[np.delete(labels, 0, axis), np.delete(labels, -1, axis)]).sum()
    network = grid_network(unary, axis_weights=weights, label_costs=costs)
    assert network.shape == shape
    assert energy(network, labels.ravel()) == pytest.approx(expected)


@pytest.mark.parametrize(("crossed", "neighbours"), [(1, 6), (2, 18), (3, 26)])
def test_connectivity_is_axes_crossed_or_neighbours(crossed, neighbours):
    places = list(itertools.product(range(3), range(4), range(2)))
    steps = {
        (a, b): np.abs(np.subtract(places[a], places[b]))
        for a, b in itertools.combinations(range(24), 2)
    }
    expected = [pair for pair, step in steps.items() if step.max() == 1 and step.sum() <= crossed]
    for connectivity in (crossed, neighbours):
        unary = np.zeros((3, 4, 2, 2))
        network = grid_network(unary, axis_weights=[5, 3, 4], connectivity=connectivity)
        pairs = [tuple(sorted(edge)) for edge in network.edges.tolist()]
        assert sorted(pairs) == expected
        least = [min(np.compress(steps[pair], [5, 3, 4])) for pair in pairs]
        assert network.edge_weights.tolist() == least


@pytest.mark.parametrize("connectivity", [4, 8])
def test_with_no_label_costs_it_is_a_potts_grid(connectivity):
    random = np.random.default_rng(0)
    unary, labels = random.random((4, 5, 3)), random.integers(3, size=20)
    general = grid_network(unary, axis_weights=2, connectivity=connectivity)
    plain = potts_grid(unary, 2, connectivity=connectivity)
    assert energy(general, labels) == pytest.approx(energy(plain, labels))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unary": np.zeros(3)}, "unary has shape"),
        ({"unary": np.zeros((0, 3, 2))}, "unary has shape"),
        ({"unary": np.full((2, 3, 2), np.inf)}, r"unary\[0, 0\] is infinite for every label"),
        ({"axis_weights": [1, 2, 3]}, "3 entries, and the grid 2 axes"),
        ({"axis_weights": [1, np.ones((2, 3))]}, r"axis_weights\[1\].*\(2, 2\)"),
        ({"axis_weights": [np.ones(3), 1]}, r"axis_weights\[0\].*\(1, 3\)"),
        ({"axis_weights": [1, -2]}, r"axis_weights\[1\] = -2 is negative"),
        ({"axis_weights": "ab"}, "axis_weights"),
        ({"axis_weights": None}, "axis_weights"),
        ({"connectivity": 6}, "4 or 8"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(AhnsegError, match=message):
        grid_network(**{"unary": np.zeros((2, 3, 2))} | arguments)


@pytest.mark.parametrize(
    ("unary", "costs"),
    [
        (np.zeros((2, 3, 2)), None),
        (np.zeros((2, 3, 2, 2)), None),
        (np.zeros((2, 2)), None),
        (np.zeros((2, 3, 2)), [[0, 3], [3, 0]]),
        ([[[0, np.inf], [1, 2]]], None),
    ],
)
def test_a_file_keeps_all_of_a_network(tmp_path, unary, costs):
    network = grid_network(unary, label_costs=costs)
    save_network(network, tmp_path / "n.npz")
    assert np.load(tmp_path / "n.npz")["format_version"] == 3
    loaded = load_network(tmp_path / "n.npz")
    assert vars(loaded).keys() == vars(network).keys()
    assert all(
        np.array_equal(value, getattr(loaded, name)) for name, value in vars(network).items()
    )
