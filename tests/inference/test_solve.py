import numpy as np
import pytest
from brute_force import best_above, energies, lowest, move_space, random_labels, random_network

import ahnseg
from ahnseg import (
    FREE,
    METHODS,
    AhnsegError,
    Network,
    higher_order_energy,
    potts_grid,
    robust_pn,
    solve,
)
from ahnseg.inference.energy_report import energy_report
from ahnseg.inference.problem import as_metric, prepare


def scaled(network, factor):
    return Network(
        network.layer_sizes,
        network.unary * factor,
        network.free_cost * factor,
        network.edges,
        network.edge_weights * factor,
        network.links,
        network.link_weights * factor,
    )


def random_tree(seed):
    random = np.random.default_rng(seed)
    pixels = random.permutation(6)
    edges = [(pixels[i], pixels[random.integers(i)]) for i in range(1, 4)]
    edges.append(edges[0][::-1])
    links = [(pixels[0], 6), (pixels[4], 6), (pixels[5], 7), (6, 8), (7, 8)]
    unary, free = random.integers(0, 6, (9, 3)), random.integers(0, 8, 3)
    weights = random.integers(1, 6, 4), random.integers(1, 6, 5)
    return Network([6, 2, 1], unary, free, edges, weights[0], links, weights[1])


@pytest.mark.parametrize("method", METHODS)
def test_energy_never_rises_and_is_reported_truly(method):
    for seed in range(40):
        network = random_network(seed, labels=1 + seed % 4)
        start = random_labels(network, seed)
        solution = solve(network, method, initial=start, max_iterations=40)
        history = [step.energy for step in solution.history]
        assert history[0] == energies(network, start)[0]
        assert history == sorted(history, reverse=True)
        assert history[-1] == solution.energy == energies(network, solution.labels)[0]


@pytest.mark.parametrize("maxflow", ["push-relabel", "bk"])
def test_range_expansion_ends_where_no_expansion_improves(maxflow, layered_grid):
    for seed in range(60):
        network = random_network(seed, sizes=(6, 1 + seed % 2, 1))
        solution = solve(network, maxflow=maxflow)
        for alpha in range(3):
            space = move_space(network, solution.labels, True, alpha)
            assert solution.energy == lowest(network, space)
    network = layered_grid(0)
    solution = solve(network, maxflow=maxflow)
    assert solution.history[1].move == "coarse start"
    assert solve(network, maxflow="bk", initial=solution.labels).energy == solution.energy


def test_many_small_cliques_get_a_local_start_and_still_the_optimum_of_two_labels():
    random = np.random.default_rng(0)
    grid = potts_grid(random.integers(0, 9, (130, 130, 2)), 1)
    cliques = [clique for _ in range(3) for clique in random.permutation(130**2).reshape(-1, 10)]
    network = robust_pn(grid, cliques, gamma_max=4, k=1)
    solution, start = solve(network), random_labels(network, 0)
    assert solution.history[1].move == "local start"
    assert solution.history[1].energy < solution.history[0].energy
    assert solution.energy == solve(network, maxflow="bk", initial=start).energy


def test_icm_ends_where_no_single_node_improves():
    for seed in range(60):
        network = random_network(seed)
        solution = solve(network, "icm", initial=random_labels(network, seed))
        for node in range(network.node_count):
            space = [[label] for label in solution.labels]
            space[node] = [0, 1, 2, FREE][: 3 + (node >= 4)]
            assert solution.energy == lowest(network, space)


@pytest.mark.parametrize("method", ["range-expansion", "range-swap"])
def test_range_methods_are_exact_with_two_labels(method):
    for seed in range(150):
        network = random_network(seed, labels=2, sizes=(4, 3, 2))
        assert solve(network, method, initial=random_labels(network, seed)).energy == lowest(
            network
        )


def test_plain_expansion_is_not_exact_with_two_labels():
    # The pixel gains by taking label 1 only if its parent goes free in the same move.
    network = Network([1, 1], [[3, 0], [0, 9]], [1], links=[[0, 1]], link_weights=[5])
    assert solve(network, "alpha-expansion", initial=[0, 0]).energy == 3
    assert solve(network, "range-expansion", initial=[0, 0]).energy == lowest(network) == 1


@pytest.mark.parametrize("method", ["range-expansion", "alpha-expansion"])
def test_corrected_bound_of_four(method):
    for seed in range(150):
        network = random_network(seed, labels=4, sizes=(4, 1, 1))
        constant = as_metric(prepare(network)).costs.min(axis=0).sum()
        found = solve(network, method, initial=random_labels(network, seed)).energy
        assert found - constant <= 4 * (lowest(network) - constant)


def test_counter_example_to_the_printed_bound():
    unary = np.zeros((7, 7))
    unary[:6] = np.column_stack([np.full(6, 9), 1000 * (1 - np.eye(6))])
    network = Network([6, 1], unary, [10], links=[(i, 6) for i in range(6)], link_weights=[10] * 6)
    stuck = solve(network, initial=[0] * 7)
    best = lowest(network, [[0, i + 1] for i in range(6)] + [[*range(7), FREE]])
    constant = as_metric(prepare(network)).costs.min(axis=0).sum()
    assert (stuck.energy, best, stuck.converged) == (54, 10, True)
    assert stuck.energy - constant <= 4 * (best - constant)


def test_trws_bound_never_falls_nor_passes_the_optimum(layered_grid):
    for seed in range(150):
        network = random_network(seed)
        bounds = [step.lower_bound for step in solve(network, "trws").history[1:]]
        assert np.all(np.diff(bounds) >= -1e-9)
        assert bounds[-1] <= lowest(network) + 1e-9
    network = layered_grid(1)
    bounds = [step.lower_bound for step in solve(network, "trws").history[1:]]
    assert len(bounds) > 5
    assert np.all(np.diff(bounds) >= -1e-8)
    assert 0.98 * solve(network).energy < bounds[-1] <= solve(network).energy + 1e-8


@pytest.mark.parametrize("method", ["trws", "bp"])
def test_message_passing_is_exact_on_trees(method):
    for seed in range(25):
        network = random_tree(seed)
        solution = solve(network, method)
        assert solution.converged
        assert solution.energy == lowest(network)
        assert method == "bp" or solution.lower_bound == pytest.approx(solution.energy)


def test_certificate_brackets_the_optimum():
    for seed in range(40):
        network = random_network(seed)
        solution = solve(network, "icm", certify=True)
        assert solution.lower_bound - 1e-9 <= lowest(network) <= solution.energy
        assert solution.gap == pytest.approx(solution.energy - solution.lower_bound, abs=1e-9)


def test_higher_order_energy_is_exact_if_consistent_and_else_an_upper_bound():
    for seed in range(300):
        network = random_network(seed, sizes=(5, 3, 2), consistent=seed % 2 == 0)
        labels = random_labels(network, seed)[:5] % (2 + seed % 3 // 2)
        found, exact = higher_order_energy(network, labels), best_above(network, labels)[0]
        assert found.consistent or seed % 2
        assert found.energy == exact if found.consistent else found.energy >= exact


@pytest.mark.parametrize("method", METHODS)
def test_limits_are_kept_and_named(method, layered_grid):
    network = layered_grid(2)
    once = solve(network, method, max_iterations=1, initial=random_labels(network, 0))
    # For `exact`, iterations limit only its start.
    assert once.stopped == ("converged" if method == "exact" else "iteration-limit")
    assert once.iterations == 1
    assert solve(network, method, time_limit=1e-9).stopped == "time-limit"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [2.0**-1000, 2.0**70, 2.0**1000])
def test_scale_does_not_change_the_answer(method, factor):
    for seed in range(10):
        network = random_network(seed)
        expected = solve(network, method).energy * factor
        assert solve(scaled(network, factor), method).energy == expected


@pytest.mark.parametrize("maxflow", ["push-relabel", "bk"])
@pytest.mark.parametrize("method", ["range-expansion", "range-swap"])
def test_huge_costs_do_not_hide_small_ones(method, maxflow):
    for seed in range(60):
        small = random_network(seed, labels=2, sizes=(5, 2))
        unary, weights = small.unary.copy(), small.edge_weights.copy()
        unary[0, 1] = weights[-1] = 1e30
        links = small.links, small.link_weights
        network = Network((5, 2), unary, small.free_cost, small.edges, weights, *links)
        found = solve(network, method, maxflow=maxflow, initial=random_labels(network, seed))
        assert found.energy == found.history[-1].energy == lowest(network)


@pytest.mark.parametrize("method", METHODS)
def test_integers_beyond_float_precision(method):
    unary = np.array([[3, 0], [0, 1], [3, 0]]) + np.array([[2**62], [-(2**62)], [2**62]])
    network = Network([3], unary, edges=[[0, 1], [1, 2]], edge_weights=[1, 1])
    assert solve(network, method).labels.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "options",
    [{"method": "gibbs"}, {"maxflow": "x"}, {"time_limit": 0}, {"initial": [FREE] * 7}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(AhnsegError):
        solve(random_network(0), **options)


def test_a_report_says_whether_it_is_optimal_only_if_that_was_checked():
    stuck = {"method": "icm", "initial": [0, 0]}
    network = ahnseg.potts_grid(np.array([[[0, 1], [3, 0]]]), 5)
    solutions = [
        ahnseg.solve(network, **stuck),
        ahnseg.solve(network, **stuck, certify=True),
        ahnseg.solve(network, "exact"),
    ]
    assert [energy_report(network, each)["optimal"] for each in solutions] == [None, False, True]
