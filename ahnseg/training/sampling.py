"""Augmented views of training images, and class-aware samples from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.training.job import Budget, Job, affordable
from ahnseg.unaries.fitting import Schedule, fit_classifier
from ahnseg.unaries.perceptron import Perceptron

_LOG_SCALES = (0, 0, -0.28, 0.26, 0.13, -0.14, -0.4, 0.36)


@dataclass(frozen=True)
class View:
    picture: Picture
    mirrored: bool

    def warp(self, per_pixel: np.ndarray) -> np.ndarray:
        """Carry labels of the original image to this view."""
        return resize_nearest(
            per_pixel[:, ::-1] if self.mirrored else per_pixel, self.picture.shape
        )


@dataclass(frozen=True)
class Examples:
    """Quantised features, with the share of each class in what they describe."""

    features: np.ndarray
    shares: np.ndarray


def view_count(job: Job, budget: Budget) -> int:
    even_share = round(affordable(budget.views, job.long_side) / len(job.samples))
    return int(np.clip(even_share, 1, budget.views_per_image))


def samples_per_view(job: Job, budget: Budget) -> int:
    even_share = budget.samples // (len(job.samples) * view_count(job, budget))
    return int(np.clip(even_share, 1, budget.samples_per_view))


def views(
    job: Job, budget: Budget, photo: np.ndarray, random: np.random.Generator
) -> Iterator[View]:
    """The photo, its mirror image, and then versions at other scales and exposures."""
    for number in range(view_count(job, budget)):
        pixels = photo[:, ::-1] if number % 2 else photo
        if number >= 2:
            gain = np.exp(0.1 * random.normal() + 0.03 * random.normal(size=3))
            exposed = gain * (pixels / 255) ** np.exp(0.15 * random.normal())
            side = job.long_side * np.exp(_LOG_SCALES[number] + 0.05 * random.normal())
            pixels = np.rint(255 * np.clip(exposed, 0, 1)).astype(np.uint8)
            pixels = resize_photo(pixels, working_shape(photo.shape, side))
        yield View(Picture(np.ascontiguousarray(pixels)), bool(number % 2))


def one_hot(job: Job, labels: np.ndarray) -> np.ndarray:
    return np.eye(len(job.classes), dtype=np.float32)[labels]


def draw_by_class(
    labels: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `labels`, each class getting a share like the square root of its area.

    Also returns how many positions each drawn one stands for.
    """
    areas = np.bincount(labels, minlength=VOID + 1)[:VOID]
    shares = count * np.sqrt(areas) / max(np.sqrt(areas).sum(), 1)
    quotas = np.minimum((shares + random.random(VOID)).astype(int), areas)
    drawn = [
        random.choice(np.flatnonzero(labels == label), quotas[label], replace=False)
        for label in np.flatnonzero(quotas)
    ]
    positions = np.concatenate([np.zeros(0, np.intp), *drawn])
    return positions, (areas / np.maximum(quotas, 1))[labels[positions]].astype(np.float32)


def draw_weighted(
    job: Job, labels: np.ndarray, total: int, image: int
) -> tuple[np.ndarray, np.ndarray]:
    """A held-out image's share of `total` samples, with their weights in the training objective."""
    total = total * 32 // max(len(job.classes), 32)
    drawn, standing_for = draw_by_class(labels, total // len(job.held_out) + 1, job.random(image))
    return drawn, standing_for * job.class_weights[labels[drawn]]


def joined(parts: list[Examples]) -> Examples:
    return Examples(
        np.concatenate([part.features for part in parts]),
        np.concatenate([part.shares for part in parts]),
    )


def fit_to_examples(
    job: Job, parts: dict[int, Examples], fold: int, seed: int, schedule: Schedule | None = None
) -> Perceptron:
    """Fit on the examples of the images outside `fold`, favouring rare classes."""
    image_of_row = np.repeat(list(parts), [len(part.shares) for part in parts.values()])
    examples = joined(list(parts.values()))
    parts.clear()
    rows = job.training_rows(image_of_row, fold)
    schedule = schedule or job.recipe.schedule
    return fit_classifier(examples.features, examples.shares, schedule, seed=seed, rows=rows)
