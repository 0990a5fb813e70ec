"""`--config precise` on photos, beside the default, a dense CRF and SAM's masks pasted on."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from functools import partial

import numpy as np

import ahnseg
from ahnseg.analysis.metrics import Accuracy, confusion_matrix, near_outlines
from ahnseg.hierarchy.potentials import pixel_unaries
from common.bench import Bench
from common.net_scores import HINTS, voc
from common.scoring import add_lead
from common.table import Table
from rivals.dense_crf import DEEPLAB

# What labels one image with a `config`, and its true labels.
Case = tuple[Callable[..., ahnseg.Segmentation], np.ndarray]


def run(bench: Bench) -> Iterator[Table]:
    table, leads = Table("Percent"), Table("`precise`, over")
    for name, cases in {"VOC": _voc(bench), "MSRC": _msrc(bench)}.items():
        counts = _count(cases)
        for system, own in counts.items():
            everywhere, near = map(Accuracy, own.sum(axis=0))
            table.add(system, f"{name}: mean IoU", 100 * everywhere.mean_iou)
            table.add(system, f"{name}: near outlines", 100 * near.global_accuracy)
            if system != "`precise`":
                add_lead(leads, f"{system}, on {name}", counts["`precise`"][:, 0], own[:, 0])
    yield table
    yield leads


def _msrc(bench: Bench) -> Iterator[Case]:
    dataset, model = bench.msrc(masks=bench.data / "msrc-precise"), ahnseg.load_model()
    for sample in dataset.split("test"):
        photo, truth = sample.load(dataset.classes)
        yield partial(ahnseg.segment, photo, model), truth


def _voc(bench: Bench) -> Iterator[Case]:
    paired = voc(bench)
    for sample in paired.samples:
        assert sample.scores
        label = partial(ahnseg.refine, sample.image.path, sample.scores.path, **asdict(HINTS))
        yield label, paired.reader.load(sample)[1]


def _count(cases: Iterable[Case]) -> dict[str, np.ndarray]:
    """Each image gives a confusion matrix for each system, and one near its outlines."""
    counts = defaultdict(list)
    for label, truth in cases:
        default, precise = label(config="full"), label(config="precise")
        answers = {
            "The default": default.numbers,
            "A dense CRF": _with_dense_crf(default),
            "SAM's masks, pasted on the default": _pasted(default, precise),
            "The dense CRF, with SAM's masks": _with_dense_crf(precise),
            "`precise`": precise.numbers,
        }
        truths, classes = (truth, near_outlines(truth)), len(default.classes)
        for system, labels in answers.items():
            counts[system].append([confusion_matrix(each, labels, classes) for each in truths])
    return {system: np.array(own) for system, own in counts.items()}


def _with_dense_crf(result: ahnseg.Segmentation) -> np.ndarray:
    ahn = result.whole
    costs = pixel_unaries(ahn.evidence, ahn.weights.class_balance)
    scores = -costs.reshape(ahn.evidence.pixel_scores.shape)
    return ahn.label_map(DEEPLAB.labels(ahn.evidence.image.guide, scores))


def _pasted(default: ahnseg.Segmentation, precise: ahnseg.Segmentation) -> np.ndarray:
    """Paste the masks from the largest to the smallest."""
    ahn = default.whole
    labels = ahn.pixel_labels(ahn.solution.labels)
    for mask in sorted(precise.whole.masks, key=lambda each: -np.count_nonzero(each.logits > 0)):
        labels[mask.enlarged(labels.shape) > 0] = mask.label
    return ahn.label_map(labels)
