"""What a training run works on."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_nearest, resize_photo, scaled_shape, working_shape
from ahnseg.pipeline.model import TrainingScale
from ahnseg.training.cache import StageCache
from ahnseg.training.excerpts import Excerpt
from ahnseg.training.recipes import Recipe

WINDOWS = "windows"
_BLOCKS_ACROSS = 4
_USUAL_CLASSES = 32


@dataclass(frozen=True)
class Job:
    """`held_out` lists the images whose out-of-fold predictions the later stages learn from.

    With too few images to hold any out, `excerpts` lists each of them `parts` times in a row, and
    each time another part of its mask counts. It is `from_strokes` if most photos have no mask.
    """

    excerpts: tuple[Excerpt, ...]
    parts: int
    from_strokes: bool
    classes: ClassTable
    long_side: int
    scale: TrainingScale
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
        return list(range(len(self.excerpts)))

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

    def working_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        if self.scale.default == "fit":
            return working_shape(shape, self.long_side)
        # The textons' job has a shorter long side than the window's.
        return scaled_shape(shape, self.scale.factor * self.long_side / max(self.scale.window))

    def picture(self, photo: np.ndarray) -> Picture:
        """Of a photo that is at the working scale."""
        return Picture(photo, max(photo.shape[:2]) / self.long_side)

    def load(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo and its mask, at the working scale."""
        photo, truths = self.load_all(image)
        return photo, truths[0]

    def load_all(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        """The photo, and every mask that it has as (masks, height, width), at the working scale."""
        photo, truths = self.load_full_size(image)
        shape = self.working_shape(photo.shape)
        return resize_photo(photo, shape), np.stack([resize_nearest(t, shape) for t in truths])

    def load_full_size(self, image: int) -> tuple[np.ndarray, np.ndarray]:
        excerpt = self.excerpts[image]
        if excerpt.window:
            photo, truths = self.cache.load(WINDOWS, image, tuple[np.ndarray, ...])
        else:
            photo, masks = excerpt.sample.load_all(self.classes)
            truths = np.stack(masks)
        if self.parts > 1:
            truths[:, _part_numbers(truths, self.parts) != image % self.parts] = VOID
        return photo, truths

    def training_rows(self, image_of_row: np.ndarray, fold: int) -> np.ndarray:
        """The rows that a fold's learner may see."""
        return np.flatnonzero(self.fold_of[image_of_row] != fold)


def store_windows(job: Job, _: None, first: int) -> np.ndarray:
    """Store every window of the image that excerpt `first` is from, so that it is decoded once."""
    sample = job.excerpts[first].sample
    photo, masks = sample.load_all(job.classes)
    for image, excerpt in enumerate(job.excerpts):
        if excerpt.window and excerpt.sample == sample:
            part = excerpt.window.slices
            job.cache.save(WINDOWS, image, (photo[part], np.stack([mask[part] for mask in masks])))
    return np.array(True)


def _part_numbers(truths: np.ndarray, parts: int) -> np.ndarray:
    """Blocks over the labelled area, dealt out so that each part lies all over it."""
    labelled = (truths != VOID).any(axis=0)
    rows, columns = (
        np.maximum(np.cumsum(used) - 1, 0) * _BLOCKS_ACROSS // max(used.sum(), 1)
        for used in (labelled.any(axis=1), labelled.any(axis=0))
    )
    return (rows[:, None] + columns) % parts
