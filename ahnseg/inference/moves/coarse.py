"""A small problem whose answer is a good start: base nodes with the same parents move as one."""

import numpy as np

from ahnseg.inference.adjacency import TO_PARENT, Adjacency
from ahnseg.inference.problem import Problem
from ahnseg.runtime.compiled import kernel


def coarsen(problem: Problem, arcs: Adjacency) -> tuple[Problem, np.ndarray] | None:
    """The merged problem and each node's node in it, or None if merging saves little."""
    base, nodes = problem.base_nodes, problem.node_count
    if not base or not len(problem.links):
        return None
    signatures = np.empty(base, np.int64)
    _parent_signatures(arcs, signatures)
    starts_run = np.append(True, signatures[1:] != signatures[:-1])
    # Signatures in different slots differ, which mostly settles the question without a sort.
    slots = np.zeros(1 << (4 * base).bit_length(), np.bool_)
    slots[(signatures >> 24) & (len(slots) - 1)] = True
    if np.count_nonzero(slots) > base // 3:
        return None
    distinct, group_of_run = np.unique(signatures[starts_run], return_inverse=True)
    if (groups := len(distinct)) > base // 3:
        return None
    merged = np.append(group_of_run[np.cumsum(starts_run) - 1], np.arange(nodes - base) + groups)
    merged, size = merged.astype(np.uint32), groups + nodes - base
    costs = np.zeros((len(problem.costs), size))
    _add_columns(problem.costs, merged, costs)
    edges = _merge_pairs(problem.edges, problem.edge_weights, merged, size)
    links = _merge_pairs(problem.links, problem.link_weights, merged, size)
    return Problem(groups, costs, *edges, *links), merged


def _merge_pairs(
    pairs: np.ndarray, weights: np.ndarray, merged: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    sums, totals = np.empty_like(pairs), np.empty_like(weights)
    recent = np.zeros(1 << (16 * size).bit_length(), np.uint32)
    count = _add_pairs(pairs, weights, merged, recent, sums, totals)
    sums.flags.writeable = totals.flags.writeable = False  # as the kernels were compiled for
    return sums[:count], totals[:count]


@kernel
def _parent_signatures(arcs: Adjacency, signatures: np.ndarray) -> None:
    """A hash of each base node's parents. A collision could only make the start worse."""
    first, head, kind = arcs.first, arcs.head, arcs.kind
    for node in range(len(signatures)):
        signature = 0
        for arc in range(first[node], first[node + 1]):
            if kind[arc] == TO_PARENT:
                mixed = head[arc] * 0x2545F4914F6CDD1D
                signature += (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
        signatures[node] = signature if signature else node


@kernel
def _add_columns(costs: np.ndarray, merged: np.ndarray, sums: np.ndarray) -> None:
    """Add (labels, nodes) `costs` to (labels, merged nodes) `sums`; v goes to `merged[v]`."""
    for label in range(len(costs)):
        for node in range(len(merged)):
            sums[label, merged[node]] += costs[label, node]


@kernel
def _add_pairs(
    pairs: np.ndarray,
    weights: np.ndarray,
    merged: np.ndarray,
    recent: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Add up weights by merged pair. A clash in the hash table `recent` only repeats a pair."""
    count = 0
    for index in range(len(pairs)):
        one, other = merged[pairs[index, 0]], merged[pairs[index, 1]]
        if one == other:
            continue
        key = ((one * 0x9E3779B1 + other * 0x85EBCA6B) >> 12) & (len(recent) - 1)
        slot = recent[key]
        if slot < count and sums[slot, 0] == one and sums[slot, 1] == other:
            totals[slot] += weights[index]
        else:
            sums[count, 0], sums[count, 1], totals[count] = one, other, weights[index]
            recent[key] = count
            count += 1
    return count
