"""Scoring systems in percent, and how sure a lead is."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.config import Weights
from ahnseg.datasets.dataset import Dataset
from ahnseg.pipeline.solving import solve_network
from ahnseg.pipeline.steps import ImageNetwork
from common.table import Table

_RESAMPLES = 2000


def mean_iou(dataset: Dataset, truths_and_labels: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """Over the pixels of all the images together."""
    counts = [confusion_matrix(*pair, len(dataset.classes)) for pair in truths_and_labels]
    return 100 * Accuracy(np.sum(counts, axis=0)).mean_iou


def evaluated(dataset: Dataset, model: Path) -> dict[str, float]:
    """The mean IoU on the test split, with the hierarchy and without."""
    report = ahnseg.evaluate(dataset, model).report()
    return {
        "ahnseg": 100 * report["mean_iou"],
        "Its unaries alone": 100 * report["unaries"]["mean_iou"],
    }


def solved_as(ahn: ImageNetwork, structure: str, weights: Weights) -> np.ndarray:
    """The labels that the same unaries and regions give in another network."""
    config = replace(ahn.config, structure=structure)
    other = replace(ahn, config=config, weights=weights)
    return other.label_map(solve_network(other.network, config).labels)


def add_lead(table: Table, row: str, leader: np.ndarray, other: np.ndarray) -> None:
    """In points of mean IoU, with a bootstrap interval. Both have a confusion matrix an image."""
    images = len(leader)
    draws = np.random.default_rng(0).multinomial(images, [1 / images] * images, _RESAMPLES)

    def lead(draw: np.ndarray) -> float:
        one, two = (Accuracy(np.tensordot(draw, each, 1)).mean_iou for each in (leader, other))
        return 100 * (one - two)

    low, high = np.percentile([lead(draw) for draw in draws], [2.5, 97.5])
    table.add_row(row, {"Lead": lead(np.ones(images)), "95% from": low, "to": high})
