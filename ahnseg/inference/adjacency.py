"""Each node's edges and links as one list of arcs."""

from typing import Any, NamedTuple

import numpy as np

from ahnseg.inference.problem import Problem
from ahnseg.network.network import FREE, Distances, distances_of
from ahnseg.runtime.compiled import inlined, kernel

# Arcs between nodes, which also join their "takes alpha" bits in a range expansion.
EDGE, TO_PARENT, TO_CHILD = 0, 1, 2
# Arcs between "leaves its label" bits, and between the two bits of one node.
LEAVE_EDGE, LEAVE_TO_PARENT, LEAVE_TO_CHILD, TAKE_TO_LEAVE, LEAVE_TO_TAKE = 3, 4, 5, 6, 7


class Adjacency(NamedTuple):
    """A network's adjacency lists.

    Arcs `first[v]` to `first[v + 1]` start at v; `reverse_arc` is an arc's reverse.
    """

    first: np.ndarray
    head: np.ndarray
    reverse_arc: np.ndarray
    weight: np.ndarray
    kind: np.ndarray
    distances: Distances


def build_adjacency(problem: Problem, leave_bits: bool = False) -> Adjacency:
    """List each node's edges and links as arcs.

    With `leave_bits`, auxiliary node v gets a second vertex, v + the auxiliary node count.
    """
    base, nodes = problem.base_nodes, problem.node_count
    shift = nodes - base if leave_bits else 0
    pairs = problem.edges, problem.edge_weights, problem.links, problem.link_weights
    # Unsigned, which spares the kernels a test for a negative index at every access.
    first = np.zeros(nodes + shift + 1, np.uint32)
    _count_arcs(*pairs, base, shift, first[1:])
    np.cumsum(first, dtype=np.uint32, out=first)
    # NumPy allocates because it asks for huge pages, which are much quicker to touch first.
    head, reverse_arc, weight, kind = (
        np.empty(first[-1], dtype) for dtype in (np.uint32, np.uint32, np.float64, np.uint8)
    )
    _fill_arcs(*pairs, base, shift, first[:-1].copy(), head, reverse_arc, weight, kind)
    return Adjacency(first, head, reverse_arc, weight, kind, distances_of(problem))


@inlined
def arc_cost(kind: int, here: int, there: int) -> float:
    """Return the share of its weight that an arc costs, given the labels at its tail and head."""
    if here == there or kind > TO_CHILD:
        return 0.0
    if kind == EDGE:
        return 0.5 if here == FREE or there == FREE else 1.0
    return 0.0 if (there if kind == TO_PARENT else here) == FREE else 1.0


@inlined
def expansion_terms(now: float, if_here: float, if_there: float) -> tuple[float, float]:
    """Return a base edge's terms in a move: this end's gain, and the capacity of both arcs.

    The edge costs `now`, `if_here` or `if_there` as neither end or just one moves, and 0 if both
    do. Only a semi-metric can make the capacity negative. With 0, no move seems better than it is.
    """
    return (now + if_there - if_here) / 2, max((if_here + if_there - now) / 2, 0.0)


@kernel
def accept_if_better(
    arcs: Adjacency, costs: np.ndarray, labels: np.ndarray, proposal: np.ndarray, moved: np.ndarray
) -> float:
    """Make `labels` and `proposal`, which differ at `moved`, both the better of the two.

    Returns the change in energy: negative, or 0 if the proposal was refused.
    """
    first, head, weight = arcs.first, arcs.head, arcs.weight
    kind, (matrix, with_matrix) = arcs.kind, arcs.distances
    change = magnitude = 0.0
    for node in moved:
        old, new = labels[node], proposal[node]
        step = costs[new, node] - costs[old, node]
        change += step
        magnitude += abs(step)
        for arc in range(first[node], first[node + 1]):
            other = head[arc]
            if kind[arc] > TO_CHILD or (other < node and labels[other] != proposal[other]):
                continue
            if max(node, other) < with_matrix:
                before, after = matrix[old, labels[other]], matrix[new, proposal[other]]
            else:
                before = arc_cost(kind[arc], old, labels[other])
                after = arc_cost(kind[arc], new, proposal[other])
            step = weight[arc] * (after - before)
            change += step
            magnitude += abs(step)
    # A gain within rounding error is a tie; taking it could cycle for ever.
    better = change < -1e-14 * magnitude
    for node in moved:
        labels[node] = proposal[node] = proposal[node] if better else labels[node]
    return change if better else 0.0


@kernel
def _count_arcs(
    edges: np.ndarray,
    edge_weights: np.ndarray,
    links: np.ndarray,
    link_weights: np.ndarray,
    base: int,
    shift: int,
    degree: np.ndarray,
) -> None:
    """Add each vertex's arcs to `degree`. Node v's leave bit is vertex v + `shift`."""
    for node in range(base, base + shift):
        degree[node] += 1
        degree[node + shift] += 1
    for pairs, weights in ((links, link_weights), (edges, edge_weights)):
        for index in range(len(pairs)):
            one, other = np.uint32(pairs[index, 0]), np.uint32(pairs[index, 1])
            if one == other or weights[index] == 0:
                continue
            degree[one] += 1
            degree[other] += 1
            if shift and other >= base:
                degree[one + shift if one >= base else one] += 1
                degree[other + shift] += 1


@kernel
def _fill_arcs(
    edges: np.ndarray,
    edge_weights: np.ndarray,
    links: np.ndarray,
    link_weights: np.ndarray,
    base: int,
    shift: int,
    cursor: np.ndarray,
    head: np.ndarray,
    reverse_arc: np.ndarray,
    weight: np.ndarray,
    kind: np.ndarray,
) -> None:
    """Write the last four arrays, as in Adjacency. `cursor[v]` is vertex v's next empty arc."""

    def join(one: Any, other: Any, value: float, forward_kind: int, backward_kind: int) -> None:
        forward, backward = cursor[one], cursor[other]
        cursor[one], cursor[other] = forward + 1, backward + 1
        head[forward], head[backward] = other, one
        reverse_arc[forward], reverse_arc[backward] = backward, forward
        weight[forward] = weight[backward] = value
        kind[forward], kind[backward] = forward_kind, backward_kind

    for node in range(base, base + shift):
        join(node, node + shift, 1.0, TAKE_TO_LEAVE, LEAVE_TO_TAKE)
    for pairs, weights, up, down in (
        (links, link_weights, TO_PARENT, TO_CHILD),
        (edges, edge_weights, EDGE, EDGE),
    ):
        for index in range(len(pairs)):
            one, other = np.uint32(pairs[index, 0]), np.uint32(pairs[index, 1])
            value = weights[index]
            if one == other or value == 0:
                continue
            join(one, other, value, up, down)
            if shift and other >= base:
                leaving = np.uint32(one + shift) if one >= base else one
                join(leaving, np.uint32(other + shift), value, up + LEAVE_EDGE, down + LEAVE_EDGE)
