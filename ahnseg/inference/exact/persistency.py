"""Prove the labels of most nodes, with one cut a label (Kovtun 2003, carried to a hierarchy).

docs/inference.md has the argument. Each step maps any labelling to one that is no worse, so the
steps can follow one another, and together their conclusions hold in some optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from math import frexp

import numpy as np

from ahnseg.inference.moves.expansion_graph import RangeExpander
from ahnseg.inference.problem import Problem, build_adjacency, fold, weight_at_nodes
from ahnseg.network.network import FREE, distances_of
from ahnseg.runtime.compiled import kernel

# No labelling that pays even half of this is as good as the one in hand.
_CEILING = 4.0
_OTHER, _ALPHA, _ANY = 0, 1, -2
_WORTH_REPEATING = 0.85


def normalise(problem: Problem, excess: float) -> tuple[Problem, int]:
    """Rescale costs so that each node's least is 0, and a known labelling's `excess` is under 1.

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
    """Return the least label cost above 0, and at most the 1 that holds above the base layer."""
    costs = problem.label_costs
    return 1.0 if costs is None else float(costs.min(where=costs > 0, initial=1))


def has_whole_costs(problem: Problem) -> bool:
    """Tell whether all costs are whole, so that energies differ by multiples of one half."""
    label_costs = distances_of(problem).matrix
    arrays = label_costs, problem.edge_weights, problem.link_weights, *problem.costs
    return all(np.array_equal(array, np.rint(array)) for array in arrays)


def forbidding(problem: Problem, forbidden: np.ndarray) -> Problem:
    """Raise the marked costs of a normalised problem until no optimum can pay them."""
    allowed = np.where(forbidden, np.inf, problem.costs).min(axis=0)
    hopeless = np.maximum(problem.costs, allowed + 2 * weight_at_nodes(problem) + 1)
    return replace(problem, costs=np.where(forbidden, hopeless, problem.costs))


def fix_nodes(
    problem: Problem, labels: np.ndarray, out_of_time: Callable[[], bool]
) -> tuple[np.ndarray, Problem]:
    """Return the nodes whose labels cannot be proved, and their problem.

    The rest get their proved `labels`, in place.
    """
    nodes = np.arange(problem.node_count)
    # Merging all other labels into one is sound only if they are all equally far apart.
    steps = (_by_cuts, _by_own_costs) if problem.label_costs is None else (_by_own_costs,)
    while (before := len(nodes)) and not out_of_time():
        for step in steps:
            own = labels[nodes]
            doubtful, problem = step(problem, own, out_of_time)
            labels[nodes] = own
            if not len(nodes := nodes[doubtful]):
                break
        if len(nodes) > _WORTH_REPEATING * before:
            break
    return nodes, problem


def _by_cuts(
    problem: Problem, labels: np.ndarray, out_of_time: Callable[[], bool]
) -> tuple[np.ndarray, Problem]:
    """Fix nodes by one cut for each label α.

    A node that takes α against all other labels together has α. One that is free has α or F.
    """
    # Rows for "other", α and FREE. From all "other", one range expansion reaches every labelling.
    two = replace(problem, costs=problem.costs[[0, 0, FREE]])
    everywhere = np.full(problem.node_count, _OTHER, np.int32)
    expander = RangeExpander(two, build_adjacency(problem, leave_bits=True), everywhere)
    fixed, or_free = np.zeros(len(labels), np.bool_), np.full(len(labels), _ANY)
    cheapest, lowest, second = _two_cheapest(problem.costs[:FREE])
    for alpha in labels_in_use(labels, problem) if problem.label_count > 1 else ():
        if out_of_time():
            break
        two.costs[_OTHER] = np.where(cheapest == alpha, second, lowest)
        two.costs[_ALPHA] = problem.costs[alpha]
        found = expander.smallest_best_move(_ALPHA)
        taken, free = found == _ALPHA, np.flatnonzero(found == FREE)
        labels[taken], fixed[taken] = alpha, True
        fixed[free] |= or_free[free] != _ANY
        labels[free[fixed[free] | (labels[free] != alpha)]] = FREE
        or_free[free] = alpha
    doubtful, rest = _without(problem, fixed, labels)
    only = or_free[doubtful]
    forbidden = (only != _ANY) & (np.arange(len(rest.costs))[:, None] != only)
    forbidden[FREE] = False
    return doubtful, forbidding(rest, forbidden)


def _by_own_costs(
    problem: Problem, labels: np.ndarray, _: Callable[[], bool]
) -> tuple[np.ndarray, Problem]:
    """Fix each node whose cheapest label leads by as much as all its pairs weigh."""
    cheapest, lowest, second = _two_cheapest(problem.costs)
    fixed = second - lowest >= weight_at_nodes(problem)
    labels[fixed] = np.where(cheapest == problem.label_count, FREE, cheapest)[fixed]
    return _without(problem, fixed, labels)


def labels_in_use(labels: np.ndarray, problem: Problem) -> list[int]:
    counts = np.bincount(labels + 1, minlength=problem.label_count + 1)
    return list(np.flatnonzero(counts[1:]).tolist())


def _without(problem: Problem, fixed: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, Problem]:
    doubtful = np.flatnonzero(~fixed)
    return doubtful, fold(problem, doubtful, problem.costs.take(doubtful, 1), labels)


@kernel
def _two_cheapest(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's cheapest row of (rows, nodes) costs, its cost, and the next lowest."""
    nodes = costs.shape[1]
    cheapest, lowest, second = np.zeros(nodes, np.int32), costs[0].copy(), np.full(nodes, np.inf)
    for row in range(1, len(costs)):
        for node in range(nodes):
            cost = costs[row, node]
            cheapest[node] = row if cost < lowest[node] else cheapest[node]
            second[node] = min(second[node], max(lowest[node], cost))
            lowest[node] = min(lowest[node], cost)
    return cheapest, lowest, second
