"""The relaxation of a problem with label costs, by TRW-S.

The primal-dual method has one dual for each pair and label, which is enough only for Potts edges.
"""

import numpy as np

from ahnseg.inference.message_passing.messages import Messages
from ahnseg.inference.problem import Problem, weight_at_nodes

# Gains fall off as 1 / iterations², so what is to come is about the last one times the iterations.
_HOPE = 4
# A label that leads by this share of its node's weight is half in doubt.
_SLIGHT_LEAD = 0.01


class MessageRelaxation:
    """It is used as `Relaxation` is, and every label is in play."""

    def __init__(self, problem: Problem) -> None:
        self._messages = Messages(problem, reweighted=True, keeps_beliefs=True)
        self._bound, self._iterations = 0.0, 0
        self.node_weights = weight_at_nodes(problem)
        self.work = (len(problem.edges) + len(problem.links)) * problem.label_count

    @staticmethod
    def memory_needed(problem: Problem) -> int:
        rows = len(problem.edges) + len(problem.links) + 4 * problem.node_count
        return 8 * rows * (problem.label_count + 8)

    def advance(self, iterations: int) -> tuple[float, float]:
        """Returns a lower bound, and a guess of how high it can get."""
        for _ in range(iterations):
            earlier, self._bound = self._bound, self._messages.pass_backwards()
            self._messages.pass_forwards()
        self._iterations += iterations
        to_come = _HOPE * self._iterations * (self._bound - earlier)
        return self._bound - self._messages.rounding, self._bound + to_come

    def rounded(self) -> np.ndarray:
        return self._messages.labels()

    def doubt(self) -> np.ndarray:
        lead = np.partition(self.reduced_costs(), 1, axis=0)[1]
        return np.asarray(1 / (1 + lead / (_SLIGHT_LEAD * np.maximum(self.node_weights, 1e-100))))

    def reduced_costs(self) -> np.ndarray:
        return self._messages.beliefs()
