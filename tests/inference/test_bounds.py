"""No bound may lie above the optimum, however large and mixed the costs are."""

import numpy as np
import pytest
from brute_force import lowest, random_network

from ahnseg import Network, solve
from ahnseg.analysis.text_reports import describe_proof
from ahnseg.inference.energy_report import energy_report


def with_scales(seed):
    """Links that are hard constraints, or a huge cost that all of a node's labels share."""
    plain, random = random_network(seed), np.random.default_rng(seed)
    unary, link_weights = np.abs(plain.unary), plain.link_weights.copy()
    if seed % 2:
        unary *= 0.1
        link_weights[random.random(len(link_weights)) < 0.6] = 10.0 ** random.integers(9, 17)
    else:
        unary[:2] += random.choice([-1, 1]) * 2e12 + random.integers(1, 4, (2, 1)) / 4
    pairs = plain.edges, plain.edge_weights, plain.links, link_weights
    return Network(plain.layer_sizes, unary, plain.free_cost, *pairs)


@pytest.mark.parametrize(
    ("method", "certify"), [("trws", False), ("trws", True), ("icm", True), ("exact", False)]
)
def test_bounds_hold_at_huge_and_mixed_scales(method, certify):
    for seed in range(60):
        network = with_scales(seed)
        optimum, solution = lowest(network), solve(network, method, certify=certify)
        slack = 1e-9 * optimum if seed % 2 else 0.01
        bounds = [step.lower_bound for step in solution.history if step.lower_bound is not None]
        assert max([solution.lower_bound, *bounds]) <= optimum + slack, seed
        assert not solution.optimal or solution.energy <= optimum + slack, seed
        assert seed % 2 or abs(solution.history[-1].energy - solution.energy) <= slack, seed


def test_the_report_has_the_proofs_time_and_its_limit(layered_grid):
    network = layered_grid(0)
    report = energy_report(network, solve(network, "icm", certify=True, time_limit=1e-6))
    assert report["seconds"] > report["proof_seconds"] > 0
    assert describe_proof(report).endswith("the proof stopped at the time-limit")
