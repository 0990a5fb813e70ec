"""What training takes for its images: small ones whole, some windows of large ones, or parts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import TypeVar

import numpy as np

from ahnseg.grid import Grid, Shape, Window
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import label_counts
from ahnseg.imaging.parts import connected_parts
from ahnseg.imaging.scaling import resize_labels, scaled_shape
from ahnseg.pipeline.model import TrainingScale
from ahnseg.runtime.blocks import release_pages
from ahnseg.training.stages import Stages

Item = TypeVar("Item")
FOLDS = 4
# Over all the large images together. More would add time, and little accuracy.
_MOST_WINDOWS = 40
# Sparse labels on a large scene are learned from small tiles around them.
TILE_SIDES, _PIXELS_IN_TILES, _MOST_TILES = (256, 128, 64), 10_000_000, 1200
_BLOCKS_ACROSS = 4


@dataclass(frozen=True)
class Labelled:
    """An image with its (masks, *shape) class numbers, which are VOID where it is unlabelled.

    A second mask is a better labelling of the same image. `painted` labels are brush strokes.
    """

    image: Image
    masks: np.ndarray
    painted: bool = False

    @property
    def labels(self) -> np.ndarray:
        """Where two masks disagree, the second has the true outline."""
        if len(self.masks) == 1:
            return np.asarray(self.masks[0])
        return np.where(self.masks[-1] == VOID, self.masks[0], self.masks[-1])

    def scaled(self, factor: float, resize: Callable[..., np.ndarray]) -> "Labelled":
        """With so many times the rows and columns. `resize` does that to a flat mask."""
        shape = self.image.grid.scaled(factor)
        masks = np.stack([resize_labels(mask, shape, resize) for mask in self.masks])
        valid = None if self.image.valid is None else resize_labels(self.image.valid, shape)
        return Labelled(replace(self.image.resized(shape), valid=valid), masks, self.painted)


@dataclass(frozen=True)
class Excerpt:
    """`class_shares` are of its pixels. Those of one `group` are held out together."""

    load: Callable[[], Labelled]
    class_shares: np.ndarray
    group: object = field(default_factory=object)


def class_shares(masks: np.ndarray, classes: int) -> np.ndarray:
    counts = np.sum([label_counts(np.ascontiguousarray(mask)) for mask in masks], axis=0)
    return np.asarray(counts[:classes] / counts.sum())


def training_windows(shape: Shape, scale: TrainingScale, tile: int = 0) -> list[Window]:
    """They do not overlap, so that one which is held out has not been learned from."""
    largest = None if scale.default == "fit" else scaled_shape(scale.window, 1 / scale.factor)
    return Grid(shape).windows((tile, tile) if tile else largest, overlapping=False)


def most_windows(tile: int) -> int:
    return min(_PIXELS_IN_TILES // tile**2, _MOST_TILES) if tile else _MOST_WINDOWS


def cut_into_windows(
    stages: Stages, number: object, whole: Labelled, windows: list[Window], classes: int, quota: int
) -> list[Excerpt]:
    """At most `quota` of the windows. The image is decoded only once."""
    shares = [
        class_shares(_masks_in(whole, window)[:, *window.core], classes) for window in windows
    ]
    excerpts = []
    for chosen in chosen_windows(shares, quota):
        image, masks = whole.image.crop(windows[chosen]), _masks_in(whole, windows[chosen])
        valid = [] if image.valid is None else [image.valid]
        arrays = partial(tuple, [image.values.copy(), masks, *valid])
        load = stages.once("windows", f"{number}-{chosen}", arrays, tuple[np.ndarray, ...])
        blank = replace(image, values=np.zeros(0), valid=None)
        excerpts.append(Excerpt(partial(_window, blank, load), shares[chosen]))
    return excerpts


def _masks_in(whole: Labelled, window: Window) -> np.ndarray:
    """Where it overlaps another, they are VOID."""
    masks = np.full((len(whole.masks), *window.shape), VOID, np.uint8)
    masks[:, *window.core] = whole.masks[:, *window.slices][:, *window.core]
    release_pages(whole.masks)
    return masks


def chosen_windows(shares: list[np.ndarray], quota: int) -> list[int]:
    """Half are chosen for their classes, and half are spread evenly."""
    left = [number for number, own in enumerate(shares) if own.any()]
    chosen: list[int] = []
    shown, table = np.zeros_like(shares[0]), np.array(shares)
    while left and len(chosen) < ceil(quota / 2):
        # The root makes a class worth less, the more of it has been chosen already.
        worth = np.sqrt(shown + table[left]).sum(axis=1)
        chosen.append(left.pop(int(np.argmax(worth))))
        shown += shares[chosen[-1]]
    return chosen + evenly(left, quota - len(chosen))


def _window(blank: Image, load: Callable[[], tuple[np.ndarray, ...]]) -> Labelled:
    values, masks, *valid = load()
    return Labelled(replace(blank, values=values, valid=valid[0] if valid else None), masks)


def cut_into_parts(excerpt: Excerpt, parts: int, whole_shapes: bool) -> list[Excerpt]:
    """The same image several times, each time with another part of its labels."""
    labels = excerpt.load().labels
    numbers = (_shapes_dealt if whole_shapes else _blocks_dealt)(labels, parts).astype(np.uint8)
    # A class that lies in one part could never be both learned and judged.
    for label in np.flatnonzero(label_counts(labels)[:VOID]):
        pixels = np.flatnonzero(labels == label)
        if np.ptp(numbers.flat[pixels]) == 0:
            numbers.flat[pixels] = np.arange(len(pixels)) * parts // len(pixels)
    loaders = [partial(_part, excerpt.load, numbers, part) for part in range(parts)]
    classes = len(excerpt.class_shares)
    excerpts = [Excerpt(load, class_shares(load().masks, classes)) for load in loaders]
    return [each for each in excerpts if each.class_shares.any()]


def _part(load: Callable[[], Labelled], numbers: np.ndarray, part: int) -> Labelled:
    whole = load()
    return replace(whole, masks=np.where(numbers == part, whole.masks, np.uint8(VOID)))


def _blocks_dealt(labels: np.ndarray, parts: int) -> np.ndarray:
    """Blocks over the labelled area, dealt out so that each part lies all over it."""
    labelled = (labels != VOID).reshape(-1, *labels.shape[-2:]).any(axis=0)
    rows, columns = (
        np.maximum(np.cumsum(used) - 1, 0) * _BLOCKS_ACROSS // max(used.sum(), 1)
        for used in (labelled.any(axis=1), labelled.any(axis=0))
    )
    return np.broadcast_to((rows[:, None] + columns) % parts, labels.shape)


def _shapes_dealt(labels: np.ndarray, parts: int) -> np.ndarray:
    """Each class's polygons, lines and points, whole and with their neighbours.

    Half of a shape would give the rest away, and so would another one close by.
    """
    shapes, numbers = connected_parts(labels), np.zeros(labels.shape, np.uint8)
    along_axes = np.unravel_index(shapes.pixels, labels.shape)
    centres = np.transpose([shapes.sums(along) / shapes.sums() for along in along_axes])
    part_of = np.zeros(len(shapes), np.uint8)
    for first, label in enumerate(np.unique(shapes.classes)):
        own = np.flatnonzero(shapes.classes == label)
        longest = np.ptp(centres[own], axis=0).argmax()
        for part, group in enumerate(np.array_split(own[centres[own, longest].argsort()], parts)):
            part_of[group] = (first + part) % parts
    numbers.flat[shapes.pixels] = part_of[shapes.ids]
    return numbers


def evenly(items: list[Item], most: int) -> list[Item]:
    """At most `most` of the items, evenly spaced."""
    count = min(len(items), most)
    return [items[position * len(items) // count] for position in range(count)]
