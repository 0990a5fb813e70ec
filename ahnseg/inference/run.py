"""The state of one solve, which every method shares: its limits, best labels and history."""

from dataclasses import dataclass, field

import numpy as np

from ahnseg.inference.problem import Problem
from ahnseg.runtime.timing import clock

CONVERGED, ITERATION_LIMIT, TIME_LIMIT = "converged", "iteration-limit", "time-limit"
MEMORY_LIMIT = "memory-limit"
# A bound meets an energy if it comes within this share of the energy's excess.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Step:
    """The state after one move, or one iteration of a method that has no moves."""

    move: str
    seconds: float
    energy: float
    lower_bound: float | None = None


@dataclass
class Run:
    """One solve in progress. A method improves `labels` in place and returns why it stopped.

    `energy` and `lower_bound` are without the problem's offset. `proved_excess` is a bound on
    `Problem.excess`, and `fixed_share` the share of the nodes whose labels cuts have proved.
    """

    problem: Problem
    labels: np.ndarray
    maxflow: str
    max_iterations: int
    time_limit: float | None
    started: float
    may_choose_start: bool = True
    iterations: int = 0
    lower_bound: float | None = None
    proved_excess: float | None = None
    fixed_share: float | None = None
    history: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.energy = self.problem.measure(self.labels)
        self.record("start")

    @property
    def seconds(self) -> float:
        return clock() - self.started

    @property
    def out_of_time(self) -> bool:
        return self.time_limit is not None and self.seconds >= self.time_limit

    @property
    def is_optimal(self) -> bool:
        return self.proves(self.labels)

    def proves(self, labels: np.ndarray) -> bool:
        """Tell whether this run's bound meets the energy of `labels`."""
        proved = self.proved_excess
        return proved is not None and proved >= (1 - TOLERANCE) * self.problem.excess(labels)

    def offer(self, labels: np.ndarray) -> float:
        """Keep `labels` if they are the best yet. Returns their energy."""
        energy = self.problem.measure(labels)
        if energy < self.energy:
            self.labels[:], self.energy = labels, energy
        return energy

    def moved(self, move: str, change: float) -> None:
        """Note a move that has already been applied to `labels`."""
        self.energy += change
        if -change / 1e3 > abs(self.energy):  # the subtraction has lost its digits
            self.energy = self.problem.measure(self.labels)
        self.record(move)

    def record(self, move: str) -> None:
        offset = self.problem.offset
        bound = None if self.lower_bound is None else self.lower_bound + offset
        self.history.append(Step(move, self.seconds, self.energy + offset, bound))

    def next_iteration(self) -> str | None:
        """Count one more iteration, or say which limit forbids it."""
        if self.out_of_time:
            return TIME_LIMIT
        if self.iterations >= self.max_iterations:
            return ITERATION_LIMIT
        self.iterations += 1
        return None
