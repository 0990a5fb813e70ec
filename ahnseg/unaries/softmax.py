"""From scores to probabilities."""

import numpy as np

from ahnseg.runtime.compiled import vector_kernel


def log_softmax(scores: np.ndarray) -> np.ndarray:
    """Log-probabilities along the last axis."""
    shifted = scores - _highest(scores)
    shifted -= np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return shifted


def softmax(scores: np.ndarray) -> np.ndarray:
    """Probabilities along the last axis."""
    powers = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


def _highest(scores: np.ndarray) -> np.ndarray:
    """NumPy's own maximum is slow along a short last axis."""
    if scores.dtype != np.float32:
        return scores.max(axis=-1, keepdims=True)
    rows = np.ascontiguousarray(scores).reshape(-1, scores.shape[-1])
    return _row_maxima(rows).reshape(*scores.shape[:-1], 1)


@vector_kernel
def _row_maxima(rows: np.ndarray) -> np.ndarray:
    """The largest entry of each of the (count, length) `rows`."""
    maxima = np.empty(len(rows), np.float32)
    for row in range(len(rows)):
        highest = rows[row, 0]
        for column in range(1, rows.shape[1]):
            highest = max(highest, rows[row, column])
        maxima[row] = highest
    return maxima
