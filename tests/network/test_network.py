import numpy as np
import pytest
from brute_force import (
    best_above,
    energies,
    every_option,
    labellings,
    random_labels,
    random_network,
    star_distance,
)

from ahnseg import (
    FREE,
    AhnsegError,
    Network,
    energy,
    load_network,
    potts_grid,
    robust_pn,
    save_network,
    strict_pn,
)
from ahnseg.inference.problem import as_metric, prepare

VALID = {
    "format_version": 1,
    "layer_sizes": [2, 1, 1],
    "unary": np.ones((4, 2), np.float16),
    "free_cost": np.array([1, 2], np.uint8),
    "edges": [[0, 1]],
    "edge_weights": [1],
    "links": np.array([[0, 2], [2, 3]], np.uint64),
    "link_weights": [1.0, 2.0],
}


def test_energy_matches_the_definition():
    for seed in range(100):
        network = random_network(seed)
        labels = random_labels(network, seed)
        assert energy(network, labels) == energies(network, labels)[0]


def test_lemma_1_preserves_every_energy():
    for seed in range(20):
        network = random_network(seed)
        form, rows = as_metric(prepare(network)), labellings(every_option(network))
        free_cost = form.costs[-1, network.layer_sizes[0] :]
        nodes_only = Network(network.layer_sizes, network.unary, free_cost)
        pairs = star_distance(*(rows[:, end] for end in form.edges.T)) @ form.edge_weights
        assert np.array_equal(energies(nodes_only, rows) + pairs, energies(network, rows))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unary": [[0, 1], [np.nan, 0], [0, 0], [0, 0]]}, r"unary\[1, 0\] is NaN"),
        ({"unary": np.ones((3, 2))}, "unary has shape"),
        ({"unary": np.ones((4, 2), complex)}, "real numbers"),
        ({"unary": np.full((4, 2), 1e308)}, "overflow"),
        ({"unary": np.array([None])}, "Python objects"),
        ({"free_cost": [1, np.inf]}, r"free_cost\[1\] is infinite"),
        ({"edge_weights": [-1]}, r"edge_weights\[0\] = -1 is negative"),
        ({"edges": [[0, 4]]}, r"edges\[0\].*out of range"),
        ({"edges": [[0, 2**32 + 1]]}, "out of range"),
        ({"edges": [[-1, 0]]}, "out of range"),
        ({"edges": [[0, 2]]}, "within one layer"),
        ({"edges": [[0.5, 1]]}, "integers"),
        ({"links": [[0, 3], [2, 3]]}, r"links\[0\].*one layer up"),
        ({"links": [[2, 0], [2, 3]]}, "child, parent"),
        ({"link_weights": [1]}, "link_weights has shape"),
        ({"shape": [3, 1]}, "shape is"),
        ({"layer_sizes": []}, "layer_sizes"),
        ({"unary": [[0, 1], [-np.inf, 0], [0, 0], [0, 0]]}, r"unary\[1, 0\] is minus infinity"),
        ({"unary": [[0, 1], [np.inf] * 2, [0, 0], [0, 0]]}, r"unary\[1\] is infinite for every"),
        ({"label_costs": np.zeros((3, 3))}, r"label_costs has shape.*\(2, 2\)"),
        ({"label_costs": [[0, 1], [2, 0]]}, "symmetric"),
        ({"label_costs": [[1, 1], [1, 0]]}, "equal labels must cost 0"),
        ({"label_costs": [[0, -1], [-1, 0]]}, r"label_costs\[0, 1\] = -1 is negative"),
        ({"label_costs": [[0, np.inf], [np.inf, 0]]}, r"label_costs\[0, 1\] is infinite"),
        ({"label_costs": [[0, 1e308], [1e308, 0]]}, "overflow"),
        ({"format_version": 4}, "upgrade ahnseg"),
        ({"links": None}, "lacks links"),
    ],
)
def test_invalid_files_are_refused_by_name(tmp_path, change, message):
    np.savez(tmp_path / "n.npz", **{k: v for k, v in (VALID | change).items() if v is not None})
    with pytest.raises(AhnsegError, match=rf"n\.npz: .*{message}"):
        load_network(tmp_path / "n.npz")


def test_file_round_trip(tmp_path):
    np.savez(tmp_path / "a.npz", **VALID, shape=[1, 2])
    save_network(load_network(tmp_path / "a.npz"), tmp_path / "b.npz")
    with np.load(tmp_path / "b.npz") as saved:
        expected = VALID | {"format_version": 3}
        assert all(np.array_equal(saved[key], expected[key]) for key in expected)
        assert saved["shape"].tolist() == [1, 2]


def test_a_network_cannot_be_changed_after_validation():
    unary = np.zeros((1, 2))
    network = Network([1], unary)
    unary[0, 0] = np.nan
    assert energy(network, [0]) == 0
    with pytest.raises(ValueError, match="read-only"):
        network.unary[0, 0] = np.nan


def test_potts_grid_counts_disagreeing_neighbours():
    unary = np.zeros((2, 2, 2))
    assert energy(potts_grid(unary, 3), [0, 1, 1, 1]) == 6
    assert energy(potts_grid(unary, 3, connectivity=8), [0, 1, 1, 1]) == 9


def test_pn_constructors_give_their_potentials():
    grid, gamma = potts_grid(np.zeros((1, 4, 2)), 0), np.array([1, 2])
    robust = robust_pn(grid, [range(4)], gamma_max=6, k=3, gamma=gamma)
    strict = strict_pn(grid, [range(4)], gamma_max=6, gamma=gamma)
    for labels in labellings([[0, 1]] * 4):
        dissenters = 4 - np.bincount(labels, minlength=2)
        assert best_above(robust, labels)[0] == min(6, *(gamma + 3 * dissenters))
        assert best_above(strict, labels)[0] == (6 if dissenters.all() else gamma[labels[0]])
    assert energy(strict, [0, 1, 0, 1, FREE]) == 6
