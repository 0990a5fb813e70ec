"""A calibrated combination of several learners' scores."""

from dataclasses import dataclass

import numpy as np

from ahnseg.unaries.softmax import log_softmax


@dataclass(frozen=True)
class Blend:
    """One weight a learner, shared by all classes so that rare ones are not overfitted."""

    weights: np.ndarray
    bias: np.ndarray

    def log_probabilities(self, opinions: np.ndarray) -> np.ndarray:
        """From (learners, ..., classes) scores."""
        scores = np.tensordot(self.weights, opinions, 1)
        scores += self.bias
        return log_softmax(scores)
