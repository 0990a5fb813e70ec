"""The bundled model's structures and a dense CRF, on MSRC's test split and near true outlines.

Usage: python scripts/compare_systems.py CACHE    (needs the `peers` extra and MSRC)

CACHE is the folder that `make model` kept. The dense CRF is tuned on the out-of-fold unaries in
it, with the search, images and objective that tuned the model's own weights.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydensecrf import densecrf
from scipy import ndimage

import ahnseg
from ahnseg.config import STRUCTURES
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.datasets.msrc import CLASSES
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.files.reading import Source
from ahnseg.hierarchy.building import build_network
from ahnseg.imaging.classes import VOID
from ahnseg.reporting.terminal import aligned
from ahnseg.training.job import Job, Recipe
from ahnseg.training.planning import plan
from ahnseg.training.search import Point, coordinate_search
from ahnseg.training.stages import Stages
from ahnseg.training.textons.regions import HeldOut
from ahnseg.training.train import train_classifiers
from ahnseg.training.tuning import objective, tuning_images
from ahnseg.workers.choosing import choose_workers
from ahnseg.workers.tasks import every_result

WORKERS = choose_workers(2)
BAND = 4
SYSTEMS = (*STRUCTURES, "dense CRF")


def dense_crf(photo: np.ndarray, scores: np.ndarray, settings: Point) -> np.ndarray:
    height, width, classes = scores.shape
    crf = densecrf.DenseCRF2D(width, height, classes)
    crf.setUnaryEnergy(np.ascontiguousarray(-scores.reshape(-1, classes).T))
    crf.addPairwiseGaussian(sxy=settings["smooth_reach"], compat=settings["smooth"])
    crf.addPairwiseBilateral(
        sxy=settings["reach"],
        srgb=settings["colour"],
        rgbim=photo.copy(),
        compat=settings["weight"],
    )
    return np.array(crf.inference(5)).argmax(axis=0).reshape(height, width)


def try_dense_crf(shared: tuple[Job, HeldOut, list[Point]], image: int) -> np.ndarray:
    job, held_out, points = shared
    (evidence, truth), photo = held_out.evidence(job, image), job.load(image)[0]
    answers = [dense_crf(photo, evidence.pixel_scores, point) for point in points]
    return np.stack([confusion_matrix(truth, labels, len(CLASSES)) for labels in answers])


def tune_dense_crf(dataset: Dataset, cache: Path) -> Point:
    job, _ = plan(dataset, Recipe(), 0, None, cache, WORKERS, False)
    _, held_out = train_classifiers(Stages(job, WORKERS, True))
    known: dict[str, float] = {}

    def score(points: list[Point]) -> list[float]:
        new = [point for point in points if repr(point) not in known]
        images = tuning_images(job) if new else []
        results = every_result(WORKERS, None, try_dense_crf, (job, held_out, new), images)
        totals = np.sum([confusions for _, confusions in results], axis=0)
        for number, point in enumerate(new):
            known[repr(point)] = objective(Accuracy(totals[number]))
            print(point, f"{known[repr(point)]:.4f}", file=sys.stderr)
        return [known[repr(point)] for point in points]

    start = {"weight": 2.0, "reach": 60.0, "colour": 10.0, "smooth": 1.0, "smooth_reach": 3.0}
    # A second pass makes up for the model's own search having a better-informed start.
    first = coordinate_search(start, list(start), score, {})
    return coordinate_search(first, ["weight", "reach", "colour"], score, {})


def near_outlines(truth: np.ndarray) -> np.ndarray:
    """Pixels within BAND pixels of one with another label, void counting as a label."""
    distances = [ndimage.distance_transform_edt(truth == label) for label in np.unique(truth)]
    return np.asarray(np.sum(distances, axis=0) <= BAND)


def run_systems(shared: tuple[Point, bool], sample: Sample) -> np.ndarray:
    settings, outlines_only = shared
    (photo, truth), model = sample.load(CLASSES), ahnseg.load_model()
    evidence = ahnseg.segment(photo, model, ahnseg.Config(method="icm")).trace.evidence
    networks = (build_network(evidence, name, model.weights[name]) for name in STRUCTURES)
    answers = [ahnseg.solve(net).labels[: truth.size].reshape(truth.shape) for net in networks]
    answers.append(dense_crf(photo, evidence.pixel_scores, settings))
    if outlines_only:
        truth = np.where(near_outlines(truth), truth, VOID)
    return np.stack([confusion_matrix(truth, labels, len(CLASSES)) for labels in answers])


def main(cache: Path) -> None:
    dataset = ahnseg.open_dataset("msrc")
    settings, test = tune_dense_crf(dataset, cache), list(dataset.split("test"))
    precise = [
        replace(sample, mask=Source(path))
        for sample in test
        for path in dataset.root.rglob(f"{sample.name}_HQGT.bmp")
    ]
    whole, band = (
        np.array([c for _, c in every_result(WORKERS, "scoring", run_systems, shared, samples)])
        for shared, samples in (((settings, False), test), ((settings, True), precise))
    )
    rows = [["system", "global", "class average", "mean IoU", f"within {BAND} px"]]
    for name, all_pixels, near in zip(SYSTEMS, whole.sum(axis=0), band.sum(axis=0), strict=True):
        scores = Accuracy(all_pixels)
        figures = scores.global_accuracy, scores.class_average, scores.mean_iou
        rows.append([name, *(f"{100 * x:.2f}" for x in (*figures, Accuracy(near).global_accuracy))])
    print(f"{len(test)} test images, {len(precise)} with precise outlines; dense CRF: {settings}")
    print(aligned(rows))
    draws = np.random.default_rng(0).integers(len(test), size=(2000, len(test)))
    for rival in ("pixel-crf", "dense CRF"):
        pair = whole[:, [SYSTEMS.index("full"), SYSTEMS.index(rival)]]
        pairs = [map(Accuracy, pair[draw].sum(axis=0)) for draw in draws]
        leads = [
            (a.global_accuracy - b.global_accuracy, a.class_average - b.class_average)
            for a, b in pairs
        ]
        low, high = 100 * np.percentile(leads, [2.5, 97.5], axis=0)
        print(
            f"full minus {rival}, 95% bootstrap interval over images: global {low[0]:+.2f} to "
            f"{high[0]:+.2f}, class average {low[1]:+.2f} to {high[1]:+.2f}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
