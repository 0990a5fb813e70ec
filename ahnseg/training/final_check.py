"""Scoring the tuned weights on held-out images at full size, just as `evaluate` would.

Tuning works on thinned copies, which can hide what smoothing does to thin things. Weights that do
worse here than the unaries alone are weakened, and if need be dropped.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ahnseg.config import Config, Weights
from ahnseg.evaluation.accuracy import confusion_matrix
from ahnseg.files.identity import digest
from ahnseg.imaging.scaling import resize_photo
from ahnseg.pipeline.preparing import PreparedPhoto, evidence_from
from ahnseg.pipeline.solving import solve_picture
from ahnseg.runtime.timing import Stopwatch
from ahnseg.training.excerpts import evenly
from ahnseg.training.held_out import HeldOut
from ahnseg.training.job import Job
from ahnseg.training.model_weights import NO_SMOOTHING
from ahnseg.training.objectives import figures, mean_iou
from ahnseg.training.stages import Stages

_WEAKER = 0.25
_DEFAULT = Config().structure
Tuned = dict[str, Weights]
# By structure and image: (masks, classes, classes) pixel counts.
_Counts = dict[str, dict[int, np.ndarray]]


def checked_weights(
    stages: Stages, held_out: HeldOut, features: str, tuned: Tuned
) -> tuple[Tuned, dict[str, dict[str, float]]]:
    """By structure: weights that do no harm; and their accuracy, with the number of `images`."""
    images = _checked_images(stages.job)
    few = evenly(images, max(int(len(images) * stages.job.recipe.others_checked), 1))
    wanted = {image: list(tuned) if image in few else ["unaries", _DEFAULT] for image in images}
    counts = _confusions(stages, held_out, features, tuned, wanted)
    weaker = {
        structure: replace(weights.times(_WEAKER), class_balance=1.0)
        for structure, weights in tuned.items()
        if _harms(counts, structure)
    }
    if weaker:
        again = {image: [s for s in listed if s in weaker] for image, listed in wanted.items()}
        counts |= _confusions(stages, held_out, features, weaker, again)
        tuned = tuned | weaker
    for structure in weaker:
        if _harms(counts, structure):
            tuned[structure], counts[structure] = NO_SMOOTHING, counts["unaries"]
    accuracy = {
        structure: figures(_total(by_image.values())) | {"images": len(by_image)}
        for structure, by_image in counts.items()
    }
    return tuned, accuracy


def _checked_images(job: Job) -> list[int]:
    most = job.cut_for_classes(job.recipe.checked_pixels // job.usual_pixels)
    return evenly(job.held_out, max(most, 2))


def _harms(counts: _Counts, structure: str) -> bool:
    unaries = (counts["unaries"][image] for image in counts[structure])
    return mean_iou(_total(counts[structure].values())) < mean_iou(_total(unaries))


def _total(confusions: Iterable[np.ndarray]) -> np.ndarray:
    return np.sum(list(confusions), axis=0)


def _confusions(
    stages: Stages, held_out: HeldOut, features: str, tuned: Tuned, wanted: dict[int, list[str]]
) -> _Counts:
    """`wanted` lists the structures to solve for each image."""
    trials = {image: {s: tuned[s] for s in listed} for image, listed in wanted.items() if listed}
    stage = f"full-size check {digest(repr((features, trials)).encode())[:8]}"
    stages.run(stage, _score, (held_out, features, trials), trials, title="checking at full size")
    counts: _Counts = {structure: {} for structure in tuned}
    for image, structures in trials.items():
        stored = stages.job.cache.load(stage, image, np.ndarray)
        for structure, each in zip(structures, stored, strict=True):
            counts[structure][image] = each
    return counts


def _score(job: Job, given: tuple[HeldOut, str, dict[int, Tuned]], image: int) -> np.ndarray:
    """(structures, masks, classes, classes) pixel counts."""
    held_out, features, trials = given
    photo, truths = job.load_full_size(image)
    picture = job.picture(resize_photo(photo, job.working_shape(photo.shape)))
    scores = held_out.pixel_scores(job, image, picture)[features]
    evidence = evidence_from(picture, scores, Config(), Stopwatch(), job.emphasis)
    counts = []
    for structure, weights in trials[image].items():
        config = Config(structure=structure)
        prepared = PreparedPhoto(photo, evidence, config, weights)
        if weights == NO_SMOOTHING:
            labels = prepared.unary_map()
        else:
            labels = prepared.label_map(solve_picture(prepared.network(), config).labels)
        counts.append([confusion_matrix(truth, labels, len(job.classes)) for truth in truths])
    return np.array(counts)
