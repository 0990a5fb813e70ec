import itertools
import json
import logging

import numpy as np
import pytest
from brute_force import energies, every_option, lowest, random_labels, random_network
from scipy import ndimage, sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ahnseg import METHODS, Network, potts_grid, save_network, solve
from ahnseg.inference.exact import branch_and_bound
from ahnseg.inference.exact.persistency import fix_nodes, normalise
from ahnseg.inference.exact.relaxation import Relaxation, core_problem, slack_nodes
from ahnseg.inference.problem import prepare


def with_costs(network, change):
    unary, free, edges, links = map(
        change, (network.unary, network.free_cost, network.edge_weights, network.link_weights)
    )
    return Network(network.layer_sizes, unary, free, network.edges, edges, network.links, links)


def tied(seed):
    return with_costs(random_network(seed, 3 + seed % 2, (4, 2, 1)), lambda values: values // 4)


def frustrated(seed, base=6, labels=3, degree=3):
    """Each node shuns all but two labels, which leaves the relaxation loose."""
    random = np.random.default_rng(seed)
    upper = max(base // 6, 1)
    liked = random.permuted(np.tile(np.arange(labels) < 2, (base + upper, 1)), axis=1)
    unary = np.where(liked, 0, 9) + random.random(liked.shape) * (seed % 2) / 4
    edges = random.integers(base, size=(degree * base, 2))
    links = np.column_stack(
        [random.integers(base, size=3 * upper), base + np.arange(3 * upper) // 3]
    )
    return Network(
        [base, upper], unary, [1] * upper, edges, [1] * len(edges), links, [1] * len(links)
    )


def with_huge_terms(seed):
    small = frustrated(seed)
    unary, weights = small.unary.copy(), small.edge_weights.copy()
    unary[0, 1] = weights[-1] = 1e30
    pairs = small.edges, weights, small.links, small.link_weights
    return Network(small.layer_sizes, unary, small.free_cost, *pairs)


FAMILIES = {
    "ties": tied,
    "deep": lambda seed: random_network(seed, 3, (3, 2, 2, 1)),
    "loose": frustrated,
    "huge": lambda seed: with_costs(frustrated(seed), lambda values: values * 3e250),
    "tiny": lambda seed: with_costs(frustrated(seed), lambda values: values * 3e-250),
    "mixed": with_huge_terms,
}
families = pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)


def near(value):
    return pytest.approx(value, rel=1e-9, abs=0)


@families
def test_fixed_nodes_together_extend_to_an_optimum(make):
    count = 0
    for seed in range(120):
        network = make(seed)
        start = solve(network).labels if seed % 2 else random_labels(network, seed)
        problem, labels, options = prepare(network), start.copy(), every_option(network)
        problem = normalise(problem, problem.excess(solve(network).labels) or 1)[0]
        doubtful, _ = fix_nodes(problem, labels, lambda: False)
        for node in np.setdiff1d(range(len(labels)), doubtful):
            options[node], count = [labels[node]], count + 1
        assert lowest(network, options) == near(lowest(network))
        assert problem.measure(labels) <= problem.measure(start) * (1 + 1e-12)
    assert count > 20


@families
def test_it_finds_and_proves_the_optimum(make):
    for seed in range(120):
        network = make(seed)
        solution = solve(network, "exact", initial=random_labels(network, seed))
        assert solution.optimal and solution.converged
        assert solution.energy == near(lowest(network))
        assert solution.lower_bound == pytest.approx(solution.energy, rel=1e-8, abs=0)


@families
def test_the_bound_holds_wherever_a_run_is_cut_short(make, cut_short):
    unproved = 0
    for seed in range(12):
        network = make(seed)
        best, start = lowest(network), random_labels(network, seed)
        for solution in cut_short(network, start):
            bounds = [step.lower_bound for step in solution.history if step.lower_bound is not None]
            assert max(bounds) <= best + 1e-9 * abs(best)
            assert solution.energy == near(energies(network, solution.labels)[0])
            if solution.optimal:
                assert solution.energy == near(best)
            else:
                unproved += solution.stopped == "time-limit"
    assert unproved > 50


def integer_programme(network):
    """The optimum by HiGHS. A variable for each node and label, and one for each pair and label."""
    nodes, count = network.unary.shape
    base, pairs = (
        network.layer_sizes[0],
        [network.edges, network.edges[:, ::-1], network.links[:, ::-1]],
    )
    ends, free = np.concatenate(pairs), np.append(np.zeros(base), network.free_cost)
    weights = np.concatenate([network.edge_weights / 2] * 2 + [network.link_weights])
    pick = sparse.eye(nodes, format="csr")
    leads = sparse.kron(pick[ends[:, 0]] - pick[ends[:, 1]], sparse.eye(count))
    totals = sparse.kron(pick, np.ones((1, count)))
    rows = sparse.bmat([[leads, -sparse.eye(leads.shape[0])], [totals, None]])
    least = np.append(np.full(leads.shape[0], -np.inf), np.arange(nodes) < base)
    most = np.append(np.zeros(leads.shape[0]), np.ones(nodes))
    costs = np.append(network.unary - free[:, None], weights.repeat(count))
    found = milp(
        costs,
        constraints=LinearConstraint(rows, least, most),
        integrality=np.arange(len(costs)) < nodes * count,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    return found.fun + free.sum()


def test_mid_size_networks_match_an_integer_programme(layered_grid, monkeypatch):
    forks, cases = [], branch_and_bound._cases
    monkeypatch.setattr(branch_and_bound, "_cases", lambda fork: forks.append(1) or cases(fork))
    networks = [frustrated(seed, 40, 4, 2) for seed in range(10)] + [layered_grid(3)]
    improved = 0
    for network in networks:
        solution = solve(network, "exact")
        assert solution.optimal
        assert solution.energy == pytest.approx(integer_programme(network), abs=1e-5)
        improved += solution.energy < solve(network).energy - 1e-6
    assert forks and improved


def without_links(seed, base=6, labels=3, degree=2):
    """Its upper nodes are joined to each other, so that edges meet the free label too."""
    linked = frustrated(seed, base, labels, degree)
    upper = np.random.default_rng(seed).integers(base, base + 2, size=(2, 2))
    unary = np.vstack([linked.unary[:base], linked.unary[:2]])
    edges = np.vstack([linked.edges, upper])
    return Network([base, 2], unary, [0.25, 1], edges, [1] * len(edges), linked.links[:0], [])


def test_any_core_gives_a_bound_and_one_with_all_the_slack_gives_the_gap():
    raised = 0
    for seed in range(150):
        network, random = without_links(seed), np.random.default_rng(seed)
        problem, labels = prepare(network), random_labels(network, seed)
        relaxation = Relaxation(problem, solve(network).labels)
        plain_bound = relaxation.advance(1 + seed % 20)[0]
        duals, in_core = relaxation.duals(), random.random(len(labels)) < 0.7
        core, outside = core_problem(problem, duals, in_core)
        options = itertools.compress(every_option(network), in_core)
        bound = outside + min(core.measure(np.array(x)) for x in itertools.product(*options))
        assert plain_bound - 1e-9 <= bound <= lowest(network) + 1e-9
        raised += bound > plain_bound + 1e-6
        for each in (labels, relaxation.rounded()):
            slack = slack_nodes(problem, duals, each, 1e-9)
            core, outside = core_problem(problem, duals, slack)
            assert outside + core.measure(each[slack]) == pytest.approx(problem.measure(each))
    assert raised > 50


def colour_grid(seed):
    """Blurred noise under strong smoothing, which cuts alone do not settle."""
    noise = np.random.default_rng(seed).normal(size=(14, 14, 5))
    costs = 100 * ndimage.gaussian_filter(noise, (1, 1, 0))
    return potts_grid(np.rint(costs) if seed % 2 else costs, 12, connectivity=8)


@pytest.mark.parametrize("largest_core", [0.05, 0.95])
def test_cores_prove_grids_or_hand_them_back(largest_core, monkeypatch):
    networks = [*map(colour_grid, range(8)), *(without_links(seed, 40, 4) for seed in range(6))]
    optima = [solve(network, "exact").energy for network in networks]  # too small for a core
    tried, marking = [], branch_and_bound.slack_nodes
    monkeypatch.setattr(
        branch_and_bound, "slack_nodes", lambda *given: tried.append(1) or marking(*given)
    )
    limits = {"_LARGE_PART": 10, "_FEW_IN_DOUBT": 0.8, "_FIRST_RINGS": 1}
    for name, value in (limits | {"_LARGEST_CORE": largest_core}).items():
        monkeypatch.setattr(branch_and_bound, name, value)
    for network, optimum in zip(networks, optima, strict=True):
        solution = solve(network, "exact", initial=random_labels(network, 0))
        assert solution.optimal and solution.energy == near(optimum)
        bounds = [step.lower_bound for step in solution.history if step.lower_bound is not None]
        assert max(bounds) <= optimum + 1e-6
    assert len(tried) > 5


def test_out_of_memory_it_returns_an_honest_gap(monkeypatch):
    network = frustrated(1, 40, 4, 2)
    best = solve(network, "exact").energy
    monkeypatch.setattr(branch_and_bound, "PROOF_BYTES", 100)
    solution = solve(network, "exact")
    assert (solution.stopped, solution.optimal) == ("memory-limit", False)
    assert solution.lower_bound < best <= solution.energy


def test_a_hard_network_ends_at_the_default_budget_and_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr(branch_and_bound, "PROOF_SECONDS", 1.0)
    monkeypatch.setattr(branch_and_bound, "_SECONDS_BETWEEN_REPORTS", 0)
    with caplog.at_level(logging.INFO, "ahnseg"):
        solution = solve(frustrated(1, 3000, 3, 2), "exact")
    assert (solution.stopped, solution.optimal) == ("time-limit", False)
    assert "Proving the optimum" in caplog.text


@pytest.mark.parametrize("name", METHODS)
def test_certifying_leaves_the_labels_and_tells_whether_they_are_optimal(name):
    for seed in range(30):
        network = frustrated(seed)
        plain, certified = (solve(network, name, certify=each) for each in (False, True))
        assert np.array_equal(plain.labels, certified.labels)
        assert certified.lower_bound == near(lowest(network))
        assert certified.optimal == (certified.energy == near(lowest(network)))
        assert certified.optimal or not plain.optimal


def test_the_terminal_and_the_comparison_speak_of_the_proof(run):
    stuck = next(n for n in map(frustrated, range(99)) if solve(n, "icm").energy > lowest(n) + 0.5)
    save_network(stuck, "n.npz")
    assert "proved optimal; cuts fixed" in run("solve", "n.npz", "--method", "exact").stdout
    assert "%); cuts fixed" in run("solve", "n.npz", "--method", "icm", "--certify").stdout
    printed = run("compare", "n.npz", "--methods", "icm,exact", "--json").stdout
    icm, exact = map(json.loads, printed.splitlines())
    assert (icm["times_optimal"], exact["times_optimal"], icm["proved"]) == (0, 1, 1)
    assert icm["mean_gap"] == near(solve(stuck, "icm").energy - lowest(stuck))
