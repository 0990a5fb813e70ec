"""The `exact` method: range expansion, and then branch and bound to prove the optimum."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from math import floor, inf, ldexp
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ahnseg.inference.exact.persistency import (
    fix_nodes,
    forbidding,
    has_whole_costs,
    labels_in_use,
    normalise,
)
from ahnseg.inference.exact.relaxation import (
    Duals,
    MessageRelaxation,
    Relaxation,
    core_problem,
    slack_nodes,
    with_neighbours,
)
from ahnseg.inference.moves.methods import expand_ranges, range_expansion
from ahnseg.inference.options import PROOF_SECONDS
from ahnseg.inference.problem import Problem
from ahnseg.inference.run import CONVERGED, MEMORY_LIMIT, TIME_LIMIT, TOLERANCE, Run
from ahnseg.network.network import FREE
from ahnseg.runtime.limits import memory_limit
from ahnseg.runtime.messages import log

_FIRST_ITERATIONS, _LEAST_PATIENCE = 20, 600
# Work × iterations between two looks at the clock.
_WORK_A_LOOK = 20_000_000
_DEEPEST = 150
# A part of so many nodes is left to its core once under this share of them is in doubt.
_LARGE_PART, _FEW_IN_DOUBT = 3000, 0.1
_FIRST_RINGS, _LARGEST_CORE = 3, 0.5
PROOF_BYTES = 2 << 30
_SECONDS_BETWEEN_REPORTS = 5
# Below this, a grain could be lost in rounding.
_FINEST_GRAIN = 1e-8


@dataclass
class Part:
    """A connected component of the problem.

    `nodes` are its nodes' numbers in the whole. Each node's least cost is 0.
    """

    nodes: np.ndarray
    problem: Problem
    labels: np.ndarray
    energy: float
    bound: float = 0.0

    def offer(self, labels: np.ndarray) -> bool:
        """Keep `labels` if they are the best yet."""
        if better := (energy := self.problem.measure(labels)) < self.energy:
            self.labels, self.energy = labels.copy(), energy
        return better


def connected_parts(problem: Problem, labels: np.ndarray) -> list[Part]:
    """Split a problem into its connected components, the smallest first."""
    if not (size := problem.node_count):
        return []
    ends = np.concatenate([problem.edges, problem.links]).T
    graph = coo_array((np.ones(ends.shape[1], np.bool_), tuple(ends)), (size, size))
    count, part_of = connected_components(graph, directed=False)

    def grouped(owners: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum(np.bincount(owners, minlength=count))
        return np.split(np.argsort(owners, kind="stable"), ends[:-1])

    groups = map(grouped, (part_of, part_of[problem.edges[:, 0]], part_of[problem.links[:, 0]]))
    position, parts = np.empty(size, np.int32), []
    for nodes, edges, links in zip(*groups, strict=True):
        position[nodes] = np.arange(len(nodes))
        costs = problem.costs.take(nodes, 1)
        costs -= costs.min(axis=0)
        pairs = (
            *(position[problem.edges.take(edges, 0)], problem.edge_weights[edges]),
            *(position[problem.links.take(links, 0)], problem.link_weights[links]),
        )
        for array in pairs:
            array.flags.writeable = False  # as the kernels were compiled for
        own = Problem(int(np.isinf(costs[FREE]).sum()), costs, *pairs, problem.label_costs)
        parts.append(Part(nodes, own, labels[nodes], own.measure(labels[nodes])))
    return sorted(parts, key=lambda part: len(part.nodes))


class _Fork(NamedTuple):
    """What a relaxation that fell short suggests. It rules out what is `hopeless`, as in costs."""

    hopeless: np.ndarray
    below: float
    urgency: np.ndarray
    rounded: np.ndarray


class _NearlySettled(NamedTuple):
    """What a relaxation leaves when it has settled all but a few nodes."""

    duals: Duals
    in_doubt: np.ndarray
    rounded: np.ndarray


@dataclass
class Prover:
    """Runs branch and bound.

    Works on a normalised problem, whose energies differ by multiples of `grain` if that is set.
    `watch` is called now and then, with the best energy and bound so far.
    """

    out_of_time: Callable[[], bool]
    watch: Callable[[float, float], None]
    memory: float
    grain: float
    fixed_share: float = 0.0
    _standing: Callable[[], tuple[float, float]] = field(init=False)

    def bound(
        self,
        problem: Problem,
        labels: np.ndarray,
        tolerance: float,
        target: float = inf,
        depth: int = 0,
    ) -> float:
        """Return a lower bound, and improve `labels` in place.

        Within the budgets, the bound comes within `tolerance` of their energy or of `target`.
        """
        nodes, rest = fix_nodes(problem, labels, self.out_of_time)
        parts = connected_parts(rest, labels[nodes])
        fixed = problem.measure(labels) - sum(part.energy for part in parts)
        if not depth:
            self.fixed_share = 1 - len(nodes) / problem.node_count
            self._standing = lambda: (
                fixed + sum(part.energy for part in parts),
                fixed + sum(part.bound for part in parts),
            )
        # Every part is relaxed before any is split, so that one hard part starves no other.
        total, unfinished = fixed, []
        for part in parts:
            if total >= target or self.out_of_time():
                break
            slack = tolerance * len(part.nodes) / len(nodes)
            if outcome := self._relax(part, slack, target - total, stop_early=True):
                unfinished.append((part, outcome, slack))
            total += part.bound
        for part, outcome, slack in unfinished:
            others = total - part.bound
            self._finish(part, outcome, slack, target - others, depth + 1)
            total = others + part.bound
        for part in parts:
            labels[nodes[part.nodes]] = part.labels
        return total

    def _relax(
        self, part: Part, tolerance: float, target: float, stop_early: bool
    ) -> _Fork | _NearlySettled | None:
        """Raise the part's bound until it is high enough, or until it stalls.

        With `stop_early`, it also stops once a core could do the rest.
        """
        problem = part.problem
        if self._settled(part, tolerance, target) or not self._fits(part, 0):
            return None
        is_potts = problem.label_costs is None
        relaxation = Relaxation(problem, part.labels) if is_potts else MessageRelaxation(problem)
        done, review, earlier_gap = 0, _LEAST_PATIENCE // 2, inf
        while not self.out_of_time():
            count = min(_FIRST_ITERATIONS + done // 8, _WORK_A_LOOK // (relaxation.work + 1) + 1)
            bound, ceiling = relaxation.advance(count)
            part.bound, done, rounded = max(part.bound, bound), done + count, relaxation.rounded()
            if not np.array_equal(rounded, part.labels):
                part.offer(rounded)
            if self._settled(part, tolerance, target):
                break
            if count * relaxation.work > _WORK_A_LOOK // 100 or done >= review:
                self.watch(*self._standing())
            if isinstance(relaxation, Relaxation):
                wanted = relaxation.wanted_label()
                if wanted is not None and self._fits(part, len(relaxation.in_play) + 1):
                    relaxation.bring_into_play(wanted)
                    continue
                if stop_early and self._suits_a_core(part, relaxation):
                    duals = relaxation.duals()
                    self.memory -= duals.size_in_bytes
                    return _NearlySettled(duals, relaxation.doubt() > 0, rounded)
            gap = min(part.energy, target) - part.bound
            stalled = ceiling - part.bound < gap / 4
            if done >= review:
                stalled |= gap > 0.7 * earlier_gap
                review, earlier_gap = 2 * done, gap
            if stalled and not self._polish(part, rounded.copy()):
                below = min(part.energy, target)
                hopeless = relaxation.reduced_costs() > below - bound + tolerance
                urgency = (relaxation.doubt() + 1e-6) * relaxation.node_weights
                return _Fork(hopeless, below, urgency, rounded)
        return None

    def _suits_a_core(self, part: Part, relaxation: Relaxation) -> bool:
        if len(part.nodes) < _LARGE_PART or len(part.problem.links):
            return False
        # Its duals are kept while the other parts are relaxed, and must leave room for them.
        if Relaxation.memory_needed(part.problem, len(relaxation.in_play)) > self.memory / 2:
            return False
        return bool((relaxation.doubt() > 0).mean() < _FEW_IN_DOUBT)

    def _finish(
        self,
        part: Part,
        outcome: _Fork | _NearlySettled,
        tolerance: float,
        target: float,
        depth: int,
    ) -> None:
        """Close the gap that `_relax` left."""
        if isinstance(outcome, _Fork):
            self._branch(part, outcome, tolerance, target, depth)
            return
        self._solve_core(part, outcome, tolerance, target, depth)
        self.memory += outcome.duals.size_in_bytes
        if not self.out_of_time() and (
            whole := self._relax(part, tolerance, target, stop_early=False)
        ):
            self._finish(part, whole, tolerance, target, depth)

    def _solve_core(
        self, part: Part, start: _NearlySettled, tolerance: float, target: float, depth: int
    ) -> None:
        """Solve the nodes in doubt alone, and widen them while they disagree with the others."""
        problem, (duals, in_core, labels), rings = part.problem, start, _FIRST_RINGS
        self._polish(part, labels.copy())  # a good answer, should the core use up the time
        core_prover = copy(self)
        core_prover.grain = 0.0  # a core's costs include duals, which are not whole numbers
        while not self.out_of_time() and not self._settled(part, tolerance, target):
            slack = slack_nodes(problem, duals, labels, tolerance / 2)
            wider = in_core | with_neighbours(problem, slack, rings)
            has_stopped_growing = rings > _FIRST_RINGS and np.array_equal(wider, in_core)
            if has_stopped_growing or not 0 < wider.mean() <= _LARGEST_CORE:
                return
            in_core, rings = wider, 2 * rings
            (core, outside), own = core_problem(problem, duals, in_core), labels[in_core]
            expand_ranges(core, own, self.out_of_time)
            enough = min(part.energy, target) - outside
            bound = core_prover.bound(core, own, tolerance / 2, enough, depth)
            labels[in_core] = own
            part.offer(labels)
            part.bound = max(part.bound, outside + bound)
            self.watch(*self._standing())

    def _branch(self, part: Part, fork: _Fork, tolerance: float, target: float, depth: int) -> None:
        size = 4 * part.problem.costs.nbytes + 40 * (
            len(part.problem.edges) + len(part.problem.links)
        )
        if self._settled(part, tolerance, target) or depth > _DEEPEST or size > self.memory:
            return
        self.memory -= size
        bounds = [fork.below]
        for forbidden in _cases(fork):
            if self.out_of_time():
                bounds.append(part.bound)
                break
            case, labels = forbidding(part.problem, forbidden), part.labels.copy()
            expand_ranges(case, labels, self.out_of_time)
            bounds.append(self.bound(case, labels, tolerance, min(part.energy, target), depth))
            part.offer(labels)
            self.watch(*self._standing())
        self.memory += size
        part.bound = max(part.bound, min(bounds))
        self._settled(part, tolerance, target)

    def _settled(self, part: Part, tolerance: float, target: float) -> bool:
        """Tell whether a part's gap is closed, after rounding its bound up to a possible energy."""
        gap = max(part.energy - part.bound, 0.0)
        if self.grain:
            gap = floor(gap / self.grain + 1e-3) * self.grain
        part.bound = part.energy - gap
        return part.bound >= min(part.energy, target) - tolerance

    def _polish(self, part: Part, labels: np.ndarray) -> bool:
        expand_ranges(part.problem, labels, self.out_of_time)
        return part.offer(labels)

    def _fits(self, part: Part, in_play: int) -> bool:
        if part.problem.label_costs is not None:
            return MessageRelaxation.memory_needed(part.problem) <= self.memory
        in_play = in_play or len(labels_in_use(part.labels, part.problem))
        return Relaxation.memory_needed(part.problem, in_play) <= self.memory


def _cases(fork: _Fork) -> list[np.ndarray]:
    """List the labels to forbid in each branch.

    Together, the branches hold every labelling whose energy is under `fork.below`.
    """
    open_nodes = (~fork.hopeless).sum(axis=0) > 1
    if open_nodes.mean() < 0.75:
        return [fork.hopeless]
    node = int(np.where(open_nodes, fork.urgency, -1).argmax())
    label = fork.rounded[node]
    if fork.hopeless[label, node]:
        label = fork.hopeless[:, node].argmin()
    takes, refuses = fork.hopeless.copy(), fork.hopeless.copy()
    takes[:, node], takes[label, node], refuses[label, node] = True, False, True
    return [takes, refuses]


def exact(run: Run) -> str:
    run.time_limit = run.time_limit or PROOF_SECONDS
    range_expansion(run)
    run.proved_excess, run.fixed_share, whole = 0.0, 1.0, has_whole_costs(run.problem)
    # A much better labelling calls for a finer tolerance, and so for another proof.
    while excess := run.problem.excess(run.labels):
        _prove(run, excess, whole)
        if run.is_optimal or run.out_of_time or run.problem.excess(run.labels) > excess / 2:
            break
    run.energy = run.problem.measure(run.labels)
    run.lower_bound = run.energy - max(run.problem.excess(run.labels) - run.proved_excess, 0)
    run.record("proof")
    return CONVERGED if run.is_optimal else TIME_LIMIT if run.out_of_time else MEMORY_LIMIT


def _prove(run: Run, excess: float, whole: bool) -> None:
    problem, power = normalise(run.problem, excess)
    floor, reported = run.problem.measure(run.labels) - excess, run.seconds

    def watch(energy: float, bound: float) -> None:
        nonlocal reported
        if (
            run.seconds < 1.2 * run.history[-1].seconds
            and run.seconds < reported + _SECONDS_BETWEEN_REPORTS
        ):
            return
        run.energy, run.lower_bound = (floor + ldexp(value, power) for value in (energy, bound))
        run.record("bounding")
        if run.seconds >= reported + _SECONDS_BETWEEN_REPORTS:
            reported = run.seconds
            log.info(
                "Proving the optimum: %.0f s of at most %g, gap %.3g%%",
                reported,
                run.time_limit,
                100 * (run.energy - run.lower_bound) / (abs(run.history[-1].energy) or excess),
            )

    grain = ldexp(0.5, -power) if whole else 0.0
    memory = min(PROOF_BYTES, memory_limit() / 4)
    prover = Prover(lambda: run.out_of_time, watch, memory, grain if grain > _FINEST_GRAIN else 0.0)
    run.proved_excess = ldexp(prover.bound(problem, run.labels, TOLERANCE / 8), power)
    run.fixed_share = prover.fixed_share
