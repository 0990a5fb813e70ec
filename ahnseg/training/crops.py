"""Cut training samples from labelled data: whole images, crops of large ones, and sub-volumes.

A sub-volume's overlaps with its neighbours have no labels, so each label is in just one fold.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from math import ceil, prod
from typing import TypeVar

import numpy as np

from ahnseg.geometry import Grid, Shape, Span, Window
from ahnseg.image.classes import VOID
from ahnseg.image.connected import connected_parts
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts
from ahnseg.image.resample import resize_labels, scaled_shape
from ahnseg.io.lazy import copy_window
from ahnseg.pipeline.model import TrainingScale
from ahnseg.training.stages import Stages

Item = TypeVar("Item")
FOLDS = 4
# Over all the large images together. More would add time, and little accuracy.
_MOST_WINDOWS = 40
# Sparse labels on a large scene are learned from small tiles around them.
TILE_SIDES, _PIXELS_IN_TILES, _MOST_TILES = (256, 128, 64), 10_000_000, 1200
_BLOCKS_ACROSS = 4
# So many voxels are solved in a trial of weights. Between two folds, labels this near are unused.
_VOXELS_IN_A_CORE, _GAP_IN_PIXELS, _LEAST_SLICES_FOR_A_GAP = 1_200_000, 2, 6
# The slices on each side of the labels that are solved with them.
_SOLVED_BESIDE = 2


@dataclass(frozen=True)
class LabelledImage:
    """An image with its (masks, *shape) class numbers, which are VOID where it is unlabelled.

    A second mask is a better labelling of the same image. `painted` labels are brush strokes.
    `objects` is its instance map, if it has one. That counts only where the masks are not VOID.
    """

    image: Image
    masks: np.ndarray
    painted: bool = False
    objects: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        """Where two masks disagree, the second has the true outline."""
        if len(self.masks) == 1:
            return np.asarray(self.masks[0])
        return np.where(self.masks[-1] == VOID, self.masks[0], self.masks[-1])

    def scaled(self, factor: float, resize: Callable[..., np.ndarray]) -> "LabelledImage":
        """Resize the image and its masks by a factor. `resize` does that to a flat mask."""
        shape = self.image.grid.scaled(factor)
        masks = np.stack([resize_labels(mask, shape, resize) for mask in self.masks])
        valid = None if self.image.valid is None else resize_labels(self.image.valid, shape)
        objects = None if self.objects is None else resize_labels(self.objects, shape)
        image = replace(self.image.resized(shape), valid=valid)
        return LabelledImage(image, masks, self.painted, objects)


@dataclass(frozen=True)
class Crop:
    """A piece of training data that is loaded on demand.

    `class_shares` are of its pixels. Those of one `group` are held out together.
    """

    load: Callable[[], LabelledImage]
    class_shares: np.ndarray
    group: object = field(default_factory=object)


@dataclass(frozen=True)
class _StoredWindow:
    """A window's arrays, for the cache. Each tuple holds one, or none."""

    values: np.ndarray
    masks: np.ndarray
    valid: tuple[np.ndarray, ...]
    objects: tuple[np.ndarray, ...]


def class_shares(masks: np.ndarray, classes: int) -> np.ndarray:
    counts = np.sum([label_counts(np.ascontiguousarray(mask)) for mask in masks], axis=0)
    return np.asarray(counts[:classes] / counts.sum())


def training_windows(shape: Shape, scale: TrainingScale, tile: int = 0) -> list[Window]:
    """Cut an image into windows. They do not overlap, so a held-out one is not learned from."""
    largest = None if scale.default == "fit" else scaled_shape(scale.window, 1 / scale.factor)
    return Grid(shape).windows((tile, tile) if tile else largest, overlapping=False)


def most_windows(tile: int) -> int:
    return min(_PIXELS_IN_TILES // tile**2, _MOST_TILES) if tile else _MOST_WINDOWS


def cut_into_windows(
    stages: Stages,
    number: object,
    whole: LabelledImage,
    windows: list[Window],
    classes: int,
    quota: int,
) -> list[Crop]:
    """Store at most `quota` of an image's windows. The image is decoded only once."""
    shares = [
        class_shares(_masks_in(whole, window)[:, *window.core], classes) for window in windows
    ]
    crops = []
    for chosen in choose_windows(shares, quota):
        image, masks = whole.image.crop(windows[chosen]), _masks_in(whole, windows[chosen])
        valid = [] if image.valid is None else [image.valid]
        objects = (
            [] if whole.objects is None else [copy_window(whole.objects, windows[chosen].slices)]
        )
        stored = partial(_StoredWindow, image.values.copy(), masks, tuple(valid), tuple(objects))
        load = stages.once("windows", f"{number}-{chosen}", stored, _StoredWindow)
        blank = replace(image, values=np.zeros(0), valid=None)
        crops.append(Crop(partial(_window, blank, load), shares[chosen]))
    return crops


def _masks_in(whole: LabelledImage, window: Window) -> np.ndarray:
    """Crop the masks to a window. They are VOID where it overlaps another."""
    masks = np.full((len(whole.masks), *window.shape), VOID, np.uint8)
    masks[:, *window.core] = copy_window(whole.masks, (slice(None), *window.slices))[
        :, *window.core
    ]
    return masks


def choose_windows(shares: list[np.ndarray], quota: int) -> list[int]:
    """Choose windows: half for their classes, and half spread evenly."""
    left = [number for number, own in enumerate(shares) if own.any()]
    chosen: list[int] = []
    shown, table = np.zeros_like(shares[0]), np.array(shares)
    while left and len(chosen) < ceil(quota / 2):
        # The root makes a class worth less, the more of it has been chosen already.
        worth = np.sqrt(shown + table[left]).sum(axis=1)
        chosen.append(left.pop(int(np.argmax(worth))))
        shown += shares[chosen[-1]]
    return chosen + pick_evenly(left, quota - len(chosen))


def _window(blank: Image, load: Callable[[], _StoredWindow]) -> LabelledImage:
    stored = load()
    image = replace(blank, values=stored.values, valid=next(iter(stored.valid), None))
    return LabelledImage(image, stored.masks, objects=next(iter(stored.objects), None))


def cut_into_parts(crop: Crop, parts: int, whole_shapes: bool) -> list[Crop]:
    """Repeat one image several times, each time with another part of its labels."""
    labels = crop.load().labels
    numbers = (_deal_shapes if whole_shapes else _deal_blocks)(labels, parts).astype(np.uint8)
    # A class that lies in one part could never be both learned and judged.
    for label in np.flatnonzero(label_counts(labels)[:VOID]):
        pixels = np.flatnonzero(labels == label)
        if np.ptp(numbers.flat[pixels]) == 0:
            numbers.flat[pixels] = np.arange(len(pixels)) * parts // len(pixels)
    loaders = [partial(_part, crop.load, numbers, part) for part in range(parts)]
    classes = len(crop.class_shares)
    crops = [Crop(load, class_shares(load().masks, classes)) for load in loaders]
    return [each for each in crops if each.class_shares.any()]


def _part(load: Callable[[], LabelledImage], numbers: np.ndarray, part: int) -> LabelledImage:
    whole = load()
    return replace(whole, masks=np.where(numbers == part, whole.masks, np.uint8(VOID)))


def _deal_blocks(labels: np.ndarray, parts: int) -> np.ndarray:
    """Deal blocks of the labelled area into parts, so that each part lies all over it."""
    labelled = (labels != VOID).reshape(-1, *labels.shape[-2:]).any(axis=0)
    rows, columns = (
        np.maximum(np.cumsum(used) - 1, 0) * _BLOCKS_ACROSS // max(used.sum(), 1)
        for used in (labelled.any(axis=1), labelled.any(axis=0))
    )
    return np.broadcast_to((rows[:, None] + columns) % parts, labels.shape)


def _deal_shapes(labels: np.ndarray, parts: int) -> np.ndarray:
    """Deal each class's polygons, lines and points into parts, whole and with their neighbours.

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


def pick_evenly(items: list[Item], most: int) -> list[Item]:
    """Pick at most `most` of the items, evenly spaced."""
    count = min(len(items), most)
    return [items[position * len(items) // count] for position in range(count)]


def subvolume_windows(
    grid: Grid, flat: list[Window], labelled: np.ndarray, margin: int, in_folds: bool
) -> list[list[Window]]:
    """Group sub-volumes to be held out together: one group a time point, unless `in_folds`.

    `labelled` has the numbers of the slices that have labels.
    """
    most = max(_VOXELS_IN_A_CORE // prod(flat[0].shape), margin // 2, 1)
    groups = []
    for first in range(0, grid.shape[0], grid.depth):
        last = first + grid.depth
        own = labelled[(labelled >= first) & (labelled < last)]
        for numbers in _runs_with_gaps(own, grid.thickness) if in_folds else [own]:
            cores = _cores(numbers, most)
            spans = [_with_margin(*core, margin, first, last) for core in cores]
            groups.append([Window((span, *each.spans)) for span in spans for each in flat])
    return [group for group in groups if group]


def _runs_with_gaps(numbers: np.ndarray, thickness: float) -> list[np.ndarray]:
    """Split slices into runs with gaps between them.

    A slice that touches a held-out one would give it away.
    """
    runs = [run for run in np.array_split(numbers, FOLDS) if len(run)]
    gap = _GAP_IN_PIXELS / thickness
    for number, (before, run) in enumerate(pairwise(runs), 1):
        if len(run) >= _LEAST_SLICES_FOR_A_GAP:
            runs[number] = run[run > before[-1] + gap]
    return [run for run in runs if len(run)]


def _cores(numbers: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Group slices into (start, stop) ranges that span at most so many."""
    cores = []
    while len(numbers):
        own, numbers = np.split(numbers, [np.searchsorted(numbers, numbers[0] + most)])
        cores.append((int(own[0]), int(own[-1]) + 1))
    return cores


def _with_margin(start: int, stop: int, margin: int, first: int, last: int) -> Span:
    before, after = min(margin, start - first), min(margin, last - stop)
    return Span(0, start - before, stop + after, before, after)


def near_labels(masks: np.ndarray) -> slice:
    """Choose the slices of (masks, slices, height, width) labels that tuning solves."""
    labelled = np.flatnonzero((masks != VOID).any(axis=(0, 2, 3)))
    stop = min(labelled[-1] + 1 + _SOLVED_BESIDE, masks.shape[1])
    return slice(max(labelled[0] - _SOLVED_BESIDE, 0), stop)


def trim(subvolume: LabelledImage) -> LabelledImage:
    kept, (flat,) = near_labels(subvolume.masks), subvolume.image.grid.flat.windows()
    window = Window((Span(0, int(kept.start), int(kept.stop)), *flat.spans))
    image, masks = subvolume.image.crop(window), subvolume.masks[:, kept]
    objects = None if subvolume.objects is None else subvolume.objects[kept]
    return LabelledImage(image, masks, subvolume.painted, objects)
