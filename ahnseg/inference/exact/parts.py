"""A problem's connected parts, each with the best labelling and bound known for it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ahnseg.inference.problem import Problem
from ahnseg.network.network import FREE


@dataclass
class Part:
    """`nodes` are its nodes' numbers in the whole. Each node's least cost is 0."""

    nodes: np.ndarray
    problem: Problem
    labels: np.ndarray
    energy: float
    bound: float = 0.0

    def offer(self, labels: np.ndarray) -> bool:
        """Keep `labels` if they are the best yet."""
        if better := (energy := self.problem.measure(labels)) < self.energy:
            self.labels, self.energy = labels.copy(), energy
        return better


def connected_parts(problem: Problem, labels: np.ndarray) -> list[Part]:
    """The smallest first."""
    if not (size := problem.node_count):
        return []
    ends = np.concatenate([problem.edges, problem.links]).T
    graph = coo_array((np.ones(ends.shape[1], np.bool_), tuple(ends)), (size, size))
    count, part_of = connected_components(graph, directed=False)

    def grouped(owners: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum(np.bincount(owners, minlength=count))
        return np.split(np.argsort(owners, kind="stable"), ends[:-1])

    groups = map(grouped, (part_of, part_of[problem.edges[:, 0]], part_of[problem.links[:, 0]]))
    position, parts = np.empty(size, np.int32), []
    for nodes, edges, links in zip(*groups, strict=True):
        position[nodes] = np.arange(len(nodes))
        costs = problem.costs.take(nodes, 1)
        costs -= costs.min(axis=0)
        pairs = (
            *(position[problem.edges.take(edges, 0)], problem.edge_weights[edges]),
            *(position[problem.links.take(links, 0)], problem.link_weights[links]),
        )
        for array in pairs:
            array.flags.writeable = False  # as the kernels were compiled for
        own = Problem(int(np.isinf(costs[FREE]).sum()), costs, *pairs, problem.label_costs)
        parts.append(Part(nodes, own, labels[nodes], own.measure(labels[nodes])))
    return sorted(parts, key=lambda part: len(part.nodes))
