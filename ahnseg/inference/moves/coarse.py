"""Coarsen a problem by merging base nodes. Its solution is a good start for the whole.

In a hierarchy, a group has the same parents. In one layer, it is a patch of like neighbours.
"""

import numpy as np

from ahnseg.inference.problem import TO_PARENT, Adjacency, Problem
from ahnseg.runtime.compiled import kernel

_LEAST_SAVING, _FEW_NODES, _LARGEST_PATCH = 3, 2000, 16


def coarsen(
    problem: Problem, arcs: Adjacency, cheapest: np.ndarray
) -> tuple[Problem, np.ndarray] | None:
    """Merge base nodes. Return that problem and each node's place, or None if little is saved.

    `cheapest` is each base node's label by its own costs.
    """
    base, nodes = problem.base_nodes, problem.node_count
    group_of = None
    if base and len(problem.links):
        group_of = _by_parents(arcs, base)
    elif problem.is_flat and nodes > _FEW_NODES:
        group_of, waiting = np.full(base, -1, np.int32), np.empty(_LARGEST_PATCH, np.uint32)
        _grow_patches(arcs, problem.costs, cheapest, waiting, group_of)
    if group_of is None or (groups := int(group_of.max()) + 1) > base // _LEAST_SAVING:
        return None
    merged = np.append(group_of, np.arange(nodes - base) + groups).astype(np.uint32)
    size = groups + nodes - base
    costs = np.zeros((len(problem.costs), size))
    _add_columns(problem.costs, merged, costs)
    edges = _merge_pairs(problem.edges, problem.edge_weights, merged, size)
    links = _merge_pairs(problem.links, problem.link_weights, merged, size)
    return Problem(groups, costs, *edges, *links, problem.label_costs), merged


def _by_parents(arcs: Adjacency, base: int) -> np.ndarray | None:
    signatures = np.empty(base, np.int64)
    _parent_signatures(arcs, signatures)
    starts_run = np.append(True, signatures[1:] != signatures[:-1])
    # Signatures in different slots differ, which mostly settles the question without a sort.
    slots = np.zeros(1 << (4 * base).bit_length(), np.bool_)
    slots[(signatures >> 24) & (len(slots) - 1)] = True
    if np.count_nonzero(slots) > base // _LEAST_SAVING:
        return None
    group_of_run = np.unique(signatures[starts_run], return_inverse=True)[1]
    return np.asarray(group_of_run[np.cumsum(starts_run) - 1])


@kernel
def _grow_patches(
    arcs: Adjacency,
    costs: np.ndarray,
    cheapest: np.ndarray,
    waiting: np.ndarray,
    patch_of: np.ndarray,
) -> None:
    """Grow patches of nodes breadth first, to the size of `waiting`. `patch_of` starts at -1.

    A node joins if the label of the patch's first node costs it less than their edge would.
    """
    first, head, weight = arcs.first, arcs.head, arcs.weight
    patches = 0
    for seed in range(len(patch_of)):
        if patch_of[seed] >= 0:
            continue
        patch_of[seed], waiting[0], label = patches, seed, cheapest[seed]
        front, size = 0, 1
        while front < size < len(waiting):
            for arc in range(first[waiting[front]], first[waiting[front] + 1]):
                other = head[arc]
                if patch_of[other] >= 0 or size == len(waiting):
                    continue
                if costs[label, other] - costs[cheapest[other], other] <= weight[arc]:
                    patch_of[other], waiting[size] = patches, other
                    size += 1
            front += 1
        patches += 1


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
    """Hash each base node's parents. A collision could only make the start worse."""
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
