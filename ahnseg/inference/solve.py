"""One entry to all the methods."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.inference.options import IMPLEMENTATIONS, MAX_ITERATIONS, check_options
from ahnseg.inference.problem import lowest_unary_labels, prepare
from ahnseg.inference.run import CONVERGED, Run, Step
from ahnseg.network.constructors import potts_grid, robust_pn
from ahnseg.network.energy import checked_labels, energy
from ahnseg.network.network import Network
from ahnseg.runtime.checks import LARGEST, within
from ahnseg.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class Solution:
    """The best labelling that a method saw.

    Attributes:
        labels: One a node, base layer first; -1 is FREE.
        stopped: "converged", "iteration-limit" or "time-limit".
        lower_bound: No labelling has a lower energy. Set by TRW-S and by `certify`.
        history: The best energy so far at the start and after each move or iteration.
        tiles: How many parts of the picture were solved one after another.
    """

    labels: np.ndarray
    energy: float
    method: str
    stopped: str
    iterations: int
    seconds: float
    lower_bound: float | None
    history: tuple[Step, ...] = field(repr=False)
    tiles: int = field(default=1, repr=False)

    @property
    def converged(self) -> bool:
        return self.stopped == CONVERGED

    @property
    def gap(self) -> float | None:
        """At most how far `energy` is above the optimum."""
        return None if self.lower_bound is None else max(self.energy - self.lower_bound, 0.0)


def solve(
    network: Network,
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
        method: One of METHODS.
        maxflow: "push-relabel" or "bk", for the four graph-cut methods.
        initial: Labels to start from. By default base nodes take their lowest unary and the
            others are free, and range expansion first solves a coarser network.
        max_iterations: An iteration is one sweep over all moves, or over all messages.
        time_limit: Seconds, checked between moves or iterations. Compilation does not count.
        certify: Also run TRW-S, under the same limits, for a lower bound.
    """
    # Callers may give a limit as a fraction or as infinity, which a config cannot hold.
    if within(max_iterations, 1, math.inf):
        max_iterations = math.ceil(min(max_iterations, LARGEST))
    if within(time_limit, LARGEST, math.inf):
        time_limit = None
    check_options(method, maxflow, max_iterations, time_limit)
    terms = len(network.edges), len(network.links)
    for used in {method, "trws" if certify else method}:
        needed = memory_needed(used, network.node_count, network.label_count, *terms)
        require_memory(needed, f"{used} on this network", "use a smaller network")
    if time_limit is not None:
        warm_up(method, maxflow)
    started = time.perf_counter()
    problem = prepare(network)
    labels = lowest_unary_labels(problem) if initial is None else checked_labels(network, initial)
    run = Run(problem, labels, maxflow, initial is None, max_iterations, time_limit, started)
    stopped = _implementation(method)(run)
    bound, final, history = run.history[-1].lower_bound, energy(network, labels), tuple(run.history)
    solution = Solution(labels, final, method, stopped, run.iterations, run.seconds, bound, history)
    return certified(network, solution, max_iterations, time_limit) if certify else solution


def certified(
    network: Network, solution: Solution, max_iterations: int, time_limit: float | None
) -> Solution:
    """The solution with a lower bound."""
    problem = prepare(network)
    # Every pair costs at least 0, which is a bound even if TRW-S gets no time at all.
    bounds = [solution.lower_bound, float(problem.costs.min(axis=0).sum()) + problem.offset]
    if solution.method != "trws":
        limits: dict[str, Any] = {"max_iterations": max_iterations, "time_limit": time_limit}
        bounds.append(solve(network, "trws", initial=solution.labels, **limits).lower_bound)
    return replace(solution, lower_bound=max(bound for bound in bounds if bound is not None))


def memory_needed(method: str, nodes: int, labels: int, edges: int, links: int) -> int:
    """Roughly the bytes that a method allocates."""
    if method in ("trws", "bp"):
        return (edges + links) * (8 * labels + 100) + nodes * 40 * (labels + 1)
    return 45 * (2 * edges + 4 * links) + nodes * 16 * (labels + 8)


@cache
def warm_up(method: str, maxflow: str) -> None:
    """Compile or load a method's kernels, so that they are not timed."""
    grid = potts_grid(np.arange(18.0).reshape(3, 3, 2) % 3)
    solve(robust_pn(grid, [range(9)], gamma_max=2.0, k=1.0), method, maxflow=maxflow)


def _implementation(method: str) -> Callable[[Run], str]:
    module, function = IMPLEMENTATIONS[method]
    found: Callable[[Run], str] = getattr(import_module(f"ahnseg.inference.{module}"), function)
    return found
