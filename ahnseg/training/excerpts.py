"""What training takes for its images: small ones whole, and some windows of large ones."""

from dataclasses import dataclass
from math import ceil
from typing import TypeVar

import numpy as np

from ahnseg.datasets.dataset import Sample
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_images import label_counts
from ahnseg.imaging.scaling import scaled_shape
from ahnseg.imaging.windows import Window, cut_windows
from ahnseg.pipeline.model import TrainingScale

Item = TypeVar("Item")
# Over all the large images together. More would add time, and little accuracy.
_MOST_WINDOWS = 40


@dataclass(frozen=True, eq=False)
class Excerpt:
    """With no `window`, it is the whole image. `class_shares` are of its pixels."""

    sample: Sample
    window: Window | None
    class_shares: np.ndarray


def training_windows(shape: tuple[int, ...], scale: TrainingScale) -> list[Window]:
    """They do not overlap, so that one which is held out has not been learned from."""
    if scale.default == "fit":
        return cut_windows(shape, (shape[0], shape[1]))
    return cut_windows(shape, scaled_shape(scale.window, 1 / scale.factor), overlapping=False)


def class_shares(masks: list[np.ndarray], classes: int) -> np.ndarray:
    counts = np.sum([label_counts(np.ascontiguousarray(mask)) for mask in masks], axis=0)
    return np.asarray(counts[:classes] / counts.sum())


def choose_windows(shared: tuple[ClassTable, TrainingScale, int], sample: Sample) -> list[Excerpt]:
    """One of `large` images' share of the windows: half for their classes, half spread evenly."""
    classes, scale, large = shared
    masks = sample.load_all(classes)[1]
    excerpts = [
        Excerpt(sample, window, class_shares([m[window.slices] for m in masks], len(classes)))
        for window in training_windows(masks[0].shape, scale)
    ]
    left = [excerpt for excerpt in excerpts if excerpt.class_shares.any()]
    quota = max(_MOST_WINDOWS // large, 2)
    chosen: list[Excerpt] = []
    shown = np.zeros(len(classes))
    while left and len(chosen) < ceil(quota / 2):
        # The root makes a class worth less, the more of it has been chosen already.
        worth = [np.sqrt(shown + excerpt.class_shares).sum() for excerpt in left]
        chosen.append(left.pop(int(np.argmax(worth))))
        shown += chosen[-1].class_shares
    return chosen + evenly(left, quota - len(chosen))


def evenly(items: list[Item], most: int) -> list[Item]:
    """At most `most` of the items, evenly spaced."""
    count = min(len(items), most)
    return [items[position * len(items) // count] for position in range(count)]
