"""Changes to a problem's costs that keep its optimum."""

from dataclasses import replace
from math import frexp

import numpy as np

from ahnseg.inference.problem import Problem
from ahnseg.network.network import FREE
from ahnseg.runtime.compiled import kernel

# No labelling that pays even half of this is as good as the one in hand.
_CEILING = 4.0


def normalised(problem: Problem, excess: float) -> tuple[Problem, int]:
    """Each node's least cost becomes 0, and `excess`, a known labelling's, just under 1.

    Larger terms are cut down, so that they cannot round the others away. Costs are divided by a
    power of two, which is exact, and the power is returned.
    """
    power = frexp(excess)[1]

    def scaled(values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            result = np.ldexp(values, -power)
        return np.minimum(result, _CEILING, out=result)

    costs = scaled(problem.costs - problem.costs.min(axis=0))
    costs[FREE, : problem.base_nodes] = np.inf
    edge, link = scaled(problem.edge_weights), scaled(problem.link_weights)
    edge.flags.writeable = link.flags.writeable = False  # as the kernels were compiled for
    return replace(problem, costs=costs, edge_weights=edge, link_weights=link, offset=0.0), power


def has_whole_costs(problem: Problem) -> bool:
    """If so, energies differ by multiples of one half."""
    arrays = problem.edge_weights, problem.link_weights, *problem.costs
    return all(np.array_equal(array, np.rint(array)) for array in arrays)


def weight_at_nodes(problem: Problem) -> np.ndarray:
    """The most that each node's pairs can change by, when it alone changes its label."""
    total = np.zeros(problem.node_count)
    _add_to_ends(problem.edges, problem.edge_weights, total)
    _add_to_ends(problem.links, problem.link_weights, total)
    return total


def forbidding(problem: Problem, forbidden: np.ndarray) -> Problem:
    """Raise the marked costs of a normalised problem until no optimum can pay them."""
    allowed = np.where(forbidden, np.inf, problem.costs).min(axis=0)
    hopeless = np.maximum(problem.costs, allowed + 2 * weight_at_nodes(problem) + 1)
    return replace(problem, costs=np.where(forbidden, hopeless, problem.costs))


@kernel
def _add_to_ends(pairs: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    """Add each pair's weight to both its nodes' entries in `total`."""
    for index in range(len(pairs)):
        total[pairs[index, 0]] += weights[index]
        total[pairs[index, 1]] += weights[index]
