"""TRW-S and sequential min-sum belief propagation, on the metric form of Lemma 1.

The metric is a star around FREE, so a message costs O(labels). Nodes are visited forwards and
then backwards, so one stored message an edge is enough: the one that was sent last.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ahnseg.compiled import vector_kernel
from ahnseg.inference.problem import as_metric
from ahnseg.inference.run import CONVERGED, Run
from ahnseg.network.network import FREE

# TRW-S has converged when this many iterations add less than this share of the remaining gap.
_PATIENCE, _STALL = 10, 1e-4


class _Graph(NamedTuple):
    """Nodes are in visiting order, and edges are sorted by their earlier end."""

    costs: np.ndarray
    first_later: np.ndarray
    weight: np.ndarray
    earlier_end: np.ndarray
    first_earlier: np.ndarray
    earlier_edges: np.ndarray
    belief_share: np.ndarray
    messages: np.ndarray


def trws(run: Run) -> str:
    graph, rank, constant = _build(run, reweighted=True)
    labels, beliefs = np.zeros(len(rank), np.int32), np.zeros((0, 0))
    bounds: list[float] = []
    while not (limit := run.next_iteration()):
        bounds.append(constant + _pass_backwards(graph))
        run.lower_bound = bounds[-1]
        _pass_forwards(graph, labels, beliefs)
        run.offer(labels[rank])
        run.record(f"iteration {run.iterations}")
        gap = run.energy - bounds[-1]
        stalled = len(bounds) > _PATIENCE and bounds[-1] - bounds[-1 - _PATIENCE] <= _STALL * gap
        if stalled or gap <= 1e-11 * abs(run.energy):
            return CONVERGED
    return limit


def belief_propagation(run: Run) -> str:
    graph, rank, _ = _build(run, reweighted=False)
    labels, beliefs = np.zeros(len(rank), np.int32), np.zeros_like(graph.costs)
    tolerance = 1e-9 * float(np.median(graph.weight)) if len(graph.weight) else 0.0
    while not (limit := run.next_iteration()):
        _pass_backwards(graph)
        drift = _pass_forwards(graph, labels, beliefs)
        run.offer(labels[rank])
        run.record(f"iteration {run.iterations}")
        if drift <= tolerance:
            return CONVERGED
    return limit


def _build(run: Run, reweighted: bool) -> tuple[_Graph, np.ndarray, float]:
    """The graph, each node's place in the visiting order, and the cost taken out of the unaries."""
    problem = as_metric(run.network, run.problem)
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
    costs = np.empty((nodes, len(problem.costs)))
    costs[rank] = (problem.costs - lowest).T
    graph = _Graph(
        costs,
        matrix.indptr.astype(np.int64),
        matrix.data,
        np.repeat(np.arange(nodes, dtype=np.int32), later),
        np.append(0, np.cumsum(earlier)),
        np.argsort(matrix.indices, kind="stable").astype(np.int32),
        np.ones(nodes) / chains,
        np.zeros((matrix.nnz, len(problem.costs))),
    )
    return graph, rank, float(lowest.sum())


def _upper_triangle(edges: np.ndarray, weights: np.ndarray, nodes: int) -> sparse.csr_matrix:
    """Repeated edges are added up, as they would otherwise count as loops."""
    ends = np.minimum(edges[:, 0], edges[:, 1]), np.maximum(edges[:, 0], edges[:, 1])
    return sparse.csr_matrix((weights, ends), shape=(nodes, nodes))


def _forest_order(matrix: sparse.csr_matrix) -> np.ndarray | None:
    """If the graph has no loop, an order from the roots outwards, which makes one pass exact."""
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
def _pass_backwards(graph: _Graph) -> float:
    """Send messages to earlier nodes. For TRW-S, the constants taken out are the lower bound."""
    costs, first_later, weight, _, first_earlier, earlier_edges, share, messages = graph
    states = costs.shape[1]
    belief = np.empty(states)
    bound = 0.0
    for node in range(len(costs) - 1, -1, -1):
        for state in range(states):
            belief[state] = costs[node, state]
        for edge in range(first_later[node], first_later[node + 1]):
            for state in range(states):
                belief[state] += messages[edge, state]
        for index in range(first_earlier[node], first_earlier[node + 1]):
            edge = earlier_edges[index]
            for state in range(states):
                belief[state] += messages[edge, state]
        bound += _normalise(belief, share[node])
        for index in range(first_earlier[node], first_earlier[node + 1]):
            edge = earlier_edges[index]
            bound += _send(belief, messages, edge, weight[edge])
    return bound


@vector_kernel
def _pass_forwards(graph: _Graph, labels: np.ndarray, beliefs: np.ndarray) -> float:
    """Send messages to later nodes, and label each node given the earlier ones.

    If `beliefs` has rows, they are updated, and the largest change in one is returned.
    """
    costs, first_later, weight, earlier_end, first_earlier, earlier_edges, share, messages = graph
    states = costs.shape[1]
    belief, given_earlier = np.empty(states), np.empty(states)
    drift = 0.0
    for node in range(len(costs)):
        for state in range(states):
            belief[state] = costs[node, state]
        for edge in range(first_later[node], first_later[node + 1]):
            for state in range(states):
                belief[state] += messages[edge, state]
        for state in range(states):
            given_earlier[state] = belief[state]
        for index in range(first_earlier[node], first_earlier[node + 1]):
            edge = earlier_edges[index]
            for state in range(states):
                belief[state] += messages[edge, state]
            label = labels[earlier_end[edge]]
            if label != FREE:
                given_earlier[label] -= weight[edge]
            given_earlier[FREE] -= weight[edge] / 2
        best = 0
        for state in range(1, states):
            if given_earlier[state] < given_earlier[best]:
                best = state
        labels[node] = best if best < states - 1 else FREE
        _normalise(belief, share[node])
        if len(beliefs):
            for state in range(states):
                if belief[state] != beliefs[node, state]:
                    drift = max(drift, abs(belief[state] - beliefs[node, state]))
                    beliefs[node, state] = belief[state]
        for edge in range(first_later[node], first_later[node + 1]):
            _send(belief, messages, edge, weight[edge])
    return drift


@vector_kernel
def _normalise(belief: np.ndarray, share: float) -> float:
    lowest = belief[0]
    for state in range(1, len(belief)):
        lowest = min(lowest, belief[state])
    for state in range(len(belief)):
        belief[state] = share * (belief[state] - lowest)
    return float(lowest)


@vector_kernel
def _send(belief: np.ndarray, messages: np.ndarray, edge: int, weight: float) -> float:
    """Replace the message that came along `edge` by the reply. Returns the constant taken out."""
    free = len(belief) - 1
    best_label = belief[0] - messages[edge, 0]
    for state in range(free):
        value = belief[state] - messages[edge, state]
        best_label = value if value < best_label else best_label
    to_free = min(belief[free] - messages[edge, free], best_label + weight / 2)
    lowest, ceiling = min(best_label, to_free), to_free + weight / 2
    for state in range(free):
        value = belief[state] - messages[edge, state]
        messages[edge, state] = (value if value < ceiling else ceiling) - lowest
    messages[edge, free] = to_free - lowest
    return float(lowest)
