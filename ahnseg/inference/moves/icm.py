"""Iterated conditional modes: each node in turn takes its best label, given all the others."""

import numpy as np

from ahnseg.inference.problem import EDGE, TO_CHILD, TO_PARENT, Adjacency, Problem, build_adjacency
from ahnseg.inference.run import CONVERGED, Run
from ahnseg.network.network import FREE
from ahnseg.runtime.compiled import kernel


def icm(run: Run) -> str:
    """Sweep over the nodes until none changes. Return why it stopped."""
    arcs = build_adjacency(run.problem)
    stale = np.ones(run.problem.node_count, np.bool_)
    while not (limit := run.next_iteration()):
        change = _sweep(arcs, run.problem.costs, run.labels, stale)
        run.moved(f"sweep {run.iterations}", change)
        if not change:
            return CONVERGED
    return limit


def sweep_locally(problem: Problem, arcs: Adjacency, labels: np.ndarray, sweeps: int) -> float:
    """Run a few sweeps of ICM in place, and return the change in energy.

    The first visits only the auxiliary nodes, if there are any.
    """
    stale = np.arange(problem.node_count) >= (0 if problem.is_flat else problem.base_nodes)
    return sum(_sweep(arcs, problem.costs, labels, stale) for _ in range(sweeps))


@kernel
def _sweep(arcs: Adjacency, costs: np.ndarray, labels: np.ndarray, stale: np.ndarray) -> float:
    """Visit the nodes whose neighbours have changed. Returns the change in energy."""
    first, head, weight = arcs.first, arcs.head, arcs.weight
    kind, (matrix, with_matrix) = arcs.kind, arcs.distances
    change = 0.0
    support = np.empty(len(costs))
    for node in range(len(labels)):
        if not stale[node]:
            continue
        stale[node] = False
        # What each label saves, against a label that no neighbour has.
        support[:] = 0.0
        for arc in range(first[node], first[node + 1]):
            if kind[arc] > TO_CHILD:
                continue
            label, w = labels[head[arc]], weight[arc]
            if max(node, head[arc]) < with_matrix:
                for own in range(len(matrix)):
                    support[own] -= w * matrix[label, own]
                continue
            if label != FREE:
                support[label] += w
            if kind[arc] != TO_PARENT:
                support[FREE] += w / 2 if kind[arc] == EDGE else w
        current = best = labels[node]
        best_step = 0.0
        for label in range(FREE, len(costs) - 1):
            step = (costs[label, node] - costs[current, node]) - (support[label] - support[current])
            if step < best_step:
                best, best_step = label, step
        if best != current:
            labels[node] = best
            change += best_step
            for arc in range(first[node], first[node + 1]):
                # In a Potts model, a neighbour with the new label only gains a reason to keep it.
                if kind[arc] <= TO_CHILD and (labels[head[arc]] != best or node < with_matrix):
                    stale[head[arc]] = True
    return change
