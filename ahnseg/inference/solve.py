"""`solve`, the one entry to all the inference methods, and the Solution that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.errors import AhnsegError, param
from ahnseg.inference.options import (
    EXPANSIONS,
    IMPLEMENTATIONS,
    MAX_ITERATIONS,
    MAXFLOWS,
    check_options,
)
from ahnseg.inference.problem import lowest_unary_labels, prepare
from ahnseg.inference.run import CONVERGED, Run, Step
from ahnseg.network.builders import grid_network, robust_pn
from ahnseg.network.energy import check_labels, energy
from ahnseg.network.label_costs import shortcut
from ahnseg.network.network import FREE, Network
from ahnseg.network.storage import as_network
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.timing import clock


@dataclass(frozen=True, eq=False)
class Solution:
    """The best labelling that a method saw.

    Attributes:
        labels: One a node, base layer first; -1 is FREE.
        stopped: "converged", "iteration-limit", "time-limit" or "memory-limit".
        lower_bound: No labelling has a lower energy. Set by "exact", "trws" and `certify`.
        optimal: Whether the bound meets the energy, to a billionth of how far that lies above the
            sum of the nodes' least costs.
        fixed_share: The share of the nodes whose labels cuts proved, with "exact" or `certify`.
        history: The best energy so far at the start and after each move or iteration.
        tiles: How many parts of the picture were solved one after another.
        proof_seconds: With `certify`, the part of `seconds` that the proof took.
        proof_stopped: With `certify`, why the proof stopped, in the words of `stopped`.
    """

    labels: np.ndarray
    energy: float
    method: str
    stopped: str
    iterations: int
    seconds: float
    lower_bound: float | None
    history: tuple[Step, ...] = field(repr=False)
    optimal: bool = False
    fixed_share: float | None = None
    tiles: int = field(default=1, repr=False)
    proof_seconds: float | None = field(default=None, repr=False)
    proof_stopped: str | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.stopped == CONVERGED

    @property
    def gap(self) -> float | None:
        """At most how far `energy` is above the optimum."""
        return None if self.lower_bound is None else max(self.energy - self.lower_bound, 0.0)


def solve(
    network: Network | str | Path,
    method: str = "range-expansion",
    *,
    maxflow: str = "push-relabel",
    initial: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    time_limit: float | None = None,
    certify: bool = False,
) -> Solution:
    """Minimise the network's energy.

    Args:
        network: A Network, or the path of a network file.
        method: One of METHODS. The two expansions need `label_costs` that are a metric.
        maxflow: "push-relabel" or "bk", for the four graph-cut methods.
        initial: Labels to start from. By default base nodes take their lowest unary and the
            others are free, and range expansion first solves a coarser network.
        max_iterations: An iteration is one sweep over all moves, or over all messages.
        time_limit: Seconds, checked between moves or iterations. Compilation does not count.
            For "exact" and for `certify`, the default is 60.
        certify: Add the bound of "exact", under the same limits. The labels stay as they are.

    Returns:
        A Solution. Its `labels` have one entry for each node.

    Example:
        >>> grid = ahnseg.potts_grid([[[0, 5], [1, 0]]], weight=2)  # two pixels, two labels
        >>> solution = ahnseg.solve(grid, "exact")
        >>> solution.labels.tolist(), solution.energy, solution.optimal
        ([0, 0], 1.0, True)
    """
    check_options(method, maxflow, max_iterations, time_limit)
    network = as_network(network)
    _require_suited(method, network.label_costs)
    run, stopped = _run(network, method, maxflow, initial, max_iterations, time_limit)
    seconds, final, bound = run.seconds, energy(network, run.labels), run.history[-1].lower_bound
    solution = Solution(
        run.labels,
        final,
        method,
        stopped,
        run.iterations,
        seconds,
        None if bound is None else min(bound, final),
        tuple(run.history),
        run.is_optimal,
        run.fixed_share,
    )
    return (
        add_certificate(network, solution, time_limit)
        if certify and method != "exact"
        else solution
    )


def _require_suited(method: str, label_costs: np.ndarray | None) -> None:
    if method not in EXPANSIONS or label_costs is None or not (found := shortcut(label_costs)):
        return
    start, middle, end = found
    raise AhnsegError(
        f"{method} needs label_costs that are a metric, but going from label {start} to {end} "
        f"costs {label_costs[start, end]:g}, and by way of {middle} only "
        f"{label_costs[start, middle] + label_costs[middle, end]:g}; "
        f"use {param('method', EXPANSIONS[method])}, which needs no triangle inequality"
    )


def add_certificate(network: Network, solution: Solution, time_limit: float | None) -> Solution:
    """Add the exact method's bound to a solution. The proof starts from a copy of its labels."""
    proof, stopped = _run(
        network, "exact", MAXFLOWS[0], solution.labels, MAX_ITERATIONS, time_limit
    )
    seconds, bound = proof.seconds, proof.history[-1].lower_bound
    assert bound is not None
    return replace(
        solution,
        seconds=solution.seconds + seconds,
        lower_bound=min(bound, solution.energy),
        optimal=proof.proves(solution.labels),
        fixed_share=proof.fixed_share,
        proof_seconds=seconds,
        proof_stopped=stopped,
    )


def _run(
    network: Network,
    method: str,
    maxflow: str,
    initial: ArrayLike | None,
    max_iterations: int,
    time_limit: float | None,
) -> tuple[Run, str]:
    terms = len(network.edges), len(network.links)
    needed = memory_needed(method, network.node_count, network.label_count, *terms)
    require_memory(needed, f"{method} on this network", "use a smaller network")
    if time_limit is not None:
        warm_up(method, maxflow)
    improve, started = _implementation(method), clock()
    problem = prepare(network)
    labels = lowest_unary_labels(problem) if initial is None else check_labels(network, initial)
    if initial is not None and len(nodes := _at_forbidden_labels(network, labels)):
        raise AhnsegError(
            f"initial gives node {nodes[0]} the label {labels[nodes[0]]}, which its infinite unary "
            "forbids; give it another, or leave initial out"
        )
    run = Run(problem, labels, maxflow, max_iterations, time_limit, started, initial is None)
    stopped = improve(run)
    # A method that is cut short may still hold a forbidden label from a coarse or a rounded answer.
    if len(nodes := _at_forbidden_labels(network, run.labels)):
        run.labels[nodes] = lowest_unary_labels(problem)[nodes]
        run.energy = problem.measure(run.labels)
        run.record("allowed labels")
    return run, stopped


def _at_forbidden_labels(network: Network, labels: np.ndarray) -> np.ndarray:
    nodes = np.flatnonzero(labels != FREE) if network.forbids_labels else np.zeros(0, int)
    return nodes[np.isinf(network.unary[nodes, labels[nodes]])]


def memory_needed(method: str, nodes: int, labels: int, edges: int, links: int) -> int:
    """Estimate the bytes that a method allocates."""
    if method in ("trws", "bp"):
        return (edges + links) * (8 * labels + 100) + nodes * 40 * (labels + 1)
    copies = 3 if method == "exact" else 1
    return 45 * (2 * edges + 4 * links) + nodes * 16 * (copies * labels + 8)


@cache
def warm_up(method: str, maxflow: str) -> None:
    """Compile or load a method's kernels, so that they are not timed."""
    grid = grid_network(np.arange(18.0).reshape(3, 3, 2) % 3)
    solve(robust_pn(grid, [range(9)], gamma_max=2.0, k=1.0), method, maxflow=maxflow)
    if method == "exact":  # a triangle in which each node shuns one label needs every stage
        triangle = Network([3], 9 * np.eye(3), (), [(0, 1), (1, 2), (0, 2)], [1, 1, 1])
        solve(triangle, method, maxflow=maxflow)


def _implementation(method: str) -> Callable[[Run], str]:
    module, function = IMPLEMENTATIONS[method]
    found: Callable[[Run], str] = getattr(import_module(f"ahnseg.inference.{module}"), function)
    return found
