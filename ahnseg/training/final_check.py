"""Check a model at full size, just as `evaluate` would score it, before it is saved.

Tuning works on thinned copies, which can hide what smoothing does to thin things. Weights that do
worse here than the unaries alone are weakened, and if need be dropped.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.config import Config, Weights
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import describe_classes
from ahnseg.io.digests import digest
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scorers import ModelScorer, Scores
from ahnseg.pipeline.steps import ImageNetwork, add_regions, score_pixels
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.timing import Stopwatch
from ahnseg.training.crops import LabelledImage, pick_evenly
from ahnseg.training.out_of_fold import HeldOut, pixel_scores
from ahnseg.training.plan import Plan
from ahnseg.training.stages import Arrays, Pieces, Stages
from ahnseg.training.weight_search import figures, mean_iou
from ahnseg.training.weights import NO_SMOOTHING
from ahnseg.unaries.classifiers import Stacker

_WEAKER = 0.25
# The share of the images on which the other structures are checked, unless they were searched.
_OTHERS_CHECKED = 0.25
# On its own training labels: a share of what guessing would get, and of one class's pixels.
_WORSE_THAN_CHANCE, _BARELY_FOUND = 0.75, 0.05
_DEFAULT = Config().structure
Tuned = dict[str, Weights]
# By structure and image: (masks, classes, classes) pixel counts.
_Counts = dict[str, dict[int, np.ndarray]]


def check_weights(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], held_out: HeldOut, tuned: Tuned
) -> tuple[Tuned, dict[str, dict[str, float]], bool]:
    """Keep each structure's weights only if they do no harm.

    Also return their accuracy, and whether it shows that every class was learned.
    """
    if not plan.can_be_scored:
        return tuned, {}, False
    numbers = plan.checked
    few = pick_evenly(
        numbers, max(int(len(numbers) * (1 if plan.recipe.search_rounds else _OTHERS_CHECKED)), 1)
    )
    wanted = {image: list(tuned) if image in few else ["unaries", _DEFAULT] for image in numbers}
    counts = _confusions(stages, plan, images, held_out, tuned, wanted)
    weaker = {
        structure: replace(weights.times(_WEAKER), class_balance=1.0)
        for structure, weights in tuned.items()
        if _harms(plan, counts, structure)
    }
    if weaker:
        again = {image: [s for s in listed if s in weaker] for image, listed in wanted.items()}
        counts |= _confusions(stages, plan, images, held_out, weaker, again)
        tuned = tuned | weaker
    for structure in weaker:
        if _harms(plan, counts, structure):
            tuned[structure], counts[structure] = NO_SMOOTHING, counts["unaries"]
    accuracy = {
        structure: figures(_total(by_image.values())) | {"images": len(by_image)}
        for structure, by_image in counts.items()
        if np.count_nonzero(_total(by_image.values()).any(axis=(0, 2))) > 1
    }
    recalls = Accuracy(_total(counts["unaries"].values())[-1]).class_accuracy[plan.shown]
    return tuned, accuracy, bool((recalls > max(_BARELY_FOUND, 1 / len(recalls))).all())


def _harms(plan: Plan, counts: _Counts, structure: str) -> bool:
    unaries = (counts["unaries"][image] for image in counts[structure])
    loss = mean_iou(_total(unaries)) - mean_iou(_total(counts[structure].values()))
    return loss > plan.harmless_loss


def _total(confusions: Iterable[np.ndarray]) -> np.ndarray:
    return np.sum(list(confusions), axis=0)


def _confusions(
    stages: Stages,
    plan: Plan,
    images: Pieces[LabelledImage],
    held_out: HeldOut,
    tuned: Tuned,
    wanted: dict[int, list[str]],
) -> _Counts:
    """Solve held-out images, and count their confusions.

    `wanted` lists the structures to solve for each image.
    """
    trials = {image: {s: tuned[s] for s in listed} for image, listed in wanted.items() if listed}
    stage = f"checking at full size, {digest(repr(trials).encode())[:8]}"
    score = partial(_score, plan, held_out.stackers, trials)
    results = stages.run(stage, score, np.ndarray, trials, images, *held_out.logits)
    counts: _Counts = {structure: {} for structure in tuned}
    for image, structures in trials.items():
        for structure, each in zip(structures, results[image], strict=True):
            counts[structure][image] = each
    return counts


def _score(
    plan: Plan,
    stackers: dict[str, Stacker],
    trials: dict[int, Tuned],
    number: int,
    labelled: LabelledImage,
    *logits: np.ndarray,
) -> np.ndarray:
    """Count one image's confusions, as (structures, masks, classes, classes)."""
    ahn = _held_out_network(plan, stackers, labelled, logits)
    truths, counts = plan.to_judge(labelled.masks), []
    for structure, weights in trials[number].items():
        labels = _solve(ahn, structure, weights)
        counts.append([confusion_matrix(truth, labels, plan.classes) for truth in truths])
    return np.array(counts)


def label_held_out(
    plan: Plan,
    stackers: dict[str, Stacker],
    tuned: Tuned,
    _: int,
    labelled: LabelledImage,
    *logits: np.ndarray,
) -> np.ndarray:
    """Label a held-out image at the working scale, as the model would by default."""
    ahn = _held_out_network(plan, stackers, labelled, logits)
    return _solve(replace(ahn, image=ahn.evidence.image), _DEFAULT, tuned[_DEFAULT])


def _held_out_network(
    plan: Plan, stackers: dict[str, Stacker], labelled: LabelledImage, logits: Arrays
) -> ImageNetwork:
    working = plan.at_working_scale(labelled).image
    values = pixel_scores(stackers, next(iter(stackers)), working.shape, logits)
    scores = Scores(values, NO_SMOOTHING, plan.emphasis)
    return add_regions(labelled.image, working, scores, plan.recipe.partitions, Stopwatch())


def _solve(ahn: ImageNetwork, structure: str, weights: Weights) -> np.ndarray:
    if weights == NO_SMOOTHING:
        return ahn.unary_map()
    config = replace(ahn.config, structure=structure)
    return replace(ahn, config=config, weights=weights).solve(Stopwatch())


def require_learned(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], model: Model
) -> None:
    """Refuse a model that fails on its own training labels, where each class has most of them."""
    label = partial(_own_confusion, plan, ModelScorer(model, Config(mirror=False)))
    stage = f"checking the model, {model.fingerprint}"
    own = Accuracy(_total(stages.run(stage, label, np.ndarray, plan.examples_of_classes, images)))
    if own.class_average < _WORSE_THAN_CHANCE / np.count_nonzero(own.confusion.any(axis=1)):
        raise AhnsegError(
            f"the model finds only {own.class_average:.0%} of each class in its own training "
            "labels, which is worse than guessing, so it was not kept; check that the labels "
            "belong to these images, and label more of them"
        )
    if lost := describe_classes(model.classes, own.class_accuracy < _BARELY_FOUND):
        tell_choice(f"the model hardly finds {lost} even in its training images; add labels")


def _own_confusion(plan: Plan, scorer: ModelScorer, _: int, labelled: LabelledImage) -> np.ndarray:
    working = plan.at_working_scale(labelled)
    labels = score_pixels(working.image, scorer, 1.0, Stopwatch())[1].values.argmax(axis=-1)
    return confusion_matrix(working.labels, labels, plan.classes)
