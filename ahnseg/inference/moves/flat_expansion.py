"""Expansion on one layer, with any metric, that works only where labels have changed.

When a label's cut is done, its flow leaves no node with a surplus. That stays true until labels
change nearby. So the flow is kept by blocks of nodes, and the label's next cut loads only the
blocks that have changed. If a surplus could flow out of those, more are loaded. Every cut is exact.
"""

from typing import NamedTuple

import numpy as np

from ahnseg.inference.maxflow import FIXED, FlowGraph, flow_graph, minimum_cut
from ahnseg.inference.moves.move_graph import Move
from ahnseg.inference.problem import Adjacency, Problem, accept_if_better, expansion_terms
from ahnseg.runtime.compiled import inlined, kernel

BLOCK = 16
_NEVER = -1
# Beside a capacity of so many times the energy, a flow that matters could be rounded away.
_HUGE = 1e3


class _Flows(NamedTuple):
    """Every label's flow. `spans[label, block]` is a start, an end, and the end of its room.

    Those are places in `arcs` and `amounts`, which list each arc with flow and its reverse arc.
    """

    spans: np.ndarray
    arcs: np.ndarray
    amounts: np.ndarray


class _State(NamedTuple):
    """Each node's label, and what it and its edges cost. `changed_at` is each block's last move."""

    labels: np.ndarray
    own_cost: np.ndarray
    edge_cost: np.ndarray
    changed_at: np.ndarray


class FlatExpander:
    """Applies optimal expansions to `labels`, in place."""

    def __init__(self, problem: Problem, arcs: Adjacency, labels: np.ndarray) -> None:
        self._problem, self._arcs, self._labels = problem, arcs, labels
        self._proposal, blocks = labels.copy(), -(-len(labels) // BLOCK)
        residual, self._capacity = np.empty((2, len(arcs.head)))
        self._graph = flow_graph(arcs.first, arcs.head, arcs.reverse_arc, residual, logs=False)
        self._graph.height[:] = FIXED
        room = flow_room(len(arcs.head), problem.label_count)
        spans = np.zeros((problem.label_count, blocks, 3), np.int64)
        self._flows, self._used = _Flows(spans, np.empty(room, np.uint32), np.empty(room)), 0
        self._loaded_nodes = np.empty(len(labels), np.uint32)
        own_cost, edge_cost = np.empty((2, len(labels)))
        self._state = _State(labels, own_cost, edge_cost, np.zeros(blocks, np.int32))
        self._now, self._cut_at = 0, np.full(problem.label_count, _NEVER)
        _refresh(arcs, problem.costs, self._state, np.arange(blocks))
        self._dearest_edge = problem.edge_weights.max(initial=0) * problem.largest_label_cost
        self._lowest = problem.costs.min(axis=0)
        self._excess = self._measured_excess = self._measure_excess()

    def __call__(self, move: Move) -> float:
        """Make the best such move, and return the change in energy."""
        problem, alpha, self._now = self._problem, move.alpha, self._now + 1
        if self._dearest_edge / _HUGE > self._excess:
            self._forget_flows()
        moved = self._cut(alpha).astype(np.int32)
        self._proposal[moved] = alpha
        change = accept_if_better(self._arcs, problem.costs, self._labels, self._proposal, moved)
        if change:
            changed_at = self._state.changed_at
            _note_changes(self._arcs, moved, self._now, changed_at)
            _refresh(
                self._arcs, problem.costs, self._state, np.flatnonzero(changed_at == self._now)
            )
            self._excess += change
            if self._excess < self._measured_excess / _HUGE:  # the sum has lost its digits
                self._excess = self._measured_excess = self._measure_excess()
        return change

    def _measure_excess(self) -> float:
        return float((self._state.own_cost - self._lowest).sum() + self._state.edge_cost.sum() / 2)

    def _cut(self, alpha: int) -> np.ndarray:
        """Find the nodes that take alpha, by a minimum cut."""
        arcs, graph, rings, count = self._arcs, self._graph, 1, 0
        state, costs = self._state, self._problem.costs[alpha]
        wanted = state.changed_at >= self._cut_at[alpha]
        is_loaded, source_side = np.zeros_like(wanted), graph.queue[:0]
        _spare_hopeless(state, costs, self._flows.spans[alpha], alpha, wanted)
        _want_neighbours(graph, np.flatnonzero(wanted), wanted)
        while len(blocks := np.flatnonzero(wanted & ~is_loaded)):
            _load(arcs, graph, self._capacity, self._flows, state, costs, alpha, blocks)
            is_loaded[blocks] = True
            count = _open(graph, self._labels, alpha, blocks, self._loaded_nodes, count)
            source_side = graph.queue[: minimum_cut(graph, self._loaded_nodes[:count], 0)[0]]
            _want_outlets(graph, source_side, wanted)
            # A flow that must go far takes few rounds, as each loads twice as much.
            for _ in range(rings):
                _want_neighbours(graph, np.flatnonzero(wanted & ~is_loaded), wanted)
            rings *= 2
        blocks = np.flatnonzero(is_loaded)
        self._used = _unload(graph, self._capacity, self._flows, alpha, blocks, self._used)
        self._cut_at[alpha] = self._now
        if self._used > len(self._flows.arcs):
            self._forget_flows()
        return source_side

    def _forget_flows(self) -> None:
        self._flows.spans[:], self._cut_at[:], self._used = 0, _NEVER, 0


def flow_room(arcs: int, labels: int) -> int:
    """Return how many arcs' flows may be kept. Memory is taken only for those that are."""
    return arcs * max(labels // 3, 2)


@inlined
def _nodes_of(block: int, nodes: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, nodes))


@inlined
def _distance(matrix: np.ndarray, one: int, other: int) -> float:
    if len(matrix):
        return float(matrix[np.uint32(one), np.uint32(other)])
    return 0.0 if one == other else 1.0


@kernel
def _refresh(arcs: Adjacency, costs: np.ndarray, state: _State, blocks: np.ndarray) -> None:
    first, head, weight, matrix = arcs.first, arcs.head, arcs.weight, arcs.distances.matrix
    labels = state.labels
    for block in blocks:
        start, end = _nodes_of(block, len(labels))
        for node in range(start, end):
            total = 0.0
            for arc in range(first[node], first[node + np.uint64(1)]):
                if labels[head[arc]] != labels[node]:
                    total += weight[arc] * _distance(matrix, labels[node], labels[head[arc]])
            state.own_cost[node], state.edge_cost[node] = costs[labels[node], node], total


@kernel
def _spare_hopeless(
    state: _State, alpha_cost: np.ndarray, spans: np.ndarray, alpha: int, wanted: np.ndarray
) -> None:
    """Unmark the blocks with no flow, and no node that would gain even with free edges."""
    labels, own_cost, edge_cost = state.labels, state.own_cost, state.edge_cost
    for block in range(len(wanted)):
        if wanted[block] and spans[block, 0] == spans[block, 1]:
            start, end = _nodes_of(block, len(labels))
            may_gain = False
            for node in range(start, end):
                gain = (own_cost[node] - alpha_cost[node]) + edge_cost[node]
                may_gain |= (gain > 0) & (labels[node] != alpha)
            wanted[block] = may_gain


@kernel
def _load(
    arcs: Adjacency,
    graph: FlowGraph,
    capacity: np.ndarray,
    flows: _Flows,
    state: _State,
    alpha_cost: np.ndarray,
    alpha: int,
    blocks: np.ndarray,
) -> None:
    """Write the blocks' capacities and excess, and send as much of their old flow as fits."""
    first, head, weight, matrix = arcs.first, arcs.head, arcs.weight, arcs.distances.matrix
    residual, excess, labels, own_cost = graph.residual, graph.excess, state.labels, state.own_cost
    spans, flow_arcs, amounts = flows.spans[alpha], flows.arcs, flows.amounts
    for block in blocks:
        start, end = _nodes_of(block, len(labels))
        for node in range(start, end):
            label, gain = labels[node], own_cost[node] - alpha_cost[node]
            to_alpha = _distance(matrix, alpha, label)
            for arc in range(first[node], first[node + np.uint64(1)]):
                other, share = labels[head[arc]], to_alpha
                if other != label:
                    own_gain, share = expansion_terms(
                        _distance(matrix, label, other), _distance(matrix, alpha, other), to_alpha
                    )
                    gain += own_gain * weight[arc]
                residual[arc] = capacity[arc] = share * weight[arc]
            excess[node] = gain
        for place in range(np.uint64(spans[block, 0]), np.uint64(spans[block, 1])):
            arc = flow_arcs[place]
            amount = max(min(amounts[place], capacity[arc]), -capacity[arc])
            residual[arc] -= amount
            excess[head[graph.reverse_arc[arc]]] -= amount


@kernel
def _open(
    graph: FlowGraph,
    labels: np.ndarray,
    alpha: int,
    blocks: np.ndarray,
    nodes: np.ndarray,
    count: int,
) -> int:
    """Add the blocks' movable nodes to the first `count`, and make them all ready for a cut."""
    for block in blocks:
        start, end = _nodes_of(block, len(labels))
        for node in range(start, end):
            nodes[count] = node
            count += labels[node] != alpha
    for node in nodes[:count]:
        graph.height[node] = 0
    return count


@kernel
def _unload(
    graph: FlowGraph, capacity: np.ndarray, flows: _Flows, alpha: int, blocks: np.ndarray, used: int
) -> int:
    """Keep the blocks' flow. Returns the room then `used`, which may be more than there is."""
    first, residual, height = graph.first, graph.residual, graph.height
    spans, flow_arcs, amounts = flows.spans[alpha], flows.arcs, flows.amounts
    for block in blocks:
        start, end = _nodes_of(block, len(height))
        for node in range(start, end):
            height[node] = FIXED
        if used + np.int64(first[end]) - np.int64(first[start]) > len(flow_arcs):
            used = len(flow_arcs) + 1
            continue
        place, has_flow = np.uint64(used), False
        for arc in range(first[start], first[end]):  # most have none, and this loop is vectorised
            has_flow |= capacity[arc] != residual[arc]
        for arc in range(first[start], first[end] if has_flow else first[start]):
            flow_arcs[place], amounts[place] = arc, capacity[arc] - residual[arc]
            place += np.uint64(capacity[arc] != residual[arc])
        count, old = int(np.int64(place)) - used, spans[block, 0]
        if count > spans[block, 2] - old:
            spans[block, 0], spans[block, 2], used = used, used + count, used + count
        else:
            for number in range(count):
                flow_arcs[old + number] = flow_arcs[used + number]
                amounts[old + number] = amounts[used + number]
        spans[block, 1] = spans[block, 0] + count
    return used


@kernel
def _want_outlets(graph: FlowGraph, nodes: np.ndarray, wanted: np.ndarray) -> None:
    """Mark the blocks to which these nodes could send more flow."""
    for node in nodes:
        for arc in range(graph.first[node], graph.first[node + 1]):
            wanted[graph.head[arc] // BLOCK] |= graph.residual[arc] > 0


@kernel
def _want_neighbours(graph: FlowGraph, blocks: np.ndarray, wanted: np.ndarray) -> None:
    for block in blocks:
        start, end = _nodes_of(block, len(graph.height))
        for arc in range(graph.first[start], graph.first[end]):
            wanted[graph.head[arc] // BLOCK] = True


@kernel
def _note_changes(arcs: Adjacency, moved: np.ndarray, now: int, changed_at: np.ndarray) -> None:
    for node in moved:
        changed_at[node // BLOCK] = now
        for arc in range(arcs.first[node], arcs.first[node + 1]):
            changed_at[arcs.head[arc] // BLOCK] = now
