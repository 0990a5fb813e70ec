"""Refining with untouched defaults, beside a dense CRF with DeepLab's kernels.

Each system gets the same files, so reading and interpolating count for both.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial

import numpy as np
from PIL import Image

import ahnseg
from ahnseg.analysis.ground_truth import Paired
from ahnseg.analysis.metrics import Accuracy, confusion_matrix, near_outlines
from ahnseg.datasets.dataset import Sample
from ahnseg.image.classes import VOID
from ahnseg.image.resample import resize_nearest, stretch
from ahnseg.unaries.classifiers import log_softmax
from common.bench import Bench
from common.net_scores import HINTS, imitated, voc
from common.scoring import add_lead
from common.table import Table
from rivals.dense_crf import DEEPLAB, DenseCrf

# From a sample and its true labels, to labels.
System = Callable[[Sample, np.ndarray], np.ndarray]
_SHORT_REACH = DenseCrf(weight=4, reach=6, colour=13, smoothing=1, smoothing_reach=1)


def run(bench: Bench) -> Iterator[Table]:
    table, leads = Table("Percent"), Table("ahnseg over the dense CRF")
    msrc = imitated(bench, bench.msrc(masks=bench.data / "msrc-precise"), None)
    on_scores: dict[str, System] = {
        "unrefined": lambda sample, _: _read(sample)[1].argmax(axis=2),
        "dense CRF": lambda sample, _: DEEPLAB.labels(*_read(sample)),
        "ahnseg": _refined,
    }
    on_labels: dict[str, System] = {
        "unrefined": lambda _, truth: _coarsened(truth),
        "dense CRF": partial(_snapped_by_crf, _SHORT_REACH),
        "ahnseg": _snapped,
    }
    stanford = ahnseg.open_dataset("folder", bench.data / "stanford")
    contests = {
        "VOC": (voc(bench), on_scores),
        "MSRC": (msrc, on_scores),
        "Stanford": (imitated(bench, stanford, bench.model(stanford, quick=True)), on_scores),
        "Coarse masks": (msrc, on_labels),
    }
    for name, (paired, systems) in contests.items():
        counts = _contest(table, name, paired, systems)
        add_lead(leads, name, counts["ahnseg"][:, 0], counts["dense CRF"][:, 0])
    yield table
    yield leads


def _contest(
    table: Table, name: str, paired: Paired, systems: dict[str, System]
) -> dict[str, np.ndarray]:
    """The systems take turns. Each image gives a confusion matrix, and one near its outlines."""
    classes, counts = len(paired.reader.names), defaultdict(list)
    systems["ahnseg"](paired.samples[0], paired.reader.load(paired.samples[0])[1])  # compiles
    for sample in paired.samples:
        truth = paired.reader.load(sample)[1]
        for title, system in systems.items():
            started = time.process_time()
            labels = system(sample, truth)
            table.add(f"{name}, {title}", "CPU-seconds", time.process_time() - started)
            # A pixel left void is wrong, so it goes in a column of its own.
            labels = np.minimum(labels, classes)
            truths = truth, near_outlines(truth)
            counts[title].append([confusion_matrix(each, labels, classes + 1) for each in truths])
    for title, own in counts.items():
        everywhere, near = map(Accuracy, np.sum(own, axis=0))
        figures = {
            "Global": 100 * everywhere.global_accuracy,
            "Near outlines": 100 * near.global_accuracy,
            "Mean IoU": 100 * everywhere.mean_iou,
        }
        table.add_row(f"{name}, {title}", figures)
    return {title: np.array(own) for title, own in counts.items()}


def _photo(sample: Sample) -> np.ndarray:
    return np.array(Image.open(sample.image.path).convert("RGB"))


def _read(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    assert sample.scores
    photo = _photo(sample)
    return photo, log_softmax(stretch(np.load(sample.scores.path), photo.shape))


def _refined(sample: Sample, _: np.ndarray) -> np.ndarray:
    assert sample.scores
    return ahnseg.refine(sample.image.path, sample.scores.path, **asdict(HINTS)).labels


def _coarsened(truth: np.ndarray) -> np.ndarray:
    small = resize_nearest(truth, (len(truth) // 8, truth.shape[1] // 8))
    return resize_nearest(small, truth.shape)


def _snapped(sample: Sample, truth: np.ndarray) -> np.ndarray:
    return ahnseg.refine_labels(sample.image.path, _coarsened(truth), ignore_index=[VOID]).labels


def _snapped_by_crf(crf: DenseCrf, sample: Sample, truth: np.ndarray) -> np.ndarray:
    """As pydensecrf's `unary_from_labels` does, with a probability of 0.7."""
    rough = _coarsened(truth)
    present = np.setdiff1d(rough, [VOID])
    others = 0.3 / max(len(present) - 1, 1)
    scores = np.log(np.where(rough[..., None] == present, 0.7, others))
    return present[crf.labels(_photo(sample), scores)]
