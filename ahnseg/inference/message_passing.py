"""TRW-S and sequential min-sum belief propagation, on the metric form of Lemma 1.

That metric is a star around FREE, so a message costs O(labels) unless its edge has label costs.
Nodes are visited forwards and then backwards, so one stored message an edge is enough: the last.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ahnseg.inference.problem import Problem, as_metric
from ahnseg.inference.run import CONVERGED, Run
from ahnseg.inference.simd import (
    LANES,
    add_row,
    least_difference,
    prefetch_row,
    store_difference,
)
from ahnseg.network.network import FREE, distances_of
from ahnseg.runtime.compiled import inlined, vector_kernel

_ROUNDING = 1e-13
# Messages do not fit in the cache, so they are fetched this many edges early.
_AHEAD = 24
# TRW-S has converged when this many iterations add less than this share of the remaining gap.
_PATIENCE, _STALL = 10, 1e-4


class _LabelCosts(NamedTuple):
    """They apply to the marked `edges`. Outside its `span`, a row holds only the `largest` cost."""

    edges: np.ndarray
    matrix: np.ndarray
    span: np.ndarray
    largest: float


class _Graph(NamedTuple):
    """The graph that messages pass on.

    Nodes are in visiting order, and edges are sorted by their earlier end. `earlier_edges` lists
    them again by their later end, and `earlier_end` follows that order.
    """

    costs: np.ndarray
    first_later: np.ndarray
    weight: np.ndarray
    earlier_end: np.ndarray
    first_earlier: np.ndarray
    earlier_edges: np.ndarray
    belief_share: np.ndarray
    messages: np.ndarray
    label_costs: _LabelCosts


class Messages:
    """The messages of TRW-S if they are `reweighted`, and otherwise of belief propagation."""

    def __init__(self, problem: Problem, reweighted: bool, keeps_beliefs: bool) -> None:
        self._graph, self._rank, self._constant = _build(as_metric(problem), reweighted)
        self._labels, self._label_count = np.zeros(len(self._rank), np.int32), problem.label_count
        self._beliefs = np.zeros(self._graph.costs.shape if keeps_beliefs else (0, 0))
        self.weights = self._graph.weight
        # A bound that is summed with huge terms has lost digits, and proves that much less.
        sizes = np.abs(problem.costs.min(axis=0)).sum() + problem.link_weights.sum()
        sizes += problem.edge_weights.sum() * problem.largest_label_cost
        self.rounding = float(_ROUNDING * sizes)

    def pass_backwards(self) -> float:
        """Pass messages backwards, and return TRW-S's lower bound, up to `rounding`."""
        return self._constant + _sweep(self._graph, self._labels, self._beliefs[:0], False)

    def pass_forwards(self) -> float:
        """Pass messages forwards and label the nodes. Return a kept belief's largest change."""
        return _sweep(self._graph, self._labels, self._beliefs, True)

    def labels(self) -> np.ndarray:
        return np.asarray(self._labels[self._rank])

    def beliefs(self) -> np.ndarray:
        """Return the beliefs, shaped like a Problem's costs.

        In TRW-S, a label adds this much to the last bound.
        """
        whole = self._beliefs[:, [*range(self._label_count), FREE]]
        whole /= self._graph.belief_share[:, None]
        return np.asarray(whole[self._rank].T)


def _build(problem: Problem, reweighted: bool) -> tuple[_Graph, np.ndarray, float]:
    """Return the graph, each node's place in the order, and the cost taken out of the unaries."""
    nodes = problem.node_count
    real = (problem.edges[:, 0] != problem.edges[:, 1]) & (problem.edge_weights > 0)
    edges, weights = problem.edges[real], problem.edge_weights[real]
    matrix = _upper_triangle(edges, weights, nodes)
    order = _forest_order(matrix)
    rank = np.arange(nodes) if order is None else np.argsort(order)
    if order is not None:
        matrix = _upper_triangle(rank[edges], weights, nodes)
    later, earlier = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=nodes)
    # A forest is its own cover by trees. Other graphs are covered by monotonic chains.
    chains = np.maximum(np.maximum(later, earlier), 1) if reweighted and order is None else 1
    lowest = problem.costs.min(axis=0)
    # Rows are padded with impossible labels, and still end with FREE.
    costs = np.full((nodes, -(-len(problem.costs) // LANES) * LANES), np.inf)
    costs[rank[:, None], [*range(problem.label_count), FREE]] = (problem.costs - lowest).T
    by_later_end = np.argsort(matrix.indices, kind="stable").astype(np.int32)
    is_base = np.isinf(costs[:, FREE])
    graph = _Graph(
        costs,
        matrix.indptr.astype(np.int64),
        matrix.data,
        np.repeat(np.arange(nodes, dtype=np.int32), later)[by_later_end],
        np.append(0, np.cumsum(earlier)),
        by_later_end,
        np.ones(nodes) / chains,
        np.zeros((matrix.nnz, costs.shape[1])),
        _label_costs(problem, np.repeat(is_base, later) & is_base[matrix.indices]),
    )
    return graph, rank, float(lowest.sum())


def _label_costs(problem: Problem, base_edges: np.ndarray) -> _LabelCosts:
    matrix = distances_of(problem).matrix
    largest = float(matrix.max(initial=0))
    near = [np.flatnonzero(row < largest) for row in matrix]
    span = np.array([(each[0], each[-1] + 1) for each in near], np.uint32).reshape(-1, 2)
    return _LabelCosts(base_edges & bool(len(matrix)), matrix, span, largest)


def _upper_triangle(edges: np.ndarray, weights: np.ndarray, nodes: int) -> sparse.csr_matrix:
    """Return the edges' weights as an upper triangular matrix.

    Repeated edges are added up, as they would otherwise count as loops.
    """
    ends = np.minimum(edges[:, 0], edges[:, 1]), np.maximum(edges[:, 0], edges[:, 1])
    return sparse.csr_matrix((weights, ends), shape=(nodes, nodes))


def _forest_order(matrix: sparse.csr_matrix) -> np.ndarray | None:
    """Order a graph with no loop from the roots outwards, which makes one pass exact."""
    nodes = matrix.shape[0]
    if matrix.nnz >= nodes:
        return None
    trees, tree_of_node = csgraph.connected_components(matrix, directed=False)
    if matrix.nnz != nodes - trees:
        return None
    roots = np.unique(tree_of_node, return_index=True)[1]
    depth = csgraph.dijkstra(matrix, directed=False, indices=roots, unweighted=True, min_only=True)
    return np.argsort(depth, kind="stable")


@vector_kernel
def _sweep(graph: _Graph, labels: np.ndarray, beliefs: np.ndarray, forwards: bool) -> float:
    """Visit every node, and send its messages to those still to come.

    Backwards, returns the constants taken out, which for TRW-S are the lower bound. Forwards,
    labels each node given the earlier ones; if `beliefs` has rows, updates them and returns the
    largest change.
    """
    costs, first_later, weight = graph.costs, graph.first_later, graph.weight
    earlier_end, earlier_edges = graph.earlier_end, graph.earlier_edges
    first_earlier = graph.first_earlier
    share, messages = graph.belief_share, graph.messages
    has_label_costs, matrix = graph.label_costs.edges, graph.label_costs.matrix
    nodes, states = costs.shape
    free = states - 1
    belief, given_earlier, zeros = np.empty(states), np.empty(states), np.zeros((1, states))
    room = np.empty(states)
    first_to_send = first_later if forwards else first_earlier
    ahead, last_edge = _AHEAD if forwards else -_AHEAD, len(weight) - 1
    bound = drift = 0.0
    for step in range(nodes):
        node = step if forwards else nodes - 1 - step
        for state in range(states):
            belief[state] = costs[node, state]
        for edge in range(first_later[node], first_later[node + 1]):
            prefetch_row(belief, messages, edge + ahead)
            add_row(belief, messages, edge)
        if forwards:
            for state in range(states):
                given_earlier[state] = belief[state]
            for index in range(first_earlier[node], first_earlier[node + 1]):
                label, w = labels[earlier_end[index]], weight[earlier_edges[index]]
                if len(matrix) and has_label_costs[earlier_edges[index]]:
                    for own in range(len(matrix)):
                        given_earlier[own] += w * matrix[label, own]
                    continue
                given_earlier[label] -= 0.0 if label == FREE else w
                given_earlier[free] -= w / 2
            best, least = 0, least_difference(given_earlier, zeros, 0)
            while best < free and given_earlier[best] != least:
                best += 1
            labels[node] = best if best < free else FREE
        start, end = first_earlier[node], first_earlier[node + 1]
        for count in range(end - start):
            index = start + count if forwards else end - 1 - count
            prefetch_row(belief, messages, earlier_edges[max(min(index + ahead, last_edge), 0)])
            add_row(belief, messages, earlier_edges[index])
        lowest = least_difference(belief, zeros, 0)
        bound += lowest
        for state in range(states):
            belief[state] = share[node] * (belief[state] - lowest)
        for state in range(states if len(beliefs) else 0):
            if belief[state] != beliefs[node, state]:
                drift = max(drift, abs(belief[state] - beliefs[node, state]))
                beliefs[node, state] = belief[state]
        for index in range(first_to_send[node], first_to_send[node + 1]):
            edge = index if forwards else earlier_edges[index]
            half, lowest = weight[edge] / 2, least_difference(belief, messages, edge)
            bound += lowest
            if len(matrix) and has_label_costs[edge]:
                _send(belief, lowest, weight[edge], graph.label_costs, messages[edge], room)
                continue
            to_free = min(belief[free] - messages[edge, free], lowest + half)
            store_difference(belief, messages, edge, to_free + half, lowest)
            messages[edge, free] = to_free - lowest
    return drift if forwards else bound


@inlined
def _send(
    belief: np.ndarray,
    lowest: float,
    weight: float,
    label_costs: _LabelCosts,
    message: np.ndarray,
    room: np.ndarray,
) -> None:
    """Replace the `message` that came in over an edge with label costs by the one that goes out."""
    matrix, span, ceiling = label_costs.matrix, label_costs.span, weight * label_costs.largest
    for state in range(len(message)):
        room[state], message[state] = (belief[state] - message[state]) - lowest, ceiling
    for source in range(len(matrix)):
        cost = room[source]
        if cost < ceiling:
            for label in range(span[source, 0], span[source, 1]):
                message[label] = min(message[label], cost + weight * matrix[source, label])


def trws(run: Run) -> str:
    messages = Messages(run.problem, reweighted=True, keeps_beliefs=False)
    bounds: list[float] = []
    floor = float(run.problem.costs.min(axis=0).sum())
    while not (limit := run.next_iteration()):
        bounds.append(messages.pass_backwards())
        run.lower_bound = bounds[-1] - messages.rounding
        run.proved_excess = max(run.lower_bound - floor, 0.0)
        messages.pass_forwards()
        run.offer(messages.labels())
        run.record(f"iteration {run.iterations}")
        gap = run.energy - bounds[-1]
        stalled = len(bounds) > _PATIENCE and bounds[-1] - bounds[-1 - _PATIENCE] <= _STALL * gap
        if stalled or gap <= 1e-11 * abs(run.energy):
            return CONVERGED
    return limit


def belief_propagation(run: Run) -> str:
    messages = Messages(run.problem, reweighted=False, keeps_beliefs=True)
    tolerance = 1e-9 * float(np.median(messages.weights)) if len(messages.weights) else 0.0
    while not (limit := run.next_iteration()):
        messages.pass_backwards()
        drift = messages.pass_forwards()
        run.offer(messages.labels())
        run.record(f"iteration {run.iterations}")
        if drift <= tolerance:
            return CONVERGED
    return limit
