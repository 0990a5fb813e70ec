from itertools import combinations

import numpy as np
import pytest
from brute_force import (
    best_above,
    energies,
    every_option,
    lowest,
    move_space,
    random_labels,
    random_network,
)

from ahnseg import FREE, Network
from ahnseg.inference.maxflow import ENGINES
from ahnseg.inference.moves.expansion_graph import RangeExpander
from ahnseg.inference.moves.move_graph import Move, MoveMaker
from ahnseg.inference.problem import as_metric, build_adjacency, prepare

MOVES = {
    "range-expansion": [(True, alpha) for alpha in range(3)],
    "range-swap": [(True, *pair) for pair in combinations(range(3), 2)],
    "alpha-expansion": [(False, alpha) for alpha in (0, 1, 2, FREE)],
    "alpha-beta-swap": [(False, *pair) for pair in combinations((0, 1, 2, FREE), 2)],
}


def mover(network, labels, engine, ranged=True):
    problem = prepare(network)
    if engine == "lasting graph":
        return RangeExpander(problem, build_adjacency(problem, leave_bits=True), labels)
    return MoveMaker(problem if ranged else as_metric(problem), labels, ENGINES[engine])


@pytest.mark.parametrize(
    ("method", "engine"),
    [*((m, e) for m in MOVES for e in ENGINES), ("range-expansion", "lasting graph")],
)
def test_every_move_is_the_best_in_its_space(method, engine):
    for seed in range(120):
        sizes = [(4, 2, 1), (3, 3, 2), (2, 2, 2, 1), (6,)][seed % 4]
        network = random_network(seed, sizes=sizes, consistent=seed % 3 == 0)
        labels = random_labels(network, seed)
        make = mover(network, labels, engine, ranged=method.startswith("range"))
        for move in MOVES[method] * 2:
            space, before = move_space(network, labels, *move), energies(network, labels)[0]
            change = make(Move(*move[1:], ranged=move[0]))
            assert all(label in options for label, options in zip(labels, space, strict=True))
            assert energies(network, labels)[0] == lowest(network, space) == before + change
            assert change <= 0


@pytest.mark.parametrize("seed", range(12))
def test_lasting_graph_matches_fresh_bk_cuts_on_grids(seed, layered_grid):
    network = layered_grid(seed)
    labels = random_labels(network, seed)
    make = mover(network, labels, "lasting graph")
    for alpha in [*range(network.label_count)] * 4:
        expected = mover(network, labels.copy(), "bk")(Move(alpha, ranged=True))
        assert make(Move(alpha, ranged=True)) == pytest.approx(expected, abs=1e-8)


def higher_order_move(network, base_labels, move):
    """Eq. 7 after one range move from optimal auxiliary labels, and the best it could be."""
    base = network.layer_sizes[0]
    labels = best_above(network, base_labels)[1]
    space = move_space(network, labels, *move)[:base] + every_option(network)[base:]
    mover(network, labels, "push-relabel")(Move(*move[1:], ranged=move[0]))
    return energies(network, labels)[0], lowest(network, space)


@pytest.mark.parametrize("method", ["range-expansion", "range-swap"])
def test_range_moves_are_transformationally_optimal_when_consistent(method):
    for seed in range(150):
        network = random_network(seed, consistent=True, upper_edges=method == "range-expansion")
        for move in MOVES[method]:
            found, best = higher_order_move(network, random_labels(network, seed)[:4], move)
            assert found == best


def test_transformational_optimality_needs_consistency():
    # Once its first child leaves label 0, this weakly linked parent would rather take label 2.
    unary = [[9, 0, 99], [99, 99, 0], [0, 99, 1]]
    network = Network([2, 1], unary, [50], links=[[0, 2], [1, 2]], link_weights=[2, 2])
    assert higher_order_move(network, np.array([0, 2]), (True, 1)) == (4, 3)
