"""A network laid out for the kernels."""

from dataclasses import dataclass

import numpy as np

from ahnseg.network.energy import pair_costs
from ahnseg.network.network import FREE, Network


@dataclass(frozen=True)
class Problem:
    """`costs[label, node]` ends with a row for FREE, so that -1 indexes it.

    Base nodes pay infinity there. `offset` was taken out of the costs and is part of any energy.
    """

    base_nodes: int
    costs: np.ndarray
    edges: np.ndarray
    edge_weights: np.ndarray
    links: np.ndarray
    link_weights: np.ndarray
    offset: float = 0.0

    @property
    def label_count(self) -> int:
        return len(self.costs) - 1

    @property
    def node_count(self) -> int:
        return int(self.costs.shape[1])

    def measure(self, labels: np.ndarray) -> float:
        """The energy of `labels`, without the offset."""
        own = self.costs[labels, np.arange(len(labels))].sum()
        return float(own + sum(costs.sum() for costs in pair_costs(self, labels)))

    def excess(self, labels: np.ndarray) -> float:
        """The energy above every node's least cost. Costs that all labels share cannot blur it."""
        own = (self.costs[labels, np.arange(len(labels))] - self.costs.min(axis=0)).sum()
        return float(own + sum(costs.sum() for costs in pair_costs(self, labels)))


def prepare(network: Network) -> Problem:
    base, costs = network.layer_sizes[0], costs_by_label(network, np.arange(network.node_count))
    # A large cost that all of a node's labels share would round their differences away.
    lowest = costs.min(axis=0)
    huge = np.flatnonzero(np.abs(lowest) > 2.0**40)
    offset = _subtract_exactly(network, costs, huge, lowest[huge]) if huge.size else 0
    pairs = network.edges, network.edge_weights, network.links, network.link_weights
    return Problem(base, costs, *pairs, offset=float(offset))


def costs_by_label(network: Network, nodes: np.ndarray) -> np.ndarray:
    """A Problem's `costs` for these nodes, which are in ascending order."""
    base = np.searchsorted(nodes, network.layer_sizes[0])
    costs = np.empty((network.label_count + 1, len(nodes)))
    for start in range(0, len(nodes), 4096):  # in blocks that stay in the cache
        costs[:FREE, start : start + 4096] = network.unary.take(nodes[start : start + 4096], 0).T
    costs[FREE, :base] = np.inf
    costs[FREE, base:] = network.free_cost[nodes[base:] - network.layer_sizes[0]]
    return costs


def as_metric(problem: Problem) -> Problem:
    """The same energy in the form of Lemma 1: links become edges, and shift the cost of FREE."""
    links, link_weights, base = problem.links, problem.link_weights, problem.base_nodes
    as_child = np.bincount(links[:, 0], link_weights, problem.node_count)
    as_parent = np.bincount(links[:, 1], link_weights, problem.node_count)
    costs = problem.costs.copy()
    costs[FREE, base:] += (as_child - as_parent)[base:] / 2
    edges = np.concatenate([problem.edges, links])
    weights = np.concatenate([problem.edge_weights, link_weights])
    # Read-only like a Network's own arrays, so that the same compiled kernels serve both.
    edges.flags.writeable = weights.flags.writeable = False
    return Problem(base, costs, edges, weights, links[:0], link_weights[:0], problem.offset)


def lowest_unary_labels(problem: Problem) -> np.ndarray:
    """Each base node at its cheapest label, and every other node free."""
    labels = np.full(problem.node_count, FREE, np.int32)
    base = problem.costs[:FREE, : problem.base_nodes]
    lowest = base.min(axis=0)
    for label in reversed(range(problem.label_count)):
        np.copyto(labels[: problem.base_nodes], label, where=base[label] == lowest)
    return labels


def _subtract_exactly(
    network: Network, costs: np.ndarray, nodes: np.ndarray, amounts: np.ndarray
) -> int:
    """Returns what was subtracted in all. Python integers carry the digits that floats cannot."""
    whole = np.array([int(amount) for amount in amounts], dtype=object)
    costs[:FREE, nodes] = network.unary[nodes].T.astype(object) - whole
    upper = nodes >= network.layer_sizes[0]
    free_cost = network.free_cost[nodes[upper] - network.layer_sizes[0]]
    costs[FREE, nodes[upper]] = free_cost.astype(object) - whole[upper]
    return int(whole.sum())
