"""A network in the layout that the solvers need: its costs, and its adjacency lists."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ahnseg.network.energy import pair_costs
from ahnseg.network.label_costs import potts_cost
from ahnseg.network.network import FREE, Distances, HasPairs, Network, distances_of
from ahnseg.runtime.compiled import inlined, kernel

# Arcs between nodes, which also join their "takes alpha" bits in a range expansion.
EDGE, TO_PARENT, TO_CHILD = 0, 1, 2
# Arcs between "leaves its label" bits, and between the two bits of one node.
LEAVE_EDGE, LEAVE_TO_PARENT, LEAVE_TO_CHILD, TAKE_TO_LEAVE, LEAVE_TO_TAKE = 3, 4, 5, 6, 7


@dataclass(frozen=True)
class Problem:
    """A network's arrays, as the solvers read them.

    `costs[label, node]` ends with a row for FREE, so that -1 indexes it. Base nodes pay infinity
    there. `offset` was taken out of the costs and is part of any energy. There are `label_costs`
    only if they differ from the Potts model's.
    """

    base_nodes: int
    costs: np.ndarray
    edges: np.ndarray
    edge_weights: np.ndarray
    links: np.ndarray
    link_weights: np.ndarray
    label_costs: np.ndarray | None = None
    offset: float = 0.0

    @property
    def label_count(self) -> int:
        return len(self.costs) - 1

    @property
    def node_count(self) -> int:
        return int(self.costs.shape[1])

    @property
    def is_flat(self) -> bool:
        return self.node_count == self.base_nodes

    @property
    def largest_label_cost(self) -> float:
        """No edge costs more than its weight times this."""
        return 1.0 if self.label_costs is None else max(float(self.label_costs.max()), 1.0)

    def measure(self, labels: np.ndarray) -> float:
        """Compute the energy of `labels`, without the offset."""
        own = self.costs[labels, np.arange(len(labels))].sum()
        return float(own + sum(costs.sum() for costs in pair_costs(self, labels)))

    def excess(self, labels: np.ndarray) -> float:
        """Compute the energy above every node's least cost.

        Costs that all labels share cannot blur it.
        """
        own = (self.costs[labels, np.arange(len(labels))] - self.costs.min(axis=0)).sum()
        return float(own + sum(costs.sum() for costs in pair_costs(self, labels)))


def prepare(network: Network) -> Problem:
    base, costs = network.layer_sizes[0], costs_by_label(network, np.arange(network.node_count))
    # A large cost that all of a node's labels share would round their differences away.
    lowest = costs.min(axis=0)
    huge = np.flatnonzero(np.abs(lowest) > 2.0**40)
    offset = _subtract_exactly(network, costs, huge, lowest[huge]) if huge.size else 0
    weights, label_costs = _simplest_edges(network)
    pairs = network.edges, weights, network.links, network.link_weights
    problem = Problem(base, costs, *pairs, label_costs, float(offset))
    if network.forbids_labels:
        _price_forbidden_labels(problem)
    return problem


def _simplest_edges(network: Network) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the edges' weights and label costs.

    Those of a Potts model become part of the weights.
    """
    if network.label_costs is None or (cost := potts_cost(network.label_costs)) is None:
        return network.edge_weights, network.label_costs
    weights = network.edge_weights * np.where(network.edges[:, 0] < network.base_nodes, cost, 1)
    weights.flags.writeable = False  # as the kernels were compiled for
    return weights, None


def _price_forbidden_labels(problem: Problem) -> None:
    """Give each forbidden label a finite cost, so high that its node gains by any other."""
    is_forbidden = np.isinf(problem.costs)
    dearest = problem.costs.max(axis=0, where=~is_forbidden, initial=-np.inf)
    margin = 2 * weight_at_nodes(problem) + np.abs(dearest)
    np.copyto(problem.costs[:FREE], dearest + margin + (margin == 0), where=is_forbidden[:FREE])


def weight_at_nodes(problem: Problem) -> np.ndarray:
    """Return the most that each node's pairs can change by, when it alone changes its label."""
    total = np.zeros(problem.node_count)
    _add_to_ends(problem.edges, problem.edge_weights, total)
    total[: problem.base_nodes] *= problem.largest_label_cost
    _add_to_ends(problem.links, problem.link_weights, total)
    return total


def costs_by_label(network: Network, nodes: np.ndarray) -> np.ndarray:
    """Return a Problem's `costs` for these nodes, which are in ascending order."""
    base = np.searchsorted(nodes, network.layer_sizes[0])
    costs = np.empty((network.label_count + 1, len(nodes)))
    for start in range(0, len(nodes), 4096):  # in blocks that stay in the cache
        costs[:FREE, start : start + 4096] = network.unary.take(nodes[start : start + 4096], 0).T
    costs[FREE, :base] = np.inf
    costs[FREE, base:] = network.free_cost[nodes[base:] - network.layer_sizes[0]]
    return costs


def as_metric(problem: Problem) -> Problem:
    """Restate the energy in the form of Lemma 1: links become edges, and shift the cost of FREE."""
    links, link_weights, base = problem.links, problem.link_weights, problem.base_nodes
    as_child = np.bincount(links[:, 0], link_weights, problem.node_count)
    as_parent = np.bincount(links[:, 1], link_weights, problem.node_count)
    costs = problem.costs.copy()
    costs[FREE, base:] += (as_child - as_parent)[base:] / 2
    edges = np.concatenate([problem.edges, links])
    weights = np.concatenate([problem.edge_weights, link_weights])
    # Read-only like a Network's own arrays, so that the same compiled kernels serve both.
    edges.flags.writeable = weights.flags.writeable = False
    pairs = edges, weights, links[:0], link_weights[:0]
    return Problem(base, costs, *pairs, problem.label_costs, problem.offset)


def lowest_unary_labels(problem: Problem) -> np.ndarray:
    """Label each base node with its cheapest label, and leave every other node free."""
    labels = np.full(problem.node_count, FREE, np.int32)
    base = problem.costs[:FREE, : problem.base_nodes]
    lowest = base.min(axis=0)
    for label in reversed(range(problem.label_count)):
        np.copyto(labels[: problem.base_nodes], label, where=base[label] == lowest)
    return labels


def _subtract_exactly(
    network: Network, costs: np.ndarray, nodes: np.ndarray, amounts: np.ndarray
) -> int:
    """Subtract `amounts` from some nodes' costs, and return their sum.

    Python integers carry the digits that floats cannot.
    """
    whole = np.array([int(amount) for amount in amounts], dtype=object)
    costs[:FREE, nodes] = network.unary[nodes].T.astype(object) - whole
    upper = nodes >= network.layer_sizes[0]
    free_cost = network.free_cost[nodes[upper] - network.layer_sizes[0]]
    costs[FREE, nodes[upper]] = free_cost.astype(object) - whole[upper]
    return int(whole.sum())


@kernel
def _add_to_ends(pairs: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    """Add each pair's weight to both its nodes' entries in `total`."""
    for index in range(len(pairs)):
        total[pairs[index, 0]] += weights[index]
        total[pairs[index, 1]] += weights[index]


def fold(whole: HasPairs, nodes: np.ndarray, costs: np.ndarray, labels: np.ndarray) -> Problem:
    """Restrict a problem to the ascending `nodes`. Its energy is the whole's less a constant.

    `costs` are those nodes' own, as in a Problem. Their pairs with fixed nodes are added in place.
    """
    position = np.full(len(labels), -1, np.int32)
    position[nodes] = np.arange(len(nodes))
    pairs: list[np.ndarray] = []
    distances = distances_of(whole)
    for ends, weights in ((whole.edges, whole.edge_weights), (whole.links, whole.link_weights)):
        # Room for all of them, which costs nothing until it is written.
        inner = np.empty_like(ends), np.empty_like(weights)
        count = _fold_pairs(ends, weights, bool(pairs), distances, position, labels, costs, *inner)
        pairs += [array[:count] for array in inner]
    for array in pairs:
        array.flags.writeable = False  # as the kernels were compiled for
    base_nodes = int(np.isinf(costs[FREE]).sum())
    return Problem(base_nodes, costs, pairs[0], pairs[1], pairs[2], pairs[3], whole.label_costs)


@kernel
def _fold_pairs(
    pairs: np.ndarray,
    weights: np.ndarray,
    are_links: bool,
    distances: Distances,
    position: np.ndarray,
    labels: np.ndarray,
    costs: np.ndarray,
    inner: np.ndarray,
    inner_weights: np.ndarray,
) -> int:
    """Copy the pairs that lie within the part, and count them.

    `position` is a node's number in the part, or -1.
    """
    count = 0
    for index in range(len(pairs)):
        one, other = position[np.uint32(pairs[index, 0])], position[np.uint32(pairs[index, 1])]
        if one < 0 and other < 0:
            continue
        weight = weights[index]
        if one >= 0 and other >= 0:
            inner[count, 0], inner[count, 1], inner_weights[count] = one, other, weight
            count += 1
            continue
        node, fixed = max(one, other), labels[pairs[index, 0 if one < 0 else 1]]
        if max(pairs[index, 0], pairs[index, 1]) < distances.nodes:
            for label in range(len(distances.matrix)):
                costs[label, node] += weight * distances.matrix[fixed, label]
            continue
        # What each label saves, against a label that the fixed node does not have.
        if fixed != FREE:
            costs[fixed, node] -= weight
        if not are_links:
            costs[FREE, node] -= weight / 2
        elif one < 0:
            costs[FREE, node] -= weight
    return count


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
