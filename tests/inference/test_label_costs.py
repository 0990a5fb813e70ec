"""Every method and bound against brute force, with label costs, forbidden labels and 3-D grids."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from brute_force import (
    best_above,
    energies,
    every_option,
    labellings,
    lowest,
    move_space,
    random_label_costs,
    random_labels,
    random_network,
    with_forbidden_labels,
)
from scipy import ndimage

import ahnseg
from ahnseg import FREE, METHODS, AhnsegError, Network, solve
from ahnseg.inference.energy_report import energy_report
from ahnseg.inference.exact import branch_and_bound
from ahnseg.inference.exact.relaxation import MessageRelaxation
from ahnseg.inference.maxflow import ENGINES
from ahnseg.inference.moves import flat_expansion
from ahnseg.inference.moves.move_graph import Move, MoveMaker
from ahnseg.inference.problem import as_metric, build_adjacency, prepare
from ahnseg.network.label_costs import approximation_factor

EXPANSIONS = {"range-expansion": "range-swap", "alpha-expansion": "alpha-beta-swap"}
STEPS = np.abs(np.arange(4)[:, None] - np.arange(4))


def layered(seed, is_metric=True):
    labels, sizes = [(3, (4, 2, 1)), (4, (4, 1)), (4, (5,))][seed % 3]
    network = random_network(seed, labels, sizes, consistent=seed % 2 == 0)
    return replace(network, label_costs=random_label_costs(seed, labels, is_metric))


def cube(seed, is_metric=True):
    random = np.random.default_rng(seed)
    weights = [random.integers(3, size=(1, 2, 2)), 1, random.integers(3, size=(2, 2, 1))]
    return ahnseg.grid_network(
        random.integers(12 * (1 + seed % 3), size=(2, 2, 2, 3)),
        axis_weights=weights,
        label_costs=random_label_costs(seed, 3, is_metric),
        connectivity=1 + seed % 3,
    )


def loose(seed):
    """Each node is left two labels of four, so that the relaxation falls short."""
    random = np.random.default_rng(seed)
    liked = random.permuted(np.tile(np.arange(4) < 2, (9, 1)), axis=1)
    unary = np.where(liked, random.random(liked.shape) * (seed % 2) / 4, np.inf)
    costs = (1 - np.eye(4)) * 4 + random_label_costs(seed, 4, is_metric=True) // 4
    return Network([9], unary, (), random.integers(9, size=(27, 2)), [1] * 27, label_costs=costs)


FAMILIES = {
    "metric": layered,
    "semi-metric": lambda seed: layered(seed, is_metric=False),
    "forbidden Potts": lambda seed: with_forbidden_labels(random_network(seed), seed),
    "forbidden metric": lambda seed: with_forbidden_labels(layered(seed), seed),
    "metric cube": cube,
    "forbidden semi-metric cube": lambda seed: with_forbidden_labels(cube(seed, False), seed),
    "loose": loose,
}
METRIC_FAMILIES = [name for name in FAMILIES if "semi" not in name]


def near(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)


def bounds_of(solution):
    bounds = [step.lower_bound for step in (*solution.history, solution)]
    return [bound for bound in bounds if bound is not None]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_method_reports_truly_and_no_bound_passes_the_optimum(family):
    for seed in range(30):
        network = FAMILIES[family](seed)
        best, start = lowest(network), random_labels(network, seed) if seed % 2 else None
        for method in METHODS:
            if "semi" in family and method in EXPANSIONS:
                with pytest.raises(AhnsegError, match=f"metric.*by way of.*{EXPANSIONS[method]}"):
                    solve(network, method)
                continue
            found = solve(network, method, initial=start, max_iterations=30, certify=seed % 4 < 2)
            history = [step.energy for step in found.history]
            assert np.all(np.diff(history) <= 1e-9), (method, seed)
            assert history[-1] == near(found.energy), (method, seed)
            assert (
                found.energy == near(energies(network, found.labels)[0]) and found.energy < np.inf
            )
            assert all(bound <= best + 1e-9 for bound in bounds_of(found)), (method, seed)
            assert not found.optimal or found.energy == near(best), (method, seed)
            if seed % 4 < 2 or method == "exact":
                assert found.optimal == (found.energy == near(best)), (method, seed)
        assert found.optimal


@pytest.mark.parametrize("maxflow", ENGINES)
@pytest.mark.parametrize("family", FAMILIES)
def test_moves_end_where_none_of_their_kind_improves(family, maxflow):
    for seed in range(25):
        network = FAMILIES[family](seed)
        labels = [*range(network.label_count)]
        with_free = labels + [FREE] * (len(network.layer_sizes) > 1)
        moves = {
            "range-swap": [(True, *pair) for pair in itertools.combinations(labels, 2)],
            "alpha-beta-swap": [(False, *pair) for pair in itertools.combinations(with_free, 2)],
        }
        if family in METRIC_FAMILIES:
            moves["range-expansion"] = [(True, alpha) for alpha in labels]
            moves["alpha-expansion"] = [(False, alpha) for alpha in with_free]
        for method, own in moves.items():
            found = solve(network, method, maxflow=maxflow, initial=random_labels(network, seed))
            for move in own:
                best = lowest(network, move_space(network, found.labels, *move))
                assert found.energy == near(best), (method, move, seed)


@pytest.mark.parametrize("family", FAMILIES)
def test_icm_ends_where_no_node_improves_and_the_higher_order_energy_is_right(family):
    for seed in range(25):
        network = FAMILIES[family](seed)
        found = solve(network, "icm", initial=random_labels(network, seed))
        for node, options in enumerate(every_option(network)):
            space = [[label] for label in found.labels]
            space[node] = options
            assert found.energy == near(lowest(network, space))
        base = random_labels(network, seed)[: network.layer_sizes[0]]
        higher, best = ahnseg.higher_order_energy(network, base), best_above(network, base)[0]
        assert higher.energy == near(best) if higher.consistent else best <= higher.energy < np.inf


@pytest.mark.parametrize("method", EXPANSIONS)
def test_expansions_keep_within_the_factor(method):
    checked = 0
    for seed in range(90):
        network = layered(seed)
        if factor := approximation_factor(network.label_costs):
            floor = as_metric(prepare(network)).costs.min(axis=0).sum()
            found = solve(network, method, initial=random_labels(network, seed)).energy
            assert found - floor <= factor * (lowest(network) - floor)
            checked += 1
    assert checked > 60


@pytest.mark.parametrize(
    ("costs", "kind", "factor"),
    [
        (None, "Potts", 4),
        (7 * STEPS.clip(max=1), "Potts", 4),
        (STEPS.clip(max=2), "metric", 4),
        (STEPS / 10, "metric", 6),
        (STEPS**2, "semi-metric", None),
        (np.abs(np.subtract.outer([0, 0, 1, 1], [0, 0, 1, 1])), "metric", None),
    ],
)
def test_the_report_gives_the_papers_factor(costs, kind, factor):
    network = ahnseg.grid_network(np.eye(4), label_costs=costs)
    report = energy_report(network, solve(network, "icm"))
    assert (report["label_costs"], report["approximation_factor"]) == (kind, pytest.approx(factor))
    assert (prepare(network).label_costs is None) == (kind == "Potts")


@pytest.mark.parametrize("method", ["trws", "bp"])
def test_message_passing_is_exact_on_chains_under_a_parent(method):
    for seed in range(40):
        unary = np.random.default_rng(seed).integers(20, size=(5, 4))
        costs = random_label_costs(seed, 4, is_metric=seed % 2) if seed % 3 else STEPS.clip(max=2)
        chain = ahnseg.grid_network(unary, axis_weights=2, label_costs=costs)
        network = ahnseg.robust_pn(chain, [[2]], gamma_max=5, k=7, gamma=[0, 9, 3, 6])
        assert solve(network, method).energy == lowest(network)


@pytest.mark.parametrize("family", ["metric", "semi-metric", "loose", "metric cube"])
def test_no_labelling_costs_less_than_the_bound_and_its_reduced_costs(family):
    for seed in range(40):
        network = FAMILIES[family](seed)
        relaxation = MessageRelaxation(prepare(network))
        bound, rows = relaxation.advance(1 + seed % 5)[0], labellings(every_option(network))
        added = relaxation.reduced_costs()[rows, np.arange(network.node_count)].max(axis=1)
        assert np.all(energies(network, rows) >= bound + added - 1e-9)
        assert added.max() > 0


def test_a_proof_that_branches_is_true_wherever_it_is_cut_short(cut_short, monkeypatch):
    forks, cases = [], branch_and_bound._cases
    monkeypatch.setattr(branch_and_bound, "_cases", lambda fork: forks.append(1) or cases(fork))
    for seed in range(25):
        network = loose(seed)
        best, start = lowest(network), random_labels(network, seed)
        for found in cut_short(network, start):
            assert max(bounds_of(found)) <= best + 1e-9 and found.energy < np.inf
            if found.optimal:
                assert found.energy == near(best)
    assert forks


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e12, 1e200])
def test_bounds_hold_however_the_scale_is_shared_out(scale):
    for seed in range(20):
        plain = layered(seed, is_metric=seed % 2)
        is_base = plain.edges[:, 0] < plain.layer_sizes[0]
        shifted = plain.edge_weights / np.where(is_base, scale, 1)
        lopsided = plain.label_costs * 1.0
        lopsided[0, 1] = lopsided[1, 0] = scale
        for network in (
            replace(plain, label_costs=plain.label_costs * scale, edge_weights=shifted),
            replace(plain, label_costs=lopsided),
        ):
            best, exact = lowest(network), solve(network, "exact")
            assert exact.optimal and exact.energy == pytest.approx(best, abs=1e-7), seed
            assert max(bounds_of(exact) + bounds_of(solve(network, "trws"))) <= best + 1e-7


def smooth_grid(seed, shape):
    random = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(random.normal(size=(*shape, 4)), (*[1.5] * len(shape), 0))
    unary = 10 * noise / noise.std() + random.random(noise.shape)
    costs = [None, STEPS.clip(max=2), random_label_costs(seed, 4, is_metric=True)][seed % 3]
    connectivity = 1 + seed % 2
    return ahnseg.grid_network(unary, axis_weights=3, label_costs=costs, connectivity=connectivity)


@pytest.mark.parametrize("seed", range(18))
def test_cuts_that_load_only_what_changed_match_fresh_ones(seed, monkeypatch):
    network = smooth_grid(seed, (9, 10, 11) if seed % 4 == 0 else (37, 70))
    if seed % 5 == 0:
        network = with_forbidden_labels(network, seed)
    if seed % 7 == 0:  # too little room to keep every flow
        monkeypatch.setattr(flat_expansion, "flow_room", lambda arcs, _: arcs // 4)
    problem, labels = prepare(network), random_labels(network, seed)
    make = flat_expansion.FlatExpander(problem, build_adjacency(problem), labels)
    for alpha in [*range(4)] * 4:
        expected = MoveMaker(problem, labels.copy(), ENGINES["bk"])(Move(alpha, ranged=True))
        assert make(Move(alpha, ranged=True)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_grid_starts_from_patches_and_never_keeps_a_forbidden_label(seed):
    network = smooth_grid(seed, (120, 130))
    found = solve(network)
    assert found.history[1].move == "coarse start"
    assert solve(network, maxflow="bk", initial=found.labels).energy == near(found.energy)
    unary = network.unary.copy()
    unary[::7, 0] = np.inf
    for method in METHODS:
        hurried = solve(replace(network, unary=unary), method, max_iterations=1, time_limit=0.01)
        assert hurried.labels[::7].all()


def test_the_commands_solve_and_compare_a_semi_metric(run):
    network = layered(1, is_metric=False)
    ahnseg.save_network(network, "n.npz")
    refused = run("solve", "n.npz", status=1).stderr
    assert "n.npz" in refused and "--method range-swap" in refused
    assert "are a semi-metric; no factor" in run("solve", "n.npz", "--method", "exact").stdout
    rows = {
        row["method"]: row
        for row in map(json.loads, run("compare", "n.npz", "--json").stdout.splitlines())
    }
    assert rows.keys() == set(METHODS) - set(EXPANSIONS)
    assert rows["exact"]["times_optimal"] == 1
