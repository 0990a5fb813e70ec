"""Fitting a Blend to out-of-fold opinions."""

import numpy as np
from scipy.optimize import minimize

from ahnseg.unaries.blend import Blend


def fit_blend(opinions: np.ndarray, targets: np.ndarray, images: int) -> Blend:
    """Minimise cross-entropy against (samples, classes) weighted targets.

    Samples of one image err together, so the pull towards a plain average weakens only with
    the number of images.
    """
    learners, _, classes = opinions.shape
    targets = (targets / max(targets.sum(), 1e-30)).astype(np.float32)
    weights = targets.sum(axis=1, keepdims=True)
    start = np.append(np.full(learners, 1 / learners), np.zeros(classes))
    pull = 0.3 / images

    def as_blend(values: np.ndarray) -> Blend:
        return Blend(values[:learners].astype(np.float32), values[learners:].astype(np.float32))

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores = as_blend(values).log_probabilities(opinions)
        error, offset = np.exp(scores) * weights - targets, values - start
        gradient = np.append(np.tensordot(opinions, error, 2), error.sum(axis=0))
        loss = -(targets * scores).sum(dtype=np.float64) + pull * offset @ offset / 2
        return float(loss), gradient + pull * offset

    fitted = minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 80}
    )
    return as_blend(fitted.x)
