"""What training takes for its volumes: slabs of labelled slices, with the slices that they reach.

A slab's overlaps with its neighbours have no labels, so each label is in just one fold.
"""

from dataclasses import replace
from itertools import pairwise
from math import prod

import numpy as np

from ahnseg.grid import Grid, Span, Window
from ahnseg.imaging.classes import VOID
from ahnseg.training.excerpts import FOLDS, Labelled

# So many voxels are solved in a trial of weights. Between two folds, labels this near are unused.
_VOXELS_IN_A_CORE, _GAP_IN_PIXELS, _LEAST_SLICES_FOR_A_GAP = 1_200_000, 2, 6
# The slices on each side of the labels that are solved with them.
_SOLVED_BESIDE = 2


def slab_windows(
    grid: Grid, flat: list[Window], labelled: np.ndarray, margin: int, in_folds: bool
) -> list[list[Window]]:
    """Groups of slabs that are held out together. A time point has one, unless it is `in_folds`.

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
    """A slice that touches a held-out one would give it away."""
    runs = [run for run in np.array_split(numbers, FOLDS) if len(run)]
    gap = _GAP_IN_PIXELS / thickness
    for number, (before, run) in enumerate(pairwise(runs), 1):
        if len(run) >= _LEAST_SLICES_FOR_A_GAP:
            runs[number] = run[run > before[-1] + gap]
    return [run for run in runs if len(run)]


def _cores(numbers: np.ndarray, most: int) -> list[tuple[int, int]]:
    """The start and the stop of each few of the slices, which span at most so many."""
    cores = []
    while len(numbers):
        own, numbers = np.split(numbers, [np.searchsorted(numbers, numbers[0] + most)])
        cores.append((int(own[0]), int(own[-1]) + 1))
    return cores


def _with_margin(start: int, stop: int, margin: int, first: int, last: int) -> Span:
    before, after = min(margin, start - first), min(margin, last - stop)
    return Span(0, start - before, stop + after, before, after)


def near_labels(masks: np.ndarray) -> slice:
    """Of a slab's (masks, slices, height, width) labels: the slices that tuning solves."""
    labelled = np.flatnonzero((masks != VOID).any(axis=(0, 2, 3)))
    stop = min(labelled[-1] + 1 + _SOLVED_BESIDE, masks.shape[1])
    return slice(max(labelled[0] - _SOLVED_BESIDE, 0), stop)


def trimmed(slab: Labelled) -> Labelled:
    kept, (flat,) = near_labels(slab.masks), slab.image.grid.flat.windows()
    window = Window((Span(0, int(kept.start), int(kept.stop)), *flat.spans))
    return replace(slab, image=slab.image.crop(window), masks=slab.masks[:, kept])
