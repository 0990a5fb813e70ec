"""The MLP and the stacking classifier that a model stores as plain arrays."""

from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.compiled import vector_kernel

# So many samples' hidden units stay in the processor's cache.
_SAMPLES_AT_ONCE = 2048


@dataclass(frozen=True)
class MLP:
    """A classifier with one hidden layer of rectified units."""

    hidden_weights: np.ndarray
    hidden_bias: np.ndarray
    output_weights: np.ndarray
    output_bias: np.ndarray

    def scores(self, features: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Compute (samples, classes) scores for (samples, inputs) features, times `scale`."""
        if len(features) > _SAMPLES_AT_ONCE:
            parts = np.array_split(features, len(features) // _SAMPLES_AT_ONCE + 1)
            return np.concatenate([self.scores(part, scale) for part in parts])
        hidden = (features if scale == 1 else features * np.float32(scale)) @ self.hidden_weights
        hidden += self.hidden_bias
        rectify(hidden.reshape(-1))
        return hidden @ self.output_weights + self.output_bias


@vector_kernel
def rectify(values: np.ndarray) -> None:
    """Raise the negative ones of flat `values` to 0, three times faster than NumPy's maximum."""
    for index in range(len(values)):
        values[index] = max(values[index], np.float32(0))


@dataclass(frozen=True)
class Stacker:
    """A stacking classifier: a weighted sum of several learners' logits.

    Each learner has one weight for all classes, so that rare ones are not overfitted.
    """

    weights: np.ndarray
    bias: np.ndarray

    def in_use(self, learners: tuple[str, ...]) -> tuple[tuple[str, ...], "Stacker"]:
        """Drop the `learners` that have no weight. Return the others, and their stacker."""
        used = np.flatnonzero(self.weights)
        return tuple(learners[number] for number in used), Stacker(self.weights[used], self.bias)

    def log_probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Combine (learners, ..., classes) scores."""
        scores = np.tensordot(self.weights, logits, 1)
        scores += self.bias
        return log_softmax(scores)


def log_softmax(scores: np.ndarray) -> np.ndarray:
    """Log-probabilities along the last axis."""
    shifted = scores - _highest(scores)
    shifted -= np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return shifted


def softmax(scores: np.ndarray) -> np.ndarray:
    """Compute probabilities along the last axis."""
    powers = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


def _highest(scores: np.ndarray) -> np.ndarray:
    """Take the maximum along a short last axis, where NumPy's own is slow."""
    if scores.dtype != np.float32:
        return scores.max(axis=-1, keepdims=True)
    rows = np.ascontiguousarray(scores).reshape(-1, scores.shape[-1])
    maxima = np.empty((*scores.shape[:-1], 1), np.float32)
    _row_maxima(rows, maxima.ravel())
    return maxima


@vector_kernel
def _row_maxima(rows: np.ndarray, maxima: np.ndarray) -> None:
    """Find the largest entry of each of the (count, length) `rows`."""
    for row in range(len(rows)):
        highest = rows[row, 0]
        for column in range(1, rows.shape[1]):
            highest = max(highest, rows[row, column])
        maxima[row] = highest
