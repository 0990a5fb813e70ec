"""Changes to a problem's costs that keep its optimum."""

from dataclasses import replace
from math import frexp

import numpy as np

from ahnseg.inference.problem import Problem, weight_at_nodes
from ahnseg.network.network import FREE, distances_of

# No labelling that pays even half of this is as good as the one in hand.
_CEILING = 4.0


def normalised(problem: Problem, excess: float) -> tuple[Problem, int]:
    """Each node's least cost becomes 0, and `excess`, a known labelling's, just under 1.

    Larger terms are cut down, so that they cannot round the others away. Costs are divided by a
    power of two, which is exact, and the power is returned.
    """
    power = frexp(excess)[1]

    def scaled(values: np.ndarray, ceiling: float = _CEILING) -> np.ndarray:
        with np.errstate(over="ignore"):
            result = np.ldexp(values, -power)
        return np.minimum(result, ceiling, out=result)

    costs = scaled(problem.costs - problem.costs.min(axis=0))
    costs[FREE, : problem.base_nodes] = np.inf
    edge = scaled(problem.edge_weights, _CEILING / _least_label_cost(problem))
    link = scaled(problem.link_weights)
    edge.flags.writeable = link.flags.writeable = False  # as the kernels were compiled for
    return replace(problem, costs=costs, edge_weights=edge, link_weights=link, offset=0.0), power


def _least_label_cost(problem: Problem) -> float:
    """Of those above 0, and at most the 1 that holds above the base layer."""
    costs = problem.label_costs
    return 1.0 if costs is None else float(costs.min(where=costs > 0, initial=1))


def has_whole_costs(problem: Problem) -> bool:
    """If so, energies differ by multiples of one half."""
    label_costs = distances_of(problem).matrix
    arrays = label_costs, problem.edge_weights, problem.link_weights, *problem.costs
    return all(np.array_equal(array, np.rint(array)) for array in arrays)


def forbidding(problem: Problem, forbidden: np.ndarray) -> Problem:
    """Raise the marked costs of a normalised problem until no optimum can pay them."""
    allowed = np.where(forbidden, np.inf, problem.costs).min(axis=0)
    hopeless = np.maximum(problem.costs, allowed + 2 * weight_at_nodes(problem) + 1)
    return replace(problem, costs=np.where(forbidden, hopeless, problem.costs))
