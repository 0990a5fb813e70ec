"""What a training run works on."""

from dataclasses import dataclass

import numpy as np

from ahnseg.datasets.dataset import Sample
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.training.cache import StageCache
from ahnseg.training.recipes import Recipe

_BLOCKS_ACROSS = 4
_USUAL_CLASSES = 32


@dataclass(frozen=True)
class Job:
    """`held_out` lists the images whose out-of-fold predictions the later stages learn from.

    With too few images to hold any out, `samples` lists each of them `parts` times in a row, and
    each time another part of its mask counts.
    """

    samples: tuple[Sample, ...]
    parts: int
    classes: ClassTable
    long_side: int
    class_weights: np.ndarray
    fold_of: np.ndarray
    held_out: list[int]
    recipe: Recipe
    seed: int
    cache: StageCache

    @property
    def folds(self) -> int:
        """The number of folds. The learner with this number sees every image."""
        return int(self.fold_of.max()) + 1

    @property
    def usual_pixels(self) -> int:
        """Of an image in the usual proportions, for planning."""
        return self.long_side**2 * 3 // 4

    @property
    def images(self) -> list[int]:
        return list(range(len(self.samples)))

    @property
    def emphasis(self) -> np.ndarray:
        """Rare classes' regions pull harder, or the background would wear small objects away."""
        roots = np.sqrt(self.class_weights)
        return roots / roots.mean()

    def cut_for_classes(self, budget: int) -> int:
        """A budget of images or samples, made smaller where many classes make each one dearer."""
        return budget * _USUAL_CLASSES // max(len(self.classes), _USUAL_CLASSES)

    def random(self, *purpose: int | str) -> np.random.Generator:
        """A stream that depends on the seed and the purpose, not on the order of work."""
        return np.random.default_rng([self.seed, *repr(purpose).encode()])

    def load(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo and its mask, at the working scale."""
        photo, truths = self.load_all(image)
        return photo, truths[0]

    def load_all(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo, and every mask that it has as (masks, height, width), at the working scale."""
        photo, truths = self.load_full_size(image)
        shape = working_shape(photo.shape, self.long_side)
        return resize_photo(photo, shape), np.stack([resize_nearest(t, shape) for t in truths])

    def load_full_size(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        photo, masks = self.samples[image].load_all(self.classes)
        truths = np.stack(masks)
        if self.parts > 1:
            truths[:, _part_numbers(truths, self.parts) != image % self.parts] = VOID
        return photo, truths

    def training_rows(self, image_of_row: np.ndarray, fold: int) -> np.ndarray:
        """The rows that a fold's learner may see."""
        return np.flatnonzero(self.fold_of[image_of_row] != fold)


def _part_numbers(truths: np.ndarray, parts: int) -> np.ndarray:
    """Blocks over the labelled area, dealt out so that each part lies all over it."""
    labelled = (truths != VOID).any(axis=0)
    rows, columns = (
        np.maximum(np.cumsum(used) - 1, 0) * _BLOCKS_ACROSS // max(used.sum(), 1)
        for used in (labelled.any(axis=1), labelled.any(axis=0))
    )
    return (rows[:, None] + columns) % parts
