"""Fit the classifier that combines other classifiers' out-of-fold logits."""

import numpy as np
from scipy.optimize import minimize

from ahnseg.analysis.metrics import Accuracy
from ahnseg.image.classes import VOID
from ahnseg.training.plan import Plan
from ahnseg.unaries.classifiers import Stacker
from ahnseg.unaries.mlp_training import draw_by_class

# Samples of one image err together, so these pulls weaken only with the number of images.
_PULL_TO_AVERAGE, _PULL_TO_RARITY = 0.3, 6.0
# Whatever the held-out labels say, no learner is believed in reverse, nor the first one ignored.
_LEAST_FIRST_WEIGHT = 0.2


def draw_weighted(
    plan: Plan, labels: np.ndarray, total: int, image: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a held-out image's share of `total` samples, with their weights in the objective."""
    total = plan.cut_for_classes(total)
    drawn, standing_for = draw_by_class(labels, total // len(plan.held_out) + 1, plan.random(image))
    return drawn, standing_for * plan.class_weights[labels[drawn]]


def draw_stacking_examples(
    plan: Plan, scores: np.ndarray, labels: np.ndarray, image: int, total: int
) -> tuple[np.ndarray, ...]:
    """Draw one image's samples for `fit_stacker`, from (learners, ..., classes) scores.

    `labels` has one entry for each scored point.
    """
    drawn, weights = draw_weighted(plan, plan.to_judge(labels), total, image)
    points = scores.reshape(len(scores), -1, scores.shape[-1])
    targets = np.eye(plan.classes, dtype=np.float32)[labels[drawn]] * weights[:, None]
    return points[:, drawn].astype(np.float32), targets


def fit_stacker(plan: Plan, parts: list[tuple[np.ndarray, ...]]) -> Stacker:
    """Minimise cross-entropy, given each image's logits and (samples, classes) weighted targets.

    The bias is a multiple of each class's rarity, plus a part of its own that is held small.
    """
    logits = np.concatenate([part[0] for part in parts], axis=1)
    targets = np.concatenate([part[1] for part in parts])
    learners, _, classes = logits.shape
    targets = (targets / max(targets.sum(), 1e-30)).astype(np.float32)
    weights = targets.sum(axis=1, keepdims=True)
    rarity = np.where(targets.any(axis=0), np.log(plan.class_weights), 0)
    start = np.append(np.full(learners, 1 / learners), np.zeros(1 + classes))
    pull = np.repeat([_PULL_TO_AVERAGE, _PULL_TO_RARITY], [learners + 1, classes]) / len(
        plan.held_out
    )

    def as_stacker(values: np.ndarray) -> Stacker:
        bias = values[learners] * rarity + values[learners + 1 :]
        return Stacker(values[:learners].astype(np.float32), bias.astype(np.float32))

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores = as_stacker(values).log_probabilities(logits)
        error, offset = np.exp(scores) * weights - targets, values - start
        by_class = error.sum(axis=0)
        gradient = np.concatenate([np.tensordot(logits, error, 2), [by_class @ rarity], by_class])
        loss = -(targets * scores).sum(dtype=np.float64) + pull @ offset**2 / 2
        return float(loss), gradient + pull * offset

    bounds: list[tuple[float | None, float | None]] = [
        (_LEAST_FIRST_WEIGHT, None),
        *[(0, None)] * (learners - 1),
        (None, None),
    ]
    bounds += [(None, None) if is_judged else (0, 0) for is_judged in plan.judged]
    fitted = minimize(
        loss_and_gradient,
        start,
        jac=True,
        bounds=bounds,
        method="L-BFGS-B",
        options={"maxiter": 80},
    )
    return as_stacker(fitted.x)


def best_balance(
    plan: Plan, scores: np.ndarray, labels: np.ndarray, pixels: np.ndarray
) -> tuple[float, np.ndarray]:
    """Find the highest mean IoU of samples that stand for so many `pixels`, and its bias.

    The bias favours rare classes more, or less.
    """
    judged = plan.to_judge(labels) != VOID
    classes = plan.classes
    rarity = np.log(plan.class_weights)
    scores, truth, pixels = scores[judged], labels[judged].astype(int), pixels[judged]

    def mean_iou(shift: float) -> float:
        slots = truth * classes + (scores + shift * rarity).argmax(axis=1)
        return Accuracy(np.bincount(slots, pixels, classes**2).reshape(classes, classes)).mean_iou

    best = max(sorted(np.linspace(-1.5, 1, 11), key=abs), key=mean_iou)
    return mean_iou(best), (best * rarity).astype(np.float32)


def balance_for_iou(plan: Plan, stacker: Stacker, parts: list[tuple[np.ndarray, ...]]) -> Stacker:
    """Give a stacker its `best_balance`."""
    scores = stacker.log_probabilities(np.concatenate([part[0] for part in parts], axis=1))
    # Without the class weights, a sample's target says how many pixels it stands for.
    pixels = np.concatenate([part[1] for part in parts]) / plan.class_weights
    _, bias = best_balance(plan, scores, pixels.argmax(axis=1), pixels.sum(axis=1))
    return Stacker(stacker.weights, stacker.bias + bias)
