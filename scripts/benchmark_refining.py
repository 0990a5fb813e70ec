"""Refining with untouched defaults beside pydensecrf2, on VOC and on two sets' test images.

Each system gets one thread and the same files, so reading and interpolating count for both.
"""

import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np
from dense_crf import DenseCrf
from PIL import Image
from refining_sets import HINTS, folders
from threadpoolctl import threadpool_limits

import ahnseg
from ahnseg.datasets.dataset import Sample
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix, near_outlines
from ahnseg.evaluation.imported import Paired
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest, stretch
from ahnseg.reporting.terminal import aligned
from ahnseg.unaries.classifiers import log_softmax

System = Callable[[Sample, np.ndarray], np.ndarray]
DEEPLAB = DenseCrf(weight=4, reach=67, colour=3, smoothing=3, smoothing_reach=1)
FOR_LABELS = {
    "DeepLab's kernels": DEEPLAB,
    "its example's": DenseCrf(weight=10, reach=80, colour=13, smoothing=3, smoothing_reach=3),
    "short reach": DenseCrf(weight=4, reach=6, colour=13, smoothing=1, smoothing_reach=1),
}


def read(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    assert sample.scores
    photo = np.array(Image.open(sample.image.path).convert("RGB"))
    return photo, log_softmax(stretch(np.load(sample.scores.path), photo.shape))


def refined(sample: Sample, _: np.ndarray) -> np.ndarray:
    assert sample.scores
    return ahnseg.refine(sample.image.path, sample.scores.path, **asdict(HINTS)).labels


def coarsened(truth: np.ndarray) -> np.ndarray:
    small = resize_nearest(truth, (len(truth) // 8, truth.shape[1] // 8))
    return resize_nearest(small, truth.shape)


def snapped(sample: Sample, truth: np.ndarray) -> np.ndarray:
    return ahnseg.refine_labels(sample.image.path, coarsened(truth), ignore_index=[VOID]).labels


def snapped_by_crf(crf: DenseCrf, sample: Sample, truth: np.ndarray) -> np.ndarray:
    """As pydensecrf's `unary_from_labels` does, with a probability of 0.7."""
    rough = coarsened(truth)
    present = np.setdiff1d(rough, [VOID])
    others = 0.3 / max(len(present) - 1, 1)
    scores = np.log(np.where(rough[..., None] == present, 0.7, others))
    photo = np.array(Image.open(sample.image.path).convert("RGB"))
    return present[crf.labels(photo, scores)]


def contest(title: str, paired: Paired, systems: dict[str, System]) -> None:
    """The systems take turns on each photo. The last is ours."""
    classes, seconds, counts = len(paired.reader.names), np.zeros(len(systems)), []
    list(systems.values())[-1](paired.samples[0], paired.reader.load(paired.samples[0])[1])
    for sample in paired.samples:
        truth = paired.reader.load(sample)[1]
        for number, system in enumerate(systems.values()):
            started = time.process_time()
            labels = system(sample, truth)
            seconds[number] += (time.process_time() - started) / len(paired.samples)
            # A pixel left void is wrong, so it goes in a column of its own.
            labels = np.minimum(labels, classes)
            counts += [
                confusion_matrix(t, labels, classes + 1) for t in (truth, near_outlines(truth))
            ]
    by_image = np.reshape(counts, (len(paired.samples), len(systems), 2, -1))
    draws = np.random.default_rng(0).multinomial(
        len(by_image), [1 / len(by_image)] * len(by_image), 1000
    )
    every, *resampled = (
        figures(np.tensordot(draw, by_image, 1).reshape(len(systems), 2, classes + 1, -1))
        for draw in (np.ones(len(by_image)), *draws)
    )
    columns = "accuracy", "near outlines", "mean IoU", "class average", "CPU-s"
    rows = [[f"{title}, {len(by_image)} photos", *columns]]
    for name, own, cost in zip(systems, every, seconds, strict=True):
        rows.append([name, *(f"{value:.2f}" for value in (*own, cost))])
    low, high = np.percentile([each[-1] - each[-2] for each in resampled], [2.5, 97.5], axis=0)
    intervals = (f"{one:+.2f} to {other:+.2f}" for one, other in zip(low, high, strict=True))
    rows.append(["lead, 95%; time ratio", *intervals, f"{seconds[-1] / seconds[-2]:.2f}"])
    print(aligned(rows), end="\n\n", flush=True)


def figures(counts: np.ndarray) -> np.ndarray:
    pairs = [(Accuracy(everywhere), Accuracy(near)) for everywhere, near in counts]
    rows = [[a.global_accuracy, b.global_accuracy, a.mean_iou, a.class_average] for a, b in pairs]
    return 100 * np.array(rows)


def main() -> None:
    sets = folders(__doc__).sets("test")
    on_scores: dict[str, System] = {
        "scores alone": lambda sample, _: read(sample)[1].argmax(axis=2),
        "dense CRF": lambda sample, _: DEEPLAB.labels(*read(sample)),
        "ahnseg": refined,
    }
    for name, paired in sets.items():
        contest(name, paired, on_scores)
    on_labels: dict[str, System] = {
        "coarse masks": lambda _, truth: coarsened(truth),
        **{f"dense CRF, {name}": partial(snapped_by_crf, s) for name, s in FOR_LABELS.items()},
        "ahnseg --labels": snapped,
    }
    contest("MSRC masks", sets["MSRC"], on_labels)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
