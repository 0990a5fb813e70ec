"""The bundled model's presets and features on MSRC's test images, beside two tuned CRFs."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import ahnseg
from ahnseg.analysis.metrics import Accuracy, confusion_matrix, near_outlines
from ahnseg.config import STRUCTURES, Weights
from ahnseg.image.image import Image
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.settings import load_backbone
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.training.weight_search import Point
from common.bench import Bench
from common.scoring import add_lead, solved_as
from common.table import Table
from rivals.crf_tuning import dense_crf_labels, tuned_crfs


def run(bench: Bench) -> Iterator[Table]:
    dataset = bench.msrc(masks=bench.data / "msrc-precise", both_masks=True)
    model = load_backbone(ahnseg.load_model(), ahnseg.Config())
    rivals = tuned_crfs(dataset, model, bench.cache / "msrc-stages", quick=bench.tiny)
    counts = defaultdict(list)
    for sample in dataset.split("test"):
        photo, (standard, precise) = sample.load_all(dataset.classes)
        truths = standard, precise, near_outlines(precise)
        for system, labels in _answers(photo, model, *rivals).items():
            counts[system].append([confusion_matrix(t, labels, len(model.classes)) for t in truths])
    table, leads = Table("Percent"), Table("`full`, over")
    for system, own in counts.items():
        on_standard, on_precise, near = map(Accuracy, np.sum(own, axis=0))
        figures = {
            "Standard: global": on_standard.global_accuracy,
            "Standard: class average": on_standard.class_average,
            "Precise: global": on_precise.global_accuracy,
            "Precise: mean IoU": on_precise.mean_iou,
            "Precise: near outlines": near.global_accuracy,
        }
        table.add_row(system, {column: 100 * share for column, share in figures.items()})
    for system in ("unaries", "A tuned pixel CRF", "A tuned dense CRF"):
        add_lead(leads, system, np.array(counts["full"])[:, 1], np.array(counts[system])[:, 1])
    yield table
    yield leads


def _answers(
    photo: np.ndarray, model: ahnseg.Model, dense_crf: Point, pixel_crf: Weights
) -> dict[str, np.ndarray]:
    both, textons = (
        prepare_one_network(Image.of(photo), ModelScorer(model, ahnseg.Config(features=features)))
        for features in ("both", "textons")
    )
    answers = {name: solved_as(both, name, model.weights["both"][name]) for name in STRUCTURES}
    answers["A tuned pixel CRF"] = solved_as(both, "pixel-crf", pixel_crf)
    answers["A tuned dense CRF"] = both.label_map(dense_crf_labels(both.evidence, dense_crf))
    answers["fast"] = ahnseg.segment(photo, model, "fast").labels
    for name in ("unaries", "full"):
        answers[f"{name}, on textons"] = solved_as(textons, name, model.weights["textons"][name])
    return answers
