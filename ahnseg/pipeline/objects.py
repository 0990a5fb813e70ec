"""Find the objects in a labelled image, window by window, and make its labels follow them."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import ceil, prod

import numpy as np
from scipy import ndimage

from ahnseg.geometry import Grid, Window, spans
from ahnseg.image.classes import VOID
from ahnseg.image.connected import open_mask
from ahnseg.image.instances import classes_of_objects, close_gaps, keep_largest_pieces, link_slices
from ahnseg.image.resample import resize_labels, restore_labels
from ahnseg.io.lazy import copy_window, large_zeros, row_blocks
from ahnseg.objects.finder import ObjectSettings
from ahnseg.objects.stitching import ObjectStitcher
from ahnseg.objects.zones import compute_cues
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scorers import Scorer
from ahnseg.pipeline.windows import Executor, Piece
from ahnseg.runtime.messages import progress_bar
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch, cpu_clock
from ahnseg.workers.tasks import Failure, InProcess

# In diameters of a usual object.
_OVERLAP, _LEAST_WINDOW, _THIN = 2, 10, 0.3
# In working pixels.
_LONGEST_WINDOW, _VOXELS_IN_A_BLOCK = 1448, 3_000_000


@dataclass(frozen=True)
class _Found:
    """One window's objects, and its labels once they follow those."""

    objects: np.ndarray
    labels: np.ndarray
    seconds: dict[str, float]
    cpu_seconds: float


def add_objects(result: Segmentation, executor: Executor, watch: Stopwatch) -> None:
    """Give a result its `object_numbers`, and new `numbers` that keep the gaps between them."""
    image, model = result.image, result.scorer.model
    assert model and model.finder
    settings, windows = model.finder.settings, object_windows(result)
    stitcher, labels = ObjectStitcher(image.shape), large_zeros(image.shape, np.uint8)
    labels[:] = VOID
    for window, found in _find_in_order(result, windows, executor):
        watch.add(found.seconds)
        if not isinstance(executor.workers, InProcess) and windows[1:]:
            result.remote_cpu_seconds += found.cpu_seconds
        with watch("objects"):
            stitcher.add(window, found.objects)
            np.copyto(labels[window.slices], found.labels, where=window.own_part())
    with watch("objects"):
        objects = stitcher.finish()
        if windows[0].in_slice is not None:
            link_slices(objects, image.grid.depth)
        classes = classify_objects(objects, result.numbers, settings)
        for rows in row_blocks(labels):
            np.copyto(labels[rows], classes[objects[rows]], where=objects[rows] > 0)
    result.numbers, result.object_numbers = labels, objects


def clip_objects(result: Segmentation) -> None:
    """Clear the objects where the labels have none of their classes, and number them from 1."""
    objects = result.object_numbers
    assert objects is not None
    for rows in row_blocks(objects):
        objects[rows] *= np.isin(result.numbers[rows], result.object_classes)
    close_gaps(objects)


def classify_objects(
    objects: np.ndarray, labels: np.ndarray, settings: ObjectSettings
) -> np.ndarray:
    """Give each object's number the class of objects that most of its pixels have."""
    classes = classes_of_objects(objects, labels, among=settings.classes)
    classes[1:][classes[1:] == VOID] = settings.classes[0]
    return classes


def object_windows(result: Segmentation) -> list[Window]:
    """Cut an image into windows that overlap by more than most objects are wide."""
    grid, model, factor = result.image.grid, result.scorer.model, result.scaling.factor
    assert model and model.finder
    diameter = model.finder.settings.diameter / factor
    overlap, flat = ceil(_OVERLAP * diameter), grid.flat.windows()
    if not model.preprocessing.is_volume or grid.depth == 1:
        if result.scaling.windows[0].shape[-2:] != grid.flat.shape:
            least = min(_LEAST_WINDOW * diameter, _LONGEST_WINDOW / factor)
            flat = _flat_windows(grid, max(model.long_side / factor, least), overlap)
        return grid.in_every_slice(flat) if grid.is_stack else flat
    voxels = _VOXELS_IN_A_BLOCK / factor**2
    depth = min((voxels / grid.thickness**2) ** (1 / 3), grid.depth)
    flat = _flat_windows(grid, (voxels / depth) ** 0.5, overlap)
    depth = max(round(voxels / prod(flat[0].shape)), 6)
    return grid.blocks(flat, depth, max(ceil(overlap / grid.thickness), 2))


def _flat_windows(grid: Grid, side: float, overlap: int) -> list[Window]:
    by_axis = (spans(length, ceil(side), overlap) for length in grid.flat.shape)
    return [Window(each) for each in product(*by_axis)]


def _find_in_order(
    result: Segmentation, windows: list[Window], executor: Executor
) -> Iterator[tuple[Window, _Found]]:
    """Yield each window's objects in the windows' order, so that workers change no result."""
    image, labels = result.image, result.numbers
    if image.valid is not None:
        windows = [each for each in windows if copy_window(image.valid, each.slices).any()]
    strokes = result.scorer.strokes
    maps = [labels, strokes.numbers] if strokes else [labels]
    pieces = (Piece(w, image.crop(w), [copy_window(m, w.slices) for m in maps]) for w in windows)
    work, waiting, done = partial(_find, result.scaling.factor), {}, 0
    workers = executor.workers if windows[1:] else InProcess()
    with (
        progress_bar("objects", len(windows), executor.progress and len(windows) > 1) as bar,
        closing(workers.map(work, result.scorer.with_inputs(None), pieces)) as answers,
    ):
        for piece, answer in answers:
            if isinstance(answer, Failure):
                answer.raise_error()
            waiting[piece.window] = answer
            while done < len(windows) and windows[done] in waiting:
                yield windows[done], waiting.pop(windows[done])
                done += 1
            bar.update()


def _find(factor: float, scorer: Scorer, piece: Piece) -> _Found:
    started, watch, model = cpu_clock(), Stopwatch(), scorer.model
    assert model and model.finder
    finder, image, (labels, *strokes) = model.finder, piece.image, piece.inputs
    with one_thread(), watch("objects"):
        working = image.resized(image.grid.scaled(factor))
        zones, own = finder.score_zones(working, model.dinov2), resize_labels(labels, working.shape)
        cues = compute_cues(working, zones, own, finder.settings.classes, finder.settings.gap_class)
        if strokes or scorer.config.strict_regions:  # the zones must not undo what the user said
            cues.inside[cues.labels == VOID] = 0
        objects = finder.find(working, cues, scorer.sam)
        if working.shape != image.shape:
            objects = keep_largest_pieces(restore_labels(objects, working.guide, image.guide))
        is_other = ~np.isin(labels, finder.settings.classes) & (labels != finder.settings.gap_class)
        objects[is_other] = 0  # SAM's masks may reach there
        settings = replace(finder.settings, diameter=finder.settings.diameter / factor)
        _settle_rest(objects, labels, strokes[0] if strokes else None, image.grid, settings)
    return _Found(objects, labels, watch.seconds, cpu_clock() - started)


def _settle_rest(
    objects: np.ndarray,
    labels: np.ndarray,
    strokes: np.ndarray | None,
    grid: Grid,
    settings: ObjectSettings,
) -> None:
    """Decide, in place, on the pixels that have a class of objects but are in none.

    Gaps, fringes and specks lose that class. A thick patch keeps it, though no candidate fitted it,
    and becomes an object if the user has painted on it.
    """
    rest = np.isin(labels, settings.classes) & (objects == 0)
    thick = thick_patches(rest, grid.thickness, settings.diameter)
    if strokes is not None:
        patches = ndimage.label(thick)[0]
        is_painted = thick & np.isin(patches, patches[strokes != VOID])
        objects[is_painted] = patches[is_painted] + objects.max()
    thin = rest & ~thick
    if settings.gap_class is not None:
        labels[thin] = settings.gap_class
    elif objects.any():  # the objects fill the image
        nearest = ndimage.distance_transform_edt(objects == 0, None, False, True)
        objects[thin] = objects[tuple(nearest)][thin]


def thick_patches(mask: np.ndarray, thickness: float, diameter: float) -> np.ndarray:
    """Keep the parts of a mask that are too thick to be gaps or fringes of objects of this size."""
    steps = np.array([thickness, 1, 1][-mask.ndim :])
    sides = 2 * np.rint(_THIN * diameter / steps).astype(int) + 1
    return open_mask(mask, sides)
