"""The core of a large grid: the few nodes at which a relaxation falls short of a labelling.

Every edge that is not within the core is replaced by its duals, which never cost more than it does.
The other nodes then stand alone, so the core's optimum plus their least prices is a lower bound.
That bound meets the labelling's energy once the core's optimum agrees with its surroundings.

This is for problems with no links. A region would draw all of its children into the core.
"""

from typing import NamedTuple

import numpy as np

from ahnseg.inference.problem import Problem
from ahnseg.network.network import FREE


class Duals(NamedTuple):
    """The state of a relaxation, from which its bound follows.

    An edge adds its row of `values` to the costs of its first end, and takes it from those of its
    second. `prices` are the nodes' costs after that, shaped like a Problem's. `columns` gives
    each label's column of `values`, and last that of FREE, which holds zeros.
    """

    values: np.ndarray
    columns: np.ndarray
    prices: np.ndarray

    @property
    def size_in_bytes(self) -> int:
        return self.values.nbytes + self.prices.nbytes


def slack_nodes(problem: Problem, duals: Duals, labels: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark where `labels` pay more than the bound counts. The rest add up to under `tolerance`."""
    negligible = tolerance / (problem.node_count + len(problem.edges))
    own_price = duals.prices[labels, np.arange(len(labels))]
    marked = own_price - duals.prices.min(axis=0) > negligible
    first, second = labels[problem.edges.T]
    distance = np.where((first == FREE) | (second == FREE), 0.5, 1.0) * (first != second)
    rows = np.arange(len(problem.edges))
    counted = duals.values[rows, duals.columns[first]] - duals.values[rows, duals.columns[second]]
    marked[problem.edges[problem.edge_weights * distance - counted > negligible]] = True
    return np.asarray(marked)


def with_neighbours(problem: Problem, marked: np.ndarray, rings: int) -> np.ndarray:
    """Also mark the nodes that are at most `rings` edges away."""
    marked, edges = marked.copy(), problem.edges
    for _ in range(rings):
        marked[edges[marked[edges[:, 0]] | marked[edges[:, 1]]]] = True
    return marked


def core_problem(problem: Problem, duals: Duals, in_core: np.ndarray) -> tuple[Problem, float]:
    """The problem over the marked nodes, and what the other nodes add to its bound."""
    nodes, position = np.flatnonzero(in_core), np.cumsum(in_core, dtype=np.int32) - 1
    inside = in_core[problem.edges]
    added = np.zeros((len(nodes), duals.values.shape[1]))
    for end, sign in ((0, 1), (1, -1)):
        crossing = inside[:, end] & ~inside[:, 1 - end]
        np.add.at(added, position[problem.edges[crossing, end]], sign * duals.values[crossing])
    costs = problem.costs.take(nodes, 1) + added.T[duals.columns]
    within = inside.all(axis=1)
    edges, weights = position[problem.edges[within]], problem.edge_weights[within]
    edges.flags.writeable = weights.flags.writeable = False  # as the kernels were compiled for
    base_nodes = int(np.isinf(costs[FREE]).sum())
    core = Problem(base_nodes, costs, edges, weights, problem.links, problem.link_weights)
    return core, float(duals.prices.min(axis=0)[~in_core].sum())
