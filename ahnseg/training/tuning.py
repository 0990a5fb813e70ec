"""Choosing each structure's weights by the accuracy that real solves reach on held-out images."""

from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial

import numpy as np

from ahnseg.config import Weights
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.files.identity import digest
from ahnseg.hierarchy.building import build_network
from ahnseg.inference.solve import solve
from ahnseg.pipeline.preparing import base_labels
from ahnseg.runtime.progress import progress_bar
from ahnseg.training.job import Job
from ahnseg.training.planning import evenly
from ahnseg.training.search import Point, coordinate_search
from ahnseg.training.stages import Stages
from ahnseg.training.textons.regions import HeldOut
from ahnseg.workers.tasks import every_result

_LIGHT_PIXEL_EDGES = {"pairwise": 0.02, "contrast": 0.3}
# For each structure: where the search starts, and the weights that it tunes, in order.
_PLAN: dict[str, tuple[Point, list[str]]] = {
    "unaries": ({}, []),
    "pixel-crf": ({"pairwise": 0.05, "contrast": 1.0}, ["contrast", "pairwise"]),
    "robust-pn": (
        {"pairwise": 0.4, "contrast": 1.0, "segment": 0.1},
        ["segment", "segment_truncation", "contrast"],
    ),
    "two-layer": (
        _LIGHT_PIXEL_EDGES | {"segment": 0.1, "segment_edge": 0.1},
        ["segment", "segment_edge", "segment_truncation", "contrast"],
    ),
    "full": (
        _LIGHT_PIXEL_EDGES
        | {"segment": 0.05, "segment_edge": 0.1, "super_segment": 0.12, "super_segment_edge": 0.1},
        [weight.name for weight in reversed(fields(Weights))],
    ),
}
_CEILINGS = {"segment_truncation": 0.48, "super_segment_truncation": 0.48}


def tune_weights(
    stages: Stages, held_out: HeldOut
) -> tuple[dict[str, Weights], dict[str, dict[str, float]]]:
    """For each structure: its weights, and the held-out accuracy that they reach."""
    tuned: dict[str, Weights] = {}
    reached = {}
    for structure, (start, names) in _PLAN.items():
        with progress_bar(f"tuning {structure}", None, stages.progress, unit=" solves") as bar:
            measure = partial(_measure, stages, held_out, bar.update, structure)
            best = coordinate_search(
                asdict(Weights(**start)),
                names,
                partial(_scores, measure),
                _CEILINGS,
            )
            (accuracy,) = measure([best])
        tuned[structure] = Weights(**best)
        reached[structure] = {
            "global_accuracy": accuracy.global_accuracy,
            "class_average": accuracy.class_average,
        }
    return tuned, reached


def tuning_images(job: Job) -> list[int]:
    pixels = 0.7 * job.long_side**2 * max(len(job.classes) / 32, 1)
    return evenly(job.held_out, max(int(job.recipe.tuning_pixels / pixels), 3))


def objective(accuracy: Accuracy) -> float:
    return (accuracy.global_accuracy + accuracy.class_average) / 2


def _scores(measure: Callable[[list[Point]], list[Accuracy]], points: list[Point]) -> list[float]:
    return [objective(accuracy) for accuracy in measure(points)]


def _measure(
    stages: Stages,
    held_out: HeldOut,
    advance: Callable[[int], None],
    structure: str,
    points: list[Point],
) -> list[Accuracy]:
    job = stages.job
    keys = [f"{structure}-{digest(repr(sorted(point.items())).encode())}" for point in points]
    new = {
        k: Weights(**p) for k, p in zip(keys, points, strict=True) if not job.cache.has("tuning", k)
    }
    if new:
        shared = job, held_out, structure, list(new.values())
        totals = np.zeros((len(new), len(job.classes), len(job.classes)), np.int64)
        for _, confusions in every_result(stages.workers, None, _solve, shared, tuning_images(job)):
            totals += confusions
            advance(len(new))
        for key, total in zip(new, totals, strict=True):
            job.cache.save("tuning", key, total)
    return [Accuracy(job.cache.load("tuning", key, np.ndarray)) for key in keys]


def _solve(shared: tuple[Job, HeldOut, str, list[Weights]], image: int) -> np.ndarray:
    job, held_out, structure, trials = shared
    evidence, truth = held_out.evidence(job, image)
    solutions = (solve(build_network(evidence, structure, weights)) for weights in trials)
    labels = (base_labels(solution.labels, truth.shape) for solution in solutions)
    return np.stack([confusion_matrix(truth, each, len(job.classes)) for each in labels])
