"""What a training run works on, and how much effort it spends."""

from dataclasses import dataclass, field

import numpy as np

from ahnseg.datasets.dataset import Sample
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.training.cache import StageCache
from ahnseg.training.descent import Schedule

FOLDS = 3
EVERY_FOLD = FOLDS


@dataclass(frozen=True)
class Recipe:
    """Budgets are totals over the data set, so time and memory stay bounded as it grows."""

    descriptors: int = 50_000
    views: int = 2_700
    views_per_image: int = 8
    samples: int = 100_000
    samples_per_view: int = 120
    held_out_images: int = 400
    cells: int = 80_000
    layout_features: int = 1_200
    boosting_rounds: int = 300
    pixels: int = 400_000
    tuning_pixels: int = 16_000_000
    schedule: Schedule = field(default_factory=Schedule)


QUICK = Recipe(
    descriptors=4_000,
    views=200,
    views_per_image=2,
    samples=8_000,
    held_out_images=60,
    cells=6_000,
    layout_features=200,
    boosting_rounds=60,
    pixels=40_000,
    tuning_pixels=600_000,
    schedule=Schedule(hidden=32, least_steps=60, batch=128, rate=2e-3),
)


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
        photo, truth = self.samples[image].load(self.classes)
        shape = working_shape(photo.shape, self.long_side)
        return resize_photo(photo, shape), resize_nearest(truth, shape)

    def training_rows(self, image_of_row: np.ndarray, fold: int) -> np.ndarray:
        """The rows that a fold's learner may see."""
        return np.flatnonzero(self.fold_of[image_of_row] != fold)
