"""What a training run works on, and how much effort it spends."""

from dataclasses import dataclass, field

import numpy as np

from ahnseg.datasets.dataset import Sample
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.training.cache import StageCache
from ahnseg.unaries.fitting import Schedule

LEAST_IMAGES = 3
# Budgets in images are for photos of this long side, and shrink as photos grow.
_USUAL_SIDE = 320


@dataclass(frozen=True)
class Budget:
    """How many views of the images one source learns from, and how many samples of them."""

    views: int
    views_per_image: int
    samples: int
    samples_per_view: int


@dataclass(frozen=True)
class Recipe:
    """Budgets are totals over the data set, so time and memory stay bounded as it grows."""

    folds: int = 12
    held_out_images: int = 340
    cells: int = 80_000
    tuning_images: int = 240
    tuning_effort: float = 1.0
    pretrained: Budget = Budget(1_400, 8, 180_000, 1_000)
    textons: Budget = Budget(2_700, 8, 100_000, 120)
    descriptors: int = 50_000
    layout_features: int = 1_200
    boosting_rounds: int = 300
    pixels: int = 400_000
    schedule: Schedule = field(default_factory=Schedule)


QUICK = Recipe(
    folds=4,
    held_out_images=90,
    cells=12_000,
    tuning_images=60,
    tuning_effort=0.5,
    pretrained=Budget(700, 4, 80_000, 400),
    textons=Budget(200, 2, 8_000, 120),
    descriptors=4_000,
    layout_features=200,
    boosting_rounds=60,
    pixels=40_000,
    schedule=Schedule(hidden=32, least_steps=60, batch=128, rate=2e-3),
)


def affordable(images: int, long_side: int) -> int:
    """A budget of images, for photos of this size."""
    return max(int(images / max(long_side / _USUAL_SIDE, 1) ** 2), LEAST_IMAGES)


@dataclass(frozen=True)
class Job:
    """`held_out` lists the images whose out-of-fold predictions the later stages learn from."""

    samples: tuple[Sample, ...]
    classes: ClassTable
    long_side: int
    class_weights: np.ndarray
    fold_of: np.ndarray
    held_out: list[int]
    recipe: Recipe
    seed: int
    cache: StageCache

    @property
    def images(self) -> list[int]:
        return list(range(len(self.samples)))

    @property
    def emphasis(self) -> np.ndarray:
        """Rare classes' regions pull harder, or the background would wear small objects away."""
        roots = np.sqrt(self.class_weights)
        return roots / roots.mean()

    def random(self, *purpose: int | str) -> np.random.Generator:
        """A stream that depends on the seed and the purpose, not on the order of work."""
        return np.random.default_rng([self.seed, *repr(purpose).encode()])

    def load(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo and its mask, at the working scale."""
        photo, truths = self.load_all(image)
        return photo, truths[0]

    def load_all(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo, and every mask that it has as (masks, height, width)."""
        sample = self.samples[image]
        photo, truths = sample.load_all(self.classes)
        shape = working_shape(photo.shape, self.long_side)
        return resize_photo(photo, shape), np.stack([resize_nearest(t, shape) for t in truths])

    def training_rows(self, image_of_row: np.ndarray, fold: int) -> np.ndarray:
        """The rows that a fold's learner may see."""
        return np.flatnonzero(self.fold_of[image_of_row] != fold)
