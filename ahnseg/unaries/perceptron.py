"""A classifier with one hidden layer, stored as plain arrays."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Perceptron:
    hidden_weights: np.ndarray
    hidden_bias: np.ndarray
    output_weights: np.ndarray
    output_bias: np.ndarray

    def scores(self, features: np.ndarray) -> np.ndarray:
        hidden = features @ self.hidden_weights
        hidden += self.hidden_bias
        return np.maximum(hidden, 0, out=hidden) @ self.output_weights + self.output_bias
