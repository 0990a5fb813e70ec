"""A finished model's structures and features, and a dense CRF, on the test split.

The dense CRF (from the `peers` extra) is tuned on the same out-of-fold unaries, search and
objective as the model's own weights, with a third of the images.
"""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
from dense_crf import DenseCrf
from trained import Trained, percentages, reopen

import ahnseg
from ahnseg.config import STRUCTURES, Weights
from ahnseg.datasets.dataset import Sample
from ahnseg.evaluation.accuracy import OUTLINE_BAND, Accuracy, confusion_matrix, near_outlines
from ahnseg.hierarchy.potentials import Evidence, pixel_unaries
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.image import Image
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.solved import Prepared
from ahnseg.pipeline.solving import solve_picture
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.reporting.terminal import aligned
from ahnseg.training.evolution import Point, search
from ahnseg.training.trials import Miniature, Trials, mean_iou
from ahnseg.workers.tasks import every_result

LEADS = [
    ("pixel-crf", "unaries"),
    ("robust-pn", "pixel-crf"),
    ("two-layer", "robust-pn"),
    ("full", "two-layer"),
    ("full", "unaries"),
    ("full", "pixel-crf"),
    ("full", "pixel-crf for IoU"),
    ("full", "dense CRF"),
    ("textons, full", "textons, unaries"),
]


def dense_crf(evidence: Evidence, settings: Point, stride: int = 1) -> np.ndarray:
    crf = DenseCrf(
        weight=settings["weight"],
        reach=settings["reach"] / stride,
        colour=settings["colour"],
        smoothing=settings["smooth"],
        smoothing_reach=3 / stride,
    )
    costs = pixel_unaries(evidence, settings["class_balance"])
    return crf.labels(evidence.image.guide, -costs.reshape(evidence.pixel_scores.shape))


def try_dense_crf(points: list[Point], load: Callable[[], Miniature]) -> np.ndarray:
    small = load()
    evidence = Evidence(
        Image.of(small.guide), small.pixel_scores, emphasis=small.emphasis[small.labels]
    )
    answers = [small.labels[dense_crf(evidence, point, int(small.stride))] for point in points]
    classes = len(small.emphasis)
    return np.array([[confusion_matrix(t, a, classes) for t in small.truths] for a in answers])


def tune_dense_crf(run: Trained) -> Point:
    loaders = list(run.miniatures().loaders.values())

    def score(points: list[Point]) -> list[float]:
        results = every_result(run.stages.workers, None, try_dense_crf, points, loaders)
        return [mean_iou(each) for each in np.sum([counts for _, counts in results], axis=0)]

    usual = {"reach": 67.0, "colour": 5.0, "smooth": 2.0, "class_balance": 1.0}
    spreads = {"weight": 1.6, "reach": 2, "colour": 2, "smooth": 2, "class_balance": 1.3}
    starts = [usual | {"weight": weight} for weight in (2.0, 4.0, 8.0)]
    return search(starts, spreads, score, 3, {}, run.plan.random("dense CRF"))


def sharpest_pixel_crf(trials: Trials, start: Weights) -> Weights:
    """A harder rival than the model's own: tuned for the last masks' mean IoU and nothing else."""

    def score(points: list[Point]) -> list[float]:
        counts = trials.confusions("pixel-crf", [Weights(**point) for point in points])
        return [Accuracy(each[-1]).mean_iou for each in counts]

    starts = [
        asdict(start) | {"pairwise": 0.05, "contrast": c, "class_balance": 0.7} for c in (2, 6)
    ]
    spreads, random = {"contrast": 2, "pairwise": 6, "class_balance": 2}, np.random.default_rng(0)
    return Weights(**search([asdict(start), *starts], spreads, score, 3, {}, random))


def solved(prepared: Prepared, structure: str, weights: Weights) -> np.ndarray:
    prepared = replace(
        prepared, config=replace(prepared.config, structure=structure), weights=weights
    )
    return prepared.label_map(solve_picture(prepared.network(), prepared.config).labels)


def run_systems(
    shared: tuple[ahnseg.Model, ClassTable, Point, Weights], sample: Sample
) -> dict[str, np.ndarray]:
    """For each system: a confusion matrix for each mask, and one near the last mask's outlines."""
    model, classes, settings, sharpest = shared
    photo, truths = sample.load_all(classes)
    both, textons = (
        prepare_one_network(Image.of(photo), ModelScorer(model, ahnseg.Config(features=features)))
        for features in ("both", "textons")
    )
    answers = {name: solved(both, name, model.weights["both"][name]) for name in STRUCTURES}
    answers["pixel-crf for IoU"] = solved(both, "pixel-crf", sharpest)
    answers["dense CRF"] = both.label_map(dense_crf(both.evidence, settings))
    answers |= {
        f"textons, {name}": solved(textons, name, model.weights["textons"][name])
        for name in ("unaries", "full")
    }
    answers["fast"] = ahnseg.segment(photo, model, ahnseg.load_config("fast")).labels
    truths.append(near_outlines(truths[-1]))
    return {
        name: np.array([confusion_matrix(truth, labels, len(classes)) for truth in truths])
        for name, labels in answers.items()
    }


def main(run: Trained) -> None:
    trials = Trials(run.stages, "both", run.miniatures())
    settings = tune_dense_crf(run)
    sharpest = sharpest_pixel_crf(trials, run.model.weights["both"]["pixel-crf"])
    test = list(run.dataset.split("test"))
    shared = (run.model, run.dataset.classes, settings, sharpest)
    results = dict(every_result(run.stages.workers, "scoring", run_systems, shared, test))
    counts = {name: np.array([results[s][name] for s in test]) for name in results[test[0]]}
    rows = [["system", *run.columns, f"within {OUTLINE_BAND} px"]]
    for name, each in counts.items():
        *whole, band = each.sum(axis=0)
        rows.append([name, *percentages(whole), percentages([band])[0]])
    print(f"{len(test)} test images; dense CRF: {settings}\n{aligned(rows)}")
    print("Leads in the last mean IoU, with 95% bootstrap intervals over images:")
    draws = np.random.default_rng(0).multinomial(len(test), [1 / len(test)] * len(test), 2000)
    draws = np.vstack([np.ones(len(test)), draws])
    for pair in LEADS:
        one, other = (
            np.array([Accuracy(c).mean_iou for c in np.tensordot(draws, counts[name][:, -2], 1)])
            for name in pair
        )
        lead, *resampled = 100 * (one - other)
        low, high = np.percentile(resampled, [2.5, 97.5])
        print(f"{' minus '.join(pair)}: {lead:+.2f} ({low:+.2f} to {high:+.2f})")


if __name__ == "__main__":
    main(reopen(__doc__))
