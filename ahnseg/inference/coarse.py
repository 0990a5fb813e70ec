"""A small problem whose answer is a good start: base nodes with the same parents move as one."""

import numpy as np

from ahnseg.compiled import kernel
from ahnseg.inference.adjacency import EDGE, TO_PARENT, Adjacency
from ahnseg.inference.problem import Problem


def coarsen(problem: Problem, arcs: Adjacency) -> tuple[Problem, np.ndarray] | None:
    """The merged problem and each node's node in it, or None if merging saves little."""
    base, nodes = problem.base_nodes, problem.node_count
    if not len(problem.links):
        return None
    signatures = _parent_signatures(arcs, base)
    starts_run = np.append(True, signatures[1:] != signatures[:-1])
    distinct, group_of_run = np.unique(signatures[starts_run], return_inverse=True)
    groups = len(distinct)
    if groups > base // 3:
        return None
    merged = np.append(group_of_run[np.cumsum(starts_run) - 1], np.arange(nodes - base) + groups)
    costs = np.zeros((len(problem.costs), groups + nodes - base))
    room = len(problem.edges) + len(problem.links)
    pairs, weights = np.empty((room, 2), np.int32), np.empty(room)
    count = _merge(arcs, problem.costs, merged, costs, pairs, weights)
    pairs, weights = pairs[:count], weights[:count]
    is_link = weights < 0
    terms = pairs[~is_link], weights[~is_link], pairs[is_link], -weights[is_link]
    for array in terms:
        array.flags.writeable = False  # the type that the kernels were compiled for
    return Problem(groups, costs, *terms), merged


@kernel
def _parent_signatures(arcs: Adjacency, base: int) -> np.ndarray:
    """A hash of each base node's parents. A collision could only make the start worse."""
    first, head, _, _, kind = arcs
    signatures = np.empty(base, np.int64)
    for node in range(base):
        signature = 0
        for arc in range(first[node], first[node + 1]):
            if kind[arc] == TO_PARENT:
                mixed = head[arc] * 0x2545F4914F6CDD1D
                signature += (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
        signatures[node] = signature if signature else node
    return signatures


@kernel
def _merge(
    arcs: Adjacency,
    costs: np.ndarray,
    merged: np.ndarray,
    merged_costs: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Add up costs and weights by merged node. Links are marked by a negated weight."""
    first, head, _, weight, kind = arcs
    size = merged_costs.shape[1]
    newest, earlier = np.empty(size, np.int32), np.empty(len(merged), np.int32)
    slot = np.empty(size, np.int32)
    for group in range(size):
        newest[group] = slot[group] = -1
    for node in range(len(merged)):
        earlier[node], newest[merged[node]] = newest[merged[node]], node
        for label in range(len(costs)):
            merged_costs[label, merged[node]] += costs[label, node]
    count = 0
    for group in range(size):
        start, node = count, newest[group]
        while node >= 0:
            for arc in range(first[node], first[node + 1]):
                if kind[arc] > TO_PARENT or merged[head[arc]] <= group:
                    continue
                other = merged[head[arc]]
                if slot[other] < start:
                    slot[other], weights[count] = count, 0.0
                    pairs[count, 0], pairs[count, 1] = group, other
                    count += 1
                weights[slot[other]] += weight[arc] if kind[arc] == EDGE else -weight[arc]
            node = earlier[node]
    return count
