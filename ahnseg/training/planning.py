"""Surveying the data, and deciding the scale, the folds and the class weights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.files.identity import digest
from ahnseg.imaging.classes import ClassTable
from ahnseg.training.cache import StageCache
from ahnseg.training.job import LEAST_IMAGES, Job, Recipe, affordable
from ahnseg.unaries.pretrained.checkpoint import LITE2
from ahnseg.workers.tasks import Workers, every_result

_LONGEST_DEFAULT = 512
_SIDES = range(16, 1025)
# Between 0, which favours global accuracy, and 1, which favours the class average.
_BALANCE = 0.4


@dataclass(frozen=True)
class Survey:
    long_side: int
    class_shares: np.ndarray
    photo_digest: str
    mask_digest: str


def plan(
    dataset: Dataset,
    recipe: Recipe,
    seed: int,
    size: int | None,
    cache_root: Path,
    workers: Workers,
    progress: bool,
) -> tuple[Job, list[Survey]]:
    if size is not None and size not in _SIDES:
        raise UsageError(f"size is {size}; it must be {_SIDES[0]} to {_SIDES[-1]} pixels")
    listed = dataset.split("train", seed) + dataset.split("val", seed)
    samples = tuple(dict.fromkeys(listed))
    if len(samples) < LEAST_IMAGES:
        raise AhnsegError(
            f"{dataset.root}: has {len(samples)} image(s) to train on; "
            f"add more, at least {LEAST_IMAGES}"
        )
    title = "reading" if progress else None
    found = dict(every_result(workers, title, _survey, dataset.classes, list(samples)))
    surveys = [found[sample] for sample in samples]
    shares = np.array([survey.class_shares for survey in surveys])
    if np.count_nonzero(shares.any(axis=0)) < 2:
        raise AhnsegError(f"{dataset.root}: the training masks show under two classes; add more")
    usual = int(np.median([survey.long_side for survey in surveys]))
    long_side = size or int(np.clip(usual, _SIDES[0], _LONGEST_DEFAULT))
    # Dealing images out by their rarest class puts every class in as many folds as it can be.
    frequency = np.count_nonzero(shares, axis=0)
    rarest = np.where(shares > 0, frequency, len(samples) + 1).argmin(axis=1)
    order = np.lexsort((np.random.default_rng(seed).random(len(samples)), rarest))
    fold_of = np.argsort(order) % recipe.folds
    held_out = evenly(order.tolist(), affordable(recipe.held_out_images, long_side))
    inputs = [(survey.photo_digest, survey.mask_digest) for survey in surveys]
    key = digest(
        repr((__version__, LITE2, inputs, len(dataset.classes), recipe, seed, long_side)).encode()
    )
    cache = StageCache(cache_root / key)
    class_weights = _class_weights(shares.mean(axis=0))
    job = Job(
        samples, dataset.classes, long_side, class_weights, fold_of, held_out, recipe, seed, cache
    )
    return job, surveys


def _class_weights(shares: np.ndarray) -> np.ndarray:
    """Rare classes weigh more. One never shown must not, or it would win wherever others doubt."""
    weights = (np.where(shares > 0, shares, shares.max()) + 1e-4) ** -_BALANCE
    return (weights / weights.mean()).astype(np.float32)


def evenly(items: list[int], most: int) -> list[int]:
    """At most `most` of the items, evenly spaced."""
    count = min(len(items), most)
    return [items[position * len(items) // count] for position in range(count)]


def _survey(classes: ClassTable, sample: Sample) -> Survey:
    photo, masks = sample.load_all(classes)
    truths = np.stack(masks)
    shares = np.bincount(truths.ravel(), minlength=256)[: len(classes)] / truths.size
    return Survey(max(photo.shape[:2]), shares, digest(photo.tobytes()), digest(truths.tobytes()))
