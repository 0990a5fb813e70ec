"""The four graph-cut methods: cycles of optimal moves."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from ahnseg.inference.maxflow import ENGINES
from ahnseg.inference.moves.coarse import coarsen
from ahnseg.inference.moves.expansion_graph import RangeExpander
from ahnseg.inference.moves.flat_expansion import FlatExpander
from ahnseg.inference.moves.icm import sweep_locally
from ahnseg.inference.moves.move_graph import Move, MoveMaker
from ahnseg.inference.problem import (
    Adjacency,
    Problem,
    as_metric,
    build_adjacency,
    lowest_unary_labels,
)
from ahnseg.inference.run import CONVERGED, TIME_LIMIT, Run
from ahnseg.network.network import FREE

Mover = Callable[[Move], float]
_FEW_SWEEPS = 10
_LOCAL_SWEEPS, _MANY_LINKS = 2, 50_000
_SWEEPS_OF_PATCHES = 3


def range_expansion(run: Run) -> str:
    problem = run.problem
    moves = [Move(alpha, ranged=True) for alpha in range(problem.label_count)]
    arcs = build_adjacency(problem, leave_bits=True)
    if run.may_choose_start and (coarse := coarsen(problem, arcs, run.labels)):
        run.offer(_coarse_start(run, problem, arcs, *coarse))
        run.record("coarse start")
    elif run.may_choose_start and len(problem.links) >= _MANY_LINKS:
        # A cut is slow while regions are free, as each then sends flow through half its links.
        run.moved("local start", sweep_locally(problem, arcs, run.labels, _LOCAL_SWEEPS))
    return _cycle(run, moves, _range_expander(problem, arcs, run.labels, run.maxflow))


def range_swap(run: Run) -> str:
    labels = range(run.problem.label_count)
    # With one label there is no pair, but auxiliary nodes still choose between it and FREE.
    moves = [Move(*pair, ranged=True) for pair in combinations(labels, 2)] or [Move(0, ranged=True)]
    return _cycle(run, moves, MoveMaker(run.problem, run.labels, ENGINES[run.maxflow]))


def alpha_expansion(run: Run) -> str:
    moves = [Move(alpha) for alpha in _labels_and_free(run.problem)]
    return _cycle(run, moves, _metric_mover(run))


def alpha_beta_swap(run: Run) -> str:
    moves = [Move(*pair) for pair in combinations(_labels_and_free(run.problem), 2)]
    return _cycle(run, moves, _metric_mover(run))


def _labels_and_free(problem: Problem) -> list[int]:
    labels = list(range(problem.label_count))
    return labels if problem.is_flat else [*labels, FREE]


def _metric_mover(run: Run) -> Mover:
    return MoveMaker(as_metric(run.problem), run.labels, ENGINES[run.maxflow])


def _range_expander(problem: Problem, arcs: Adjacency, labels: np.ndarray, maxflow: str) -> Mover:
    if maxflow == "push-relabel" and problem.is_flat:
        return FlatExpander(problem, arcs, labels)
    if maxflow == "push-relabel" and problem.label_costs is None:
        return RangeExpander(problem, arcs, labels)
    return MoveMaker(problem, labels, ENGINES[maxflow])


def _cycle(run: Run, moves: Sequence[Move], make: Mover) -> str:
    """Repeat `moves` until none helps. A move need not be tried again right after it succeeds."""
    settled = 0
    while settled < len(moves):
        if limit := run.next_iteration():
            return limit
        for move in moves:
            if run.out_of_time:
                return TIME_LIMIT
            change = make(move)
            run.moved(str(move), change)
            settled = 1 if change else settled + 1
            if settled == len(moves):
                break
    return CONVERGED


def _coarse_start(
    run: Run, problem: Problem, arcs: Adjacency, merged: Problem, node_in_merged: np.ndarray
) -> np.ndarray:
    """Find starting labels by solving the `merged` problem. Patches are merged again and again."""
    labels, merged_arcs = lowest_unary_labels(merged), build_adjacency(merged, leave_bits=True)
    if merged.is_flat and (coarser := coarsen(merged, merged_arcs, labels)):
        labels = _coarse_start(run, merged, merged_arcs, *coarser)
    make = _range_expander(merged, merged_arcs, labels, run.maxflow)
    _sweep(merged, make, lambda: run.out_of_time, 1 if merged.is_flat else _FEW_SWEEPS)
    labels = labels[node_in_merged]
    if problem.is_flat:  # the patches' ragged outlines are cheaper to mend without a cut
        sweep_locally(problem, arcs, labels, _SWEEPS_OF_PATCHES)
    return labels


def expand_ranges(
    problem: Problem,
    labels: np.ndarray,
    out_of_time: Callable[[], bool],
    maxflow: str = "push-relabel",
) -> None:
    """Run a few sweeps of range expansion in place, with no history."""
    make = _range_expander(problem, build_adjacency(problem, leave_bits=True), labels, maxflow)
    _sweep(problem, make, out_of_time, _FEW_SWEEPS)


def _sweep(problem: Problem, make: Mover, out_of_time: Callable[[], bool], sweeps: int) -> None:
    moves = [Move(alpha, ranged=True) for alpha in range(problem.label_count)]
    for _ in range(sweeps):
        if not sum(make(move) for move in moves if not out_of_time()):
            break
