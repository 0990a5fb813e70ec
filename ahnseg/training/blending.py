"""Fitting a Blend to out-of-fold opinions."""

import numpy as np
from scipy.optimize import minimize

from ahnseg.training.job import Job
from ahnseg.training.sampling import draw_weighted, one_hot
from ahnseg.unaries.blend import Blend

# Samples of one image err together, so these pulls weaken only with the number of images.
_PULL_TO_AVERAGE, _PULL_TO_RARITY = 0.3, 6.0


def blend_examples(
    job: Job, scores: np.ndarray, labels: np.ndarray, image: int
) -> tuple[np.ndarray, ...]:
    """One image's part for `fit_blend`, from (learners, ..., classes) scores.

    `labels` has one entry for each scored point, or that many for each of several masks.
    """
    drawn, weights = draw_weighted(job, labels, job.recipe.cells, image)
    points = scores.reshape(len(scores), -1, scores.shape[-1])
    return points[:, drawn % points.shape[1]], one_hot(job, labels[drawn]) * weights[:, None]


def fit_blend(job: Job, parts: list[tuple[np.ndarray, ...]]) -> Blend:
    """Minimise cross-entropy, given each image's opinions and (samples, classes) weighted targets.

    The bias is a multiple of each class's rarity, plus a part of its own that is held small.
    """
    opinions = np.concatenate([part[0] for part in parts], axis=1)
    targets = np.concatenate([part[1] for part in parts])
    learners, _, classes = opinions.shape
    targets = (targets / max(targets.sum(), 1e-30)).astype(np.float32)
    weights = targets.sum(axis=1, keepdims=True)
    rarity = np.where(targets.any(axis=0), np.log(job.class_weights), 0)
    start = np.append(np.full(learners, 1 / learners), np.zeros(1 + classes))
    pull = np.repeat([_PULL_TO_AVERAGE, _PULL_TO_RARITY], [learners + 1, classes]) / len(
        job.held_out
    )

    def as_blend(values: np.ndarray) -> Blend:
        bias = values[learners] * rarity + values[learners + 1 :]
        return Blend(values[:learners].astype(np.float32), bias.astype(np.float32))

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores = as_blend(values).log_probabilities(opinions)
        error, offset = np.exp(scores) * weights - targets, values - start
        by_class = error.sum(axis=0)
        gradient = np.concatenate([np.tensordot(opinions, error, 2), [by_class @ rarity], by_class])
        loss = -(targets * scores).sum(dtype=np.float64) + pull @ offset**2 / 2
        return float(loss), gradient + pull * offset

    fitted = minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 80}
    )
    return as_blend(fitted.x)
