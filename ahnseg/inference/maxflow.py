"""Solve a binary labelling problem by a minimum cut, with our push-relabel or with PyMaxflow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ahnseg.inference.push_relabel import flow_graph, minimum_cut
from ahnseg.runtime.compiled import kernel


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
