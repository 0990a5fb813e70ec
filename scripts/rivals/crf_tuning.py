"""Tuning rival CRFs on MSRC, with the unaries, the search and the objective that tuned ahnseg."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.config import Weights
from ahnseg.datasets.dataset import Dataset
from ahnseg.hierarchy.potentials import Evidence, pixel_unaries
from ahnseg.image.image import Image
from ahnseg.training.crops import pick_evenly
from ahnseg.training.fit import TrainingOptions, plan_training
from ahnseg.training.out_of_fold import fit_unaries
from ahnseg.training.stages import Pieces
from ahnseg.training.train import labelled_images
from ahnseg.training.weight_search import Point, Trials, ValidationSample, mean_iou, search
from ahnseg.training.weights import make_validation_samples
from rivals.dense_crf import DenseCrf

# A third of them, as a dense CRF is slow to tune.
_TUNING_IMAGES = 110


def tuned_crfs(
    dataset: Dataset, model: ahnseg.Model, stages_folder: Path, quick: bool
) -> tuple[Point, Weights]:
    """The settings of a dense CRF and of a pixel CRF.

    They need out-of-fold unaries. Those that `make model` left in the folder are used again.
    """
    seed, rounds = model.training["seed"], 1 if quick else 3
    options = TrainingOptions(features="both", seed=seed, quick=quick, cache=stages_folder)
    examples, origin = labelled_images(dataset, seed, hold_out=True)
    with plan_training(examples, dataset.classes, origin, options, "both", model.dinov2) as run:
        stages, plan, images, _ = run
        held_out = fit_unaries(stages, plan, images, "both", model.dinov2)
        every = make_validation_samples(stages, plan, images, held_out)["both"]
        some = every.only(pick_evenly(list(every.loaders), _TUNING_IMAGES))
        own = model.weights["both"]["pixel-crf"]
        return (
            _tune_dense_crf(some, rounds, plan.random("dense CRF")),
            _tune_pixel_crf(Trials(stages, "both", some), rounds, own),
        )


def dense_crf_labels(evidence: Evidence, settings: Point, stride: int = 1) -> np.ndarray:
    crf = DenseCrf(
        weight=settings["weight"],
        reach=settings["reach"] / stride,
        colour=settings["colour"],
        smoothing=settings["smooth"],
        smoothing_reach=3 / stride,
    )
    costs = pixel_unaries(evidence, settings["class_balance"])
    return crf.labels(evidence.image.guide, -costs.reshape(evidence.pixel_scores.shape))


def _try_dense_crf(points: list[Point], load: Callable[[], ValidationSample]) -> np.ndarray:
    small = load()
    evidence = Evidence(
        Image.of(small.guide), small.pixel_scores, emphasis=small.emphasis[small.labels]
    )
    answers = [small.labels[dense_crf_labels(evidence, each, int(small.stride))] for each in points]
    classes = len(small.emphasis)
    return np.array([[confusion_matrix(t, a, classes) for t in small.truths] for a in answers])


def _tune_dense_crf(
    images: Pieces[ValidationSample], rounds: int, random: np.random.Generator
) -> Point:
    def score(points: list[Point]) -> list[float]:
        counts = [_try_dense_crf(points, load) for load in images.loaders.values()]
        return [mean_iou(each) for each in np.sum(counts, axis=0)]

    usual = {"reach": 67.0, "colour": 5.0, "smooth": 2.0, "class_balance": 1.0}
    spreads = {"weight": 1.6, "reach": 2, "colour": 2, "smooth": 2, "class_balance": 1.3}
    starts = [usual | {"weight": weight} for weight in (2.0, 4.0, 8.0)]
    return search(starts, spreads, score, rounds, {}, random)


def _tune_pixel_crf(trials: Trials, rounds: int, start: Weights) -> Weights:
    """A harder rival than the model's own: tuned for the last masks' mean IoU and nothing else."""

    def score(points: list[Point]) -> list[float]:
        counts = trials.confusions("pixel-crf", [Weights(**point) for point in points])
        return [Accuracy(each[-1]).mean_iou for each in counts]

    starts = [
        asdict(start) | {"pairwise": 0.05, "contrast": c, "class_balance": 0.7} for c in (2, 6)
    ]
    spreads, random = {"contrast": 2, "pairwise": 6, "class_balance": 2}, np.random.default_rng(0)
    return Weights(**search([asdict(start), *starts], spreads, score, rounds, {}, random))
