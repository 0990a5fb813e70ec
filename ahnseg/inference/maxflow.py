"""Find minimum cuts, by our FIFO push-relabel or by PyMaxflow.

Push-relabel visits only what the flow reaches. A vertex's terminal arcs are one number, its excess:
what it gains by joining the source side. Vertices without a surplus are sinks of height 0, and are
never looked at until flow fills them. So a cut costs as much as the region in doubt, and not as
much as the graph.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ahnseg.runtime.compiled import kernel

_CUT_OFF = 1 << 30
_IN_CUT = _CUT_OFF + 1
FIXED = _CUT_OFF + 2


class FlowGraph(NamedTuple):
    """Arcs as in Adjacency, with the state of one flow and room to work.

    Before a cut, `height` is 0, or FIXED for a vertex to ignore. Every arc that carries flow is
    marked in `used` and listed, itself or its reverse arc, in `used_arcs`. A row of `capacities` is
    what that arc and its reverse arc could carry before. With no such log, the three are empty.
    """

    first: np.ndarray
    head: np.ndarray
    reverse_arc: np.ndarray
    residual: np.ndarray
    excess: np.ndarray
    height: np.ndarray
    used: np.ndarray
    used_arcs: np.ndarray
    capacities: np.ndarray
    next_arc: np.ndarray
    queue: np.ndarray
    filled: np.ndarray


def flow_graph(
    first: np.ndarray, head: np.ndarray, reverse_arc: np.ndarray, residual: np.ndarray, logs: bool
) -> FlowGraph:
    vertices, logged = len(first) - 1, len(head) if logs else 0
    state = np.zeros(vertices), np.zeros(vertices, np.int32), np.zeros(logged, np.bool_)
    log = np.empty(logged // 2, np.uint32), np.empty((logged // 2, 2))
    room = np.zeros((3, vertices + 1), np.uint32)
    return FlowGraph(first, head, reverse_arc, residual, *state, *log, *room)


@kernel
def minimum_cut(graph: FlowGraph, vertices: np.ndarray, used_count: int) -> tuple[int, int]:
    """Find a minimum cut. Return the sizes of its source side, left in `queue`, and of `used_arcs`.

    All but the uint32 `vertices` must be FIXED.
    """
    first, head, reverse_arc = graph.first, graph.head, graph.reverse_arc
    residual, excess, height = graph.residual, graph.excess, graph.height
    used, used_arcs, capacities = graph.used, graph.used_arcs, graph.capacities
    next_arc, queue, filled = graph.next_arc, graph.queue, graph.filled
    filled_count = 0
    for vertex in vertices:
        if excess[vertex] > 0 and height[vertex] == 0:
            height[vertex], next_arc[vertex] = 1, first[vertex]
            queue[filled_count] = filled[filled_count] = vertex
            filled_count += 1
    front, back = 0, filled_count
    work, relabel_cost = np.int64(0), np.int64(0)
    while front != back:
        vertex = queue[front]
        front = front + 1 if front + 1 < len(queue) else 0
        surplus, level = excess[vertex], height[vertex]
        arc, end = next_arc[vertex], first[vertex + 1]
        while surplus > 0 and level < _CUT_OFF:
            if arc == end:
                lowest = _CUT_OFF - 1
                for candidate in range(first[vertex], end):
                    if residual[candidate] > 0 and height[head[candidate]] < lowest:
                        lowest, arc = height[head[candidate]], candidate
                        if lowest == level:
                            break
                work += np.int64(end - first[vertex]) + 4
                level = lowest + 1 if lowest < len(excess) else _CUT_OFF
                continue
            other = head[arc]
            if residual[arc] <= 0 or height[other] != level - 1:
                arc += np.uint64(1)
                continue
            amount, before = min(surplus, residual[arc]), excess[other]
            if level == 1:
                # Giving a sink no more than it takes spares sending the rest back.
                if amount >= -before:
                    amount = -before
                    height[other], next_arc[other] = 1, first[other]
                    filled[filled_count] = other
                    filled_count += 1
            elif before == 0:
                queue[back] = other
                back = back + 1 if back + 1 < len(queue) else 0
            surplus -= amount
            excess[other] = before + amount
            reverse = reverse_arc[arc]
            if len(used) and not used[arc]:
                used[arc] = used[reverse] = True
                used_arcs[used_count] = arc
                capacities[used_count, 0] = residual[arc]
                capacities[used_count, 1] = residual[reverse]
                used_count += 1
            residual[arc] -= amount
            residual[reverse] += amount
        excess[vertex], height[vertex], next_arc[vertex] = surplus, level, arc
        if work > relabel_cost + 8 * filled_count:
            back, relabel_cost = _relabel_all(graph, filled_count)
            front, work = 0, np.int64(0)
    return _source_side(graph, filled_count), used_count


@kernel
def _relabel_all(graph: FlowGraph, filled_count: int) -> tuple[int, np.int64]:
    """Set heights to true distances and queue the active vertices. Returns their count and cost."""
    first, head, reverse_arc = graph.first, graph.head, graph.reverse_arc
    residual, excess, height = graph.residual, graph.excess, graph.height
    next_arc, queue, filled = graph.next_arc, graph.queue, graph.filled
    unseen = -1
    reached, waiting, cost = 0, 0, np.int64(0)
    for vertex in filled[:filled_count]:
        if height[vertex] == _CUT_OFF:
            continue
        beside_sink = False
        if height[vertex] == 1:
            for arc in range(next_arc[vertex], first[vertex + 1]):
                if residual[arc] > 0 and height[head[arc]] == 0:
                    beside_sink, next_arc[vertex] = True, arc
                    break
        if beside_sink:
            queue[reached] = vertex
            reached += 1
        else:
            height[vertex], next_arc[vertex] = unseen, first[vertex]
            waiting += 1
    front = 0
    while front < reached and waiting:
        vertex = queue[front]
        front += 1
        cost += np.int64(first[vertex + 1] - first[vertex])
        for arc in range(first[vertex], first[vertex + 1]):
            other = head[arc]
            if height[other] == unseen and residual[reverse_arc[arc]] > 0:
                height[other] = height[vertex] + 1
                queue[reached] = other
                reached += 1
                waiting -= 1
    active = 0
    for vertex in filled[:filled_count]:
        if height[vertex] == unseen:
            height[vertex] = _CUT_OFF
        elif height[vertex] < _CUT_OFF and excess[vertex] > 0:
            queue[active] = vertex
            active += 1
    return active, cost


@kernel
def _source_side(graph: FlowGraph, filled_count: int) -> int:
    """List in `queue` whatever the stranded excess can still reach."""
    first, head, residual = graph.first, graph.head, graph.residual
    excess, height, queue = graph.excess, graph.height, graph.queue
    filled = graph.filled
    size = front = 0
    for vertex in filled[:filled_count]:
        if excess[vertex] > 0:
            height[vertex], queue[size] = _IN_CUT, vertex
            size += 1
    while front < size:
        vertex = queue[front]
        front += 1
        for arc in range(first[vertex], first[vertex + 1]):
            if residual[arc] > 0 and height[head[arc]] < _IN_CUT:
                height[head[arc]], queue[size] = _IN_CUT, head[arc]
                size += 1
    return size


class BinaryProblem(NamedTuple):
    """Minimise over bits z: -gain·z, plus for each pair (u, v) its capacities[0] if z_u > z_v
    and its capacities[1] if z_v > z_u."""

    gain: np.ndarray
    pairs: np.ndarray
    capacities: np.ndarray


def cut_by_push_relabel(problem: BinaryProblem) -> np.ndarray:
    """Solve a binary problem by push-relabel, and return the minimiser with the fewest ones."""
    arcs = problem.pairs.size
    first = np.zeros(len(problem.gain) + 2, np.uint32)
    head, reverse_arc, residual = (
        np.empty(arcs, np.uint32),
        np.empty(arcs, np.uint32),
        np.empty(arcs),
    )
    _sort_arcs(problem.pairs, problem.capacities, first, head, reverse_arc, residual)
    graph = flow_graph(first[:-1], head, reverse_arc, residual, logs=False)
    graph.excess[:] = problem.gain
    size, _ = minimum_cut(graph, np.arange(len(problem.gain), dtype=np.uint32), 0)
    bits = np.zeros(len(problem.gain), np.bool_)
    bits[graph.queue[:size]] = True
    return bits


def cut_by_boykov_kolmogorov(problem: BinaryProblem) -> np.ndarray:
    """Find the same minimiser with PyMaxflow.

    Its sink side is the ones, as ties fall on the source.
    """
    import maxflow

    graph = maxflow.GraphFloat(len(problem.gain), len(problem.pairs))
    vertices = graph.add_nodes(len(problem.gain)).astype(np.int64)
    if len(problem.pairs):
        one, other = problem.pairs.T.astype(np.int64)
        graph.add_edges(one, other, problem.capacities[:, 1], problem.capacities[:, 0])
    graph.add_grid_tedges(vertices, np.maximum(-problem.gain, 0), np.maximum(problem.gain, 0))
    graph.maxflow()
    return np.asarray(graph.get_grid_segments(vertices), np.bool_)


Engine = Callable[[BinaryProblem], np.ndarray]
ENGINES: dict[str, Engine] = {"push-relabel": cut_by_push_relabel, "bk": cut_by_boykov_kolmogorov}


@kernel
def _sort_arcs(
    pairs: np.ndarray,
    capacities: np.ndarray,
    first: np.ndarray,
    head: np.ndarray,
    reverse_arc: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Turn a BinaryProblem's pairs into a FlowGraph's arcs. `first` has two spare entries."""
    for index in range(len(pairs)):
        first[pairs[index, 0] + 2] += 1
        first[pairs[index, 1] + 2] += 1
    for vertex in range(2, len(first)):
        first[vertex] += first[vertex - 1]
    for index in range(len(pairs)):
        one, other = pairs[index, 0], pairs[index, 1]
        forward, backward = first[one + 1], first[other + 1]
        first[one + 1], first[other + 1] = forward + 1, backward + 1
        head[forward], head[backward] = other, one
        reverse_arc[forward], reverse_arc[backward] = backward, forward
        residual[forward], residual[backward] = capacities[index, 0], capacities[index, 1]
