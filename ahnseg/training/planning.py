"""Surveying the data, and deciding the scale, the folds and the class weights."""

from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.files.identity import digest, pixel_digest
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.scaling import working_shape
from ahnseg.pipeline.memory import bytes_to_segment
from ahnseg.pipeline.model import TrainingScale
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.messages import log
from ahnseg.runtime.parameters import param
from ahnseg.training.cache import StageCache
from ahnseg.training.excerpts import Excerpt, choose_windows, class_shares, evenly, training_windows
from ahnseg.training.job import Job
from ahnseg.training.recipes import affordable, choose_recipe, for_strokes
from ahnseg.training.working_size import SIDES, choose_scale, round_trips
from ahnseg.unaries.backbone import Backbone
from ahnseg.workers.tasks import Workers, every_result

_FOLDS, _LEAST_IMAGES = 4, 3
# Between 0, which favours global accuracy, and 1, which favours the class average.
_BALANCE = 0.4


@dataclass(frozen=True)
class Survey:
    shape: tuple[int, int]
    on_map: bool
    class_shares: np.ndarray
    photo_digest: str
    mask_digest: str


def plan(
    dataset: Dataset,
    *,
    features: str,
    backbone: Backbone | None,
    quick: bool,
    hold_out: bool,
    seed: int,
    size: int | None,
    scale: str | float | None,
    cache_root: Path,
    workers: Workers,
    progress: bool,
) -> tuple[Job, dict[Sample, Survey]]:
    samples = _training_samples(dataset, seed, hold_out)
    found, confusions = {}, np.int64(0)
    title = "reading" if progress else None
    for sample, (survey, counts) in every_result(workers, title, _survey, dataset.classes, samples):
        found[sample] = survey
        if not sample.painted:  # the outlines of strokes say nothing of the detail that is needed
            confusions = confusions + counts
    surveys = {sample: found[sample] for sample in samples}
    shown = np.array([survey.class_shares for survey in surveys.values()])
    if np.count_nonzero(shown.any(axis=0)) < 2:
        raise AhnsegError(f"{dataset.root}: the training masks show under two classes; add more")
    shapes = [survey.shape for survey in surveys.values()]
    on_map = all(survey.on_map for survey in surveys.values())
    from_strokes = 2 * sum(sample.painted for sample in samples) > len(samples)
    losses = None if from_strokes else np.asarray(confusions)
    long_side, chosen = choose_scale(shapes, losses, on_map, size, scale)
    _require_room(list(surveys.values()), long_side, chosen, len(dataset.classes))
    labelled = _excerpts(surveys, dataset.classes, chosen, workers, progress)
    parts = 1 if len(labelled) >= _LEAST_IMAGES else _FOLDS // len(labelled)
    listed = tuple(excerpt for excerpt in labelled for _ in range(parts))
    shares = np.array([excerpt.class_shares for excerpt in listed])
    recipe = choose_recipe(len(labelled), long_side, features, quick)
    if from_strokes:
        recipe = for_strokes(recipe)
    fold_of, held_out = _deal_folds(shares, affordable(recipe.held_out_images, long_side), seed)
    inputs = [(survey.photo_digest, survey.mask_digest) for survey in surveys.values()]
    decisive = __version__, backbone, inputs, len(dataset.classes), recipe, seed, chosen
    job = Job(
        excerpts=listed,
        parts=parts,
        from_strokes=from_strokes,
        classes=dataset.classes,
        long_side=long_side,
        scale=chosen,
        class_weights=_class_weights(shares.mean(axis=0)),
        fold_of=fold_of,
        held_out=held_out,
        recipe=recipe,
        seed=seed,
        cache=StageCache(cache_root / digest(repr(decisive).encode())),
    )
    return job, surveys


def check_size(size: int | None) -> None:
    if size is not None and size not in SIDES:
        raise UsageError(f"size is {size}; it must be {SIDES[0]} to {SIDES[-1]} pixels")


def _training_samples(dataset: Dataset, seed: int, hold_out: bool) -> list[Sample]:
    """A test split that the data set names is never among them."""
    if not hold_out and not dataset.splits:
        return list(dataset.samples)
    if hold_out and dataset.held_out_split == "val":
        log.info(
            f"With no test split, val is held out for scoring; {param('hold_out', False)} trains "
            "on it too"
        )
        return list(dataset.split("train"))
    samples = list(dict.fromkeys(dataset.split("train", seed) + dataset.split("val", seed)))
    if not dataset.splits and len(samples) < min(_LEAST_IMAGES, len(dataset.samples)):
        log.warning(
            "%s: has too few images to keep any back for testing, so all %d are trained on",
            dataset.root,
            len(dataset.samples),
        )
        return list(dataset.samples)
    if not samples:
        raise AhnsegError(f"{dataset.root}: has no images to train on; add some to its train split")
    return samples


def _excerpts(
    surveys: dict[Sample, Survey],
    classes: ClassTable,
    scale: TrainingScale,
    workers: Workers,
    progress: bool,
) -> list[Excerpt]:
    # An image with no labelled pixel would make a fold that can be neither learned nor scored.
    labelled = [sample for sample, survey in surveys.items() if survey.class_shares.any()]
    found = {sample: [Excerpt(sample, None, surveys[sample].class_shares)] for sample in labelled}
    large = [s for s in labelled if len(training_windows(surveys[s].shape, scale)) > 1]
    shared, title = (classes, scale, len(large)), "choosing windows" if progress else None
    found |= dict(every_result(workers, title, choose_windows, shared, large))
    return [excerpt for own in found.values() for excerpt in own]


def _require_room(
    surveys: list[Survey], long_side: int, scale: TrainingScale, classes: int
) -> None:
    pixels = prod(scale.window)
    if scale.default == "fit":
        pixels = max(prod(working_shape(survey.shape, long_side)) for survey in surveys)
    work = f"training at {long_side} pixels with {classes} classes"
    require_memory(bytes_to_segment(pixels, classes), work, f"pass a smaller {param('size')}")


def _deal_folds(shares: np.ndarray, most_held_out: int, seed: int) -> tuple[np.ndarray, list[int]]:
    """Each image's fold, and the images whose out-of-fold predictions are wanted."""
    # Dealing images out by their rarest class puts every class in as many folds as it can be.
    frequency = np.count_nonzero(shares, axis=0)
    rarest = np.where(shares > 0, frequency, len(shares) + 1).argmin(axis=1)
    order = np.lexsort((np.random.default_rng(seed).random(len(shares)), rarest)).tolist()
    held_out = evenly(order, most_held_out)
    # Those are dealt first, or every fourth image might be chosen, and all fall in one fold.
    chosen = set(held_out)
    dealt = held_out + [image for image in order if image not in chosen]
    return np.argsort(dealt) % _FOLDS, held_out


def _class_weights(shares: np.ndarray) -> np.ndarray:
    """Rare classes weigh more. One never shown must not, or it would win wherever others doubt."""
    weights = (np.where(shares > 0, shares, shares.max()) + 1e-4) ** -_BALANCE
    return (weights / weights.mean()).astype(np.float32)


def _survey(classes: ClassTable, sample: Sample) -> tuple[Survey, np.ndarray]:
    photo = sample.decoded()
    masks = sample.truths(photo, classes)
    survey = Survey(
        shape=(photo.rgb.shape[0], photo.rgb.shape[1]),
        on_map=photo.place is not None,
        class_shares=class_shares(masks, len(classes)),
        photo_digest=pixel_digest(photo.rgb),
        mask_digest=" ".join(map(pixel_digest, masks)),
    )
    return survey, round_trips(masks[-1], len(classes))
