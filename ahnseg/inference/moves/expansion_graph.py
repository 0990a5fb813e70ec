"""Range expansion of a Potts hierarchy, on one flow graph that lasts for the whole solve.

Capacities depend on the current labels but not on alpha, so they are rewritten only around nodes
that move. Each label's flow is kept to start its next cut. Any flow within the capacities leaves
the minimum cut as it is, so both shortcuts are exact.

Each node has a bit a, "takes alpha", and a bit b, "leaves its label", with a ≤ b. The table of
shares below comes from the cost of each term in those bits:

    term             on the a bits      b bits, labels equal   b bits, labels differ
    edge u, v        w/2 |a_u - a_v|    w/2 |b_u - b_v|        w/2 (2 - b_u - b_v)
    link i to c      k a_c (1 - a_i)    k b_i (1 - b_c)        k (1 - b_c)

A cost that is paid when one bit is 1 and another is 0 is the capacity of an arc from the first to
the second. The costs in the last column depend on one bit each, so they are gains from leaving.
An infinite arc from a to b keeps a ≤ b.
"""

from typing import NamedTuple

import numpy as np

from ahnseg.inference.maxflow import FIXED, FlowGraph, flow_graph, minimum_cut
from ahnseg.inference.moves.move_graph import Move
from ahnseg.inference.problem import (
    EDGE,
    LEAVE_EDGE,
    LEAVE_TO_CHILD,
    LEAVE_TO_PARENT,
    TAKE_TO_LEAVE,
    TO_CHILD,
    TO_PARENT,
    Adjacency,
    Problem,
    accept_if_better,
)
from ahnseg.network.network import FREE
from ahnseg.runtime.compiled import inlined, kernel

_NO_FLOW = np.empty(0, np.uint32), np.empty(0)

# The share of its weight that an arc can carry, and that its tail gains by leaving its label.
# Indexed by: whether the tail is a base node, the arc's kind, and whether both labels are equal.
_CAPACITY_SHARE, _GAIN_SHARE = np.zeros((2, 2, 8, 2))
_CAPACITY_SHARE[0, EDGE] = 0.5
_CAPACITY_SHARE[0, TO_CHILD] = 1
_CAPACITY_SHARE[0, TAKE_TO_LEAVE] = np.inf
_CAPACITY_SHARE[:, LEAVE_TO_PARENT, 1] = _GAIN_SHARE[0, LEAVE_TO_CHILD, 0] = 1
_CAPACITY_SHARE[0, LEAVE_EDGE, 1] = _GAIN_SHARE[0, LEAVE_EDGE, 0] = 0.5
# A base node's two bits are one, so one arc does the work of both.
_CAPACITY_SHARE[1, EDGE], _GAIN_SHARE[1, EDGE] = (0.5, 1), (0.5, 0)


class _State(NamedTuple):
    """What follows from the current labels. `label` has an entry a vertex, leave bits included."""

    label: np.ndarray
    boundary_gain: np.ndarray
    own_cost: np.ndarray


class RangeExpander:
    """Applies optimal range expansions to `labels`, in place. `arcs` must have leave bits."""

    def __init__(self, problem: Problem, arcs: Adjacency, labels: np.ndarray) -> None:
        self._problem, self._arcs, self._labels = problem, arcs, labels
        self._proposal = labels.copy()
        vertices, arc_count = len(arcs.first) - 1, len(arcs.head)
        self._graph = flow_graph(
            arcs.first, arcs.head, arcs.reverse_arc, np.empty(arc_count), logs=True
        )
        self._vertices = np.arange(vertices, dtype=np.uint32)
        self._state = _State(np.empty(vertices, np.int32), *np.empty((2, vertices)))
        self._flows: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._flow_budget = 2 * arc_count
        self._refresh(np.arange(len(labels), dtype=np.int32))

    def __call__(self, move: Move) -> float:
        """Make the best such move, and return the change in energy."""
        problem, graph, state, alpha = self._problem, self._graph, self._state, move.alpha
        old_flow = self._flows.pop(alpha, _NO_FLOW)
        self._flow_budget += len(old_flow[0])
        _set_excess(self._arcs, graph, state, problem.costs, problem.base_nodes, alpha)
        size, used = minimum_cut(graph, self._vertices, _restart_flow(graph, *old_flow))
        flow = np.empty(used, np.uint32), np.empty(used)
        kept = _take_flow(graph, *flow)
        if used <= self._flow_budget:
            self._flows[alpha] = flow[0][:kept], flow[1][:kept]
            self._flow_budget -= kept
        moved = _propose(
            graph.queue[:size], self._labels, problem.base_nodes, alpha, self._proposal
        )
        if not len(moved):
            return 0.0
        change = accept_if_better(self._arcs, problem.costs, self._labels, self._proposal, moved)
        if change:
            self._refresh(moved)
            # Flows left from a huge cost would round away the small costs that remain.
            if -change / 1e6 > np.abs(state.own_cost).sum():
                self._flows.clear()
                self._flow_budget = 2 * len(graph.head)
        return change

    def smallest_best_move(self, alpha: int) -> np.ndarray:
        """Return the labels after the best expansion that moves least. Nothing is changed.

        The problem's costs may have been rewritten since the last call.
        """
        problem, graph, labels = self._problem, self._graph, self._labels
        own = problem.costs[labels, np.arange(len(labels))]
        self._state.own_cost[:] = np.append(own, own[problem.base_nodes :])
        _set_excess(self._arcs, graph, self._state, problem.costs, problem.base_nodes, alpha)
        size, used = minimum_cut(graph, self._vertices, 0)
        _take_flow(graph, np.empty(used, np.uint32), np.empty(used))
        proposal = labels.copy()
        _propose(graph.queue[:size], labels, problem.base_nodes, alpha, proposal)
        return proposal

    def _refresh(self, moved: np.ndarray) -> None:
        costs, base = self._problem.costs, self._problem.base_nodes
        residual = self._graph.residual
        stale = np.zeros(len(self._state.label), np.bool_)
        _set_capacities(self._arcs, residual, self._state, costs, self._labels, base, moved, stale)


@inlined
def _leave_bit(node: int, base: int, nodes: int) -> int:
    """Return the vertex that says whether `node` leaves its label. A base node is its own."""
    return node + (nodes - base if node >= base else 0)


@kernel
def _set_capacities(
    arcs: Adjacency,
    residual: np.ndarray,
    state: _State,
    costs: np.ndarray,
    labels: np.ndarray,
    base: int,
    moved: np.ndarray,
    stale: np.ndarray,
) -> None:
    """Bring the graph and `state` up to date at the moved nodes and their neighbours."""
    first, head, reverse_arc = arcs.first, arcs.head, arcs.reverse_arc
    weight, kind = arcs.weight, arcs.kind
    label, boundary_gain, own_cost = state.label, state.boundary_gain, state.own_cost
    nodes = len(labels)
    for node in moved:
        leave = _leave_bit(node, base, nodes)
        label[node] = label[leave] = labels[node]
        own_cost[node] = own_cost[leave] = costs[labels[node], node]
        stale[node] = stale[leave] = True
    for node in moved[: len(moved) if len(moved) < nodes else 0]:
        # Only arcs between leave bits depend on labels, and a base node is its own leave bit.
        leave = _leave_bit(node, base, nodes)
        for arc in range(first[leave], first[leave + 1]):
            other = head[arc]
            if kind[arc] == LEAVE_TO_CHILD:  # spares visiting thousands of children in full
                same = label[other] == label[leave]
                residual[reverse_arc[arc]] = weight[arc] if same else 0.0
            elif kind[arc] != TO_PARENT:
                stale[other] = True
    for vertex in range(len(label)):
        if not stale[vertex]:
            continue
        gain, own, is_base = 0.0, label[vertex], np.uint8(vertex < base)
        for arc in range(first[vertex], first[vertex + 1]):
            same = np.uint8(label[head[arc]] == own)
            residual[arc] = _CAPACITY_SHARE[is_base, kind[arc], same] * weight[arc]
            gain += _GAIN_SHARE[is_base, kind[arc], same] * weight[arc]
        boundary_gain[vertex] = gain


@kernel
def _set_excess(
    arcs: Adjacency, graph: FlowGraph, state: _State, costs: np.ndarray, base: int, alpha: int
) -> None:
    """Write each vertex's gain from moving to `alpha`, given (labels + 1, nodes) `costs`."""
    first, head, excess, height = arcs.first, arcs.head, graph.excess, graph.height
    label, boundary_gain, own_cost = state.label, state.boundary_gain, state.own_cost
    nodes = costs.shape[1]
    alpha_cost, free_cost = costs[alpha], costs[FREE]
    for node in range(base):
        excess[node] = (own_cost[node] - alpha_cost[node]) + boundary_gain[node]
        height[node] = FIXED if label[node] == alpha else 0
    for node in range(base):
        # A base node at alpha is part of the source, so its arcs out are terminal arcs.
        if label[node] == alpha and boundary_gain[node] > 0:
            for arc in range(first[node], first[node + 1]):
                if head[arc] < base:
                    excess[head[arc]] += graph.residual[arc]
    for node in range(base, nodes):
        leave = node + nodes - base
        excess[node], height[node] = free_cost[node] - alpha_cost[node], 0
        excess[leave] = (own_cost[node] - free_cost[node]) + boundary_gain[leave]
        height[leave] = FIXED if label[node] == alpha or label[node] == FREE else 0


@kernel
def _restart_flow(graph: FlowGraph, arcs: np.ndarray, amounts: np.ndarray) -> int:
    """Send as much of an earlier flow as still fits. Returns the number of arcs used."""
    head, reverse_arc, residual = graph.head, graph.reverse_arc, graph.residual
    excess, height, used = graph.excess, graph.height, graph.used
    used_arcs, capacities = graph.used_arcs, graph.capacities
    count = 0
    for index in range(len(arcs)):
        arc = arcs[index]
        reverse, amount = reverse_arc[arc], min(amounts[index], residual[arc])
        if height[head[arc]] == FIXED or height[head[reverse]] == FIXED:
            continue
        capacities[count, 0], capacities[count, 1] = residual[arc], residual[reverse]
        residual[arc] -= amount
        residual[reverse] += amount
        excess[head[reverse]] -= amount
        excess[head[arc]] += amount
        used[arc] = used[reverse] = True
        used_arcs[count] = arc
        count += 1
    return count


@kernel
def _take_flow(graph: FlowGraph, arcs: np.ndarray, amounts: np.ndarray) -> int:
    """Move the flow out of the graph into `arcs` and `amounts`. Returns how many carry some."""
    reverse_arc, residual, used = graph.reverse_arc, graph.residual, graph.used
    used_arcs, capacities = graph.used_arcs, graph.capacities
    count = 0
    for index in range(len(arcs)):
        arc, forward, backward = used_arcs[index], capacities[index, 0], capacities[index, 1]
        reverse = reverse_arc[arc]
        # Measured on the smaller capacity, as the larger may be infinite.
        amount = forward - residual[arc] if forward < backward else residual[reverse] - backward
        arcs[count], amounts[count] = arc if amount > 0 else reverse, abs(amount)
        count += amount != 0
        residual[arc], residual[reverse] = forward, backward
        used[arc] = used[reverse] = False
    return count


def _propose(
    source_side: np.ndarray, labels: np.ndarray, base: int, alpha: int, proposal: np.ndarray
) -> np.ndarray:
    """Write the cut's labels in `proposal`. Returns the nodes that differ from `labels`."""
    nodes, upper = len(labels), proposal[base:]
    upper[labels[base:] == alpha] = FREE
    upper[source_side[source_side >= nodes] - nodes] = FREE
    proposal[source_side[source_side < nodes]] = alpha
    changed = source_side[source_side < base], base + np.flatnonzero(upper != labels[base:])
    return np.concatenate(changed, dtype=np.int32)
