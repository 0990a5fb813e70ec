"""Class-aware samples of labelled pixels."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.training.job import Job
from ahnseg.unaries.fitting import Schedule, fit_classifier
from ahnseg.unaries.perceptron import Perceptron


@dataclass(frozen=True)
class Examples:
    """Features, with the share of each class in what they describe."""

    features: np.ndarray
    shares: np.ndarray


def one_hot(job: Job, labels: np.ndarray) -> np.ndarray:
    return np.eye(len(job.classes), dtype=np.float32)[labels]


def draw_by_class(
    labels: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `labels`, each class getting a share like the square root of its area.

    Also returns how many positions each drawn one stands for.
    """
    areas = np.bincount(labels, minlength=VOID + 1)[:VOID]
    shares = count * np.sqrt(areas) / max(np.sqrt(areas).sum(), 1)
    quotas = np.minimum((shares + random.random(VOID)).astype(int), areas)
    drawn = [
        random.choice(np.flatnonzero(labels == label), quotas[label], replace=False)
        for label in np.flatnonzero(quotas)
    ]
    positions = np.concatenate([np.zeros(0, np.intp), *drawn])
    return positions, (areas / np.maximum(quotas, 1))[labels[positions]].astype(np.float32)


def draw_weighted(
    job: Job, labels: np.ndarray, total: int, image: int
) -> tuple[np.ndarray, np.ndarray]:
    """A held-out image's share of `total` samples, with their weights in the training objective."""
    total = job.cut_for_classes(total)
    drawn, standing_for = draw_by_class(labels, total // len(job.held_out) + 1, job.random(image))
    return drawn, standing_for * job.class_weights[labels[drawn]]


def joined(parts: list[Examples]) -> Examples:
    return Examples(
        np.concatenate([part.features for part in parts]),
        np.concatenate([part.shares for part in parts]),
    )


def fit_to_examples(
    job: Job, parts: dict[int, Examples], fold: int, seed: int, schedule: Schedule
) -> Perceptron:
    """Fit on the examples of the images outside `fold`, favouring rare classes."""
    image_of_row = np.repeat(list(parts), [len(part.shares) for part in parts.values()])
    examples = joined(list(parts.values()))
    parts.clear()
    rows = job.training_rows(image_of_row, fold)
    return fit_classifier(examples.features, examples.shares, schedule, seed=seed, rows=rows)
