"""Surveying the labelled images, and deciding the scale and the excerpts that are learned from."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ahnseg.errors import param
from ahnseg.files.identity import digest, pixel_digest
from ahnseg.grid import Grid, Shape
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.intake import BandIntake, Intake
from ahnseg.imaging.parts import connected_parts
from ahnseg.imaging.scaling import working_shape
from ahnseg.pipeline.model import TrainingScale
from ahnseg.pipeline.scale import bytes_to_segment
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.limits import LEAST_IMAGES, require_memory
from ahnseg.training.excerpts import (
    TILE_SIDES,
    Excerpt,
    Labelled,
    class_shares,
    cut_into_windows,
    most_windows,
    training_windows,
)
from ahnseg.training.slabs import slab_windows
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.working_size import choose_scale, round_trips
from ahnseg.unaries.across_slices import slices_reached

# Labels that cover less than this of their image are taken for strokes.
_SPARSE_SHARE = 0.2
_PIXELS_COUNTED_AT_ONCE = 1 << 22
_VOXELS_IN_SLABS, _MOST_SLABS = 80_000_000, 40
# Larger slices are cut into windows, so that a block of them can be deep.
_LONGEST_SLICE, _SLAB_SIDE = 640, 512


@dataclass(frozen=True)
class Survey:
    """`round_trips` say what its masks would lose by being shrunk.

    `shapes` counts its sparse labels, and `labelled_tiles` those of each of TILE_SIDES. A
    stack's `shape` is that of one slice, and `slices` numbers those that have labels.
    """

    shape: Shape
    on_map: bool
    sparse: bool
    shapes: int
    labelled_tiles: np.ndarray
    class_shares: np.ndarray
    round_trips: np.ndarray
    photo_digest: str
    mask_digest: str
    grid: Grid
    slices: np.ndarray


def survey(classes: int, _: int, labelled: Labelled) -> Survey:
    image, shares = labelled.image, class_shares(labelled.masks, classes)
    if image.grid.is_stack:
        return _survey_stack(labelled, shares)
    with_data = 1 if image.valid is None else image.valid.mean()
    is_sparse = labelled.painted or bool(0 < shares.sum() < _SPARSE_SHARE * with_data)
    return Survey(
        shape=image.shape,
        on_map=image.grid.place is not None,
        sparse=is_sparse,
        shapes=_count_shapes(labelled.masks[-1]) if is_sparse else 0,
        labelled_tiles=np.array([_count_tiles(labelled.masks[-1], side) for side in TILE_SIDES]),
        class_shares=shares,
        round_trips=round_trips(labelled.masks[-1], classes),
        photo_digest=image.digest(),
        mask_digest=" ".join(map(pixel_digest, labelled.masks)),
        grid=image.grid,
        slices=np.zeros(0, int),
    )


def _survey_stack(labelled: Labelled, shares: np.ndarray) -> Survey:
    """Whole slices along any axis are no strokes, however few they are."""
    image, labels = labelled.image, labelled.labels
    by_axis, digests = [np.zeros(side, np.bool_) for side in labels.shape], []
    for rows in row_blocks(labels):
        own = labels[rows] != VOID
        by_axis[0][rows] = own.any(axis=(1, 2))
        by_axis[1] |= own.any(axis=(0, 2))
        by_axis[2] |= own.any(axis=(0, 1))
        digests.append(pixel_digest(labelled.masks[:, rows]))
    with_data = 1 if image.valid is None else image.valid.mean()
    is_sparse = bool(
        shares.sum() < _SPARSE_SHARE * with_data * min(each.mean() for each in by_axis)
    )
    slices = np.flatnonzero(by_axis[0])
    return Survey(
        shape=image.shape[1:],
        on_map=False,
        sparse=is_sparse,
        shapes=sum(_count_shapes(labels[number]) for number in slices) if is_sparse else 0,
        labelled_tiles=np.zeros(len(TILE_SIDES), int),
        class_shares=shares,
        round_trips=round_trips(
            labels[slices[len(slices) // 2] if len(slices) else 0], len(shares)
        ),
        photo_digest=image.digest(),
        mask_digest=digest(" ".join(digests).encode()),
        grid=image.grid,
        slices=slices,
    )


def _count_shapes(labels: np.ndarray) -> int:
    """A few rows at a time, so one that crosses from block to block counts again."""
    blocks = np.array_split(labels, labels.size // _PIXELS_COUNTED_AT_ONCE + 1)
    return sum(len(connected_parts(block)) for block in blocks if block.size)


def _count_tiles(labels: np.ndarray, side: int) -> int:
    windows = Grid(labels.shape).windows((side, side), overlapping=False)
    return sum(labels[window.slices].min() != VOID for window in windows)


def are_strokes(surveys: list[Survey]) -> bool:
    return 2 * sum(each.sparse for each in surveys) > len(surveys)


def working_scale(
    surveys: list[Survey],
    size: int | None,
    scale: str | float | None,
    intake: Intake,
    pixel_size: float | None,
) -> tuple[int, TrainingScale]:
    """The long side and the scale, given the user's choices and the images' shared `pixel_size`.

    An instrument's image has a pixel size, as a map has, and is not scaled to fit like a photo.
    """
    # The outlines of strokes say nothing of the detail that is needed.
    dense = [each.round_trips for each in surveys if not each.sparse]
    losses = None if are_strokes(surveys) else np.sum(dense, axis=0)
    shapes, on_map = [each.shape for each in surveys], all(each.on_map for each in surveys)
    sides = sorted(map(max, shapes))
    long_sides = None if scale else (sides[0], sides[-1])
    has_pixel_size = isinstance(intake, BandIntake) and (intake.is_spectral or intake.is_volume)
    if intake.is_volume and size is None and scale != "fit":
        longest = max(map(max, shapes)) * (scale if isinstance(scale, float) else 1)
        size, scale = _SLAB_SIDE if longest > _LONGEST_SLICE else None, scale or "native"
        shapes = [tuple(np.max(shapes, axis=0).tolist())]  # so that no small volume is cut
    long_side, chosen = choose_scale(shapes, losses, on_map or has_pixel_size, size, scale)
    chosen = replace(chosen, pixel_size=pixel_size, long_sides=long_sides)
    if pixel_size:
        chosen = replace(chosen, default="native")
    _require_room(surveys, long_side, chosen, len(surveys[0].class_shares))
    return long_side, chosen


def choose_excerpts(
    stages: Stages,
    examples: Pieces[Labelled],
    surveys: list[Survey],
    scale: TrainingScale,
    tile: int,
) -> list[Excerpt]:
    # An image with no labelled pixel would make a fold that can be neither learned nor scored.
    labelled = {number: each for number, each in enumerate(surveys) if each.class_shares.any()}
    large = [n for n, each in labelled.items() if len(training_windows(each.shape, scale)) > 1]
    excerpts = []
    for number, each in labelled.items():
        if number in large:
            windows = training_windows(each.shape, scale, tile)
            classes, quota = len(each.class_shares), max(most_windows(tile) // len(large), 2)
            excerpts += cut_into_windows(stages, number, examples[number], windows, classes, quota)
        else:
            excerpts.append(Excerpt(examples.loaders[number], each.class_shares))
    return excerpts


def choose_slabs(
    stages: Stages,
    examples: Pieces[Labelled],
    surveys: list[Survey],
    scale: TrainingScale,
    reaches: np.ndarray,
) -> list[Excerpt]:
    """Whole volumes are held out if there are enough, and otherwise runs of their slices."""
    labelled = {number: each for number, each in enumerate(surveys) if each.class_shares.any()}
    volumes = sum(len(np.unique(each.slices // each.grid.depth)) for each in labelled.values())
    groups = {}
    for number, each in labelled.items():
        margin = slices_reached(reaches, each.grid.thickness * scale.factor)
        flat = training_windows(each.shape, scale)
        groups[number] = slab_windows(each.grid, flat, each.slices, margin, volumes < LEAST_IMAGES)
    every = [group for own in groups.values() for group in own]
    most = min(_VOXELS_IN_SLABS // max(prod(group[0].shape) for group in every), _MOST_SLABS)
    excerpts = []
    for number, own in groups.items():
        whole, classes = examples[number], len(labelled[number].class_shares)
        for order, group in enumerate(own):
            key, quota = f"{number}-{order}", max(most // len(every), 1)
            cut = cut_into_windows(stages, key, whole, group, classes, quota)
            excerpts += [replace(each, group=key) for each in cut]
    shown = [
        np.any([e.class_shares for e in excerpts if e.group == key], axis=0)
        for key in {e.group for e in excerpts}
    ]
    if len(shown) >= LEAST_IMAGES and (volumes >= LEAST_IMAGES or 1 not in np.sum(shown, axis=0)):
        return excerpts
    return [replace(each, group=0) for each in excerpts]  # so parts of them are held out


def tile_side(surveys: list[Survey], scale: TrainingScale) -> int:
    """For large scenes' sparse labels: the largest tiles that leave no label unused.

    It is 0 if no scene is large.
    """
    large = [each for each in surveys if len(training_windows(each.shape, scale)) > 1]
    if not large:
        return 0
    counts = np.sum([each.labelled_tiles for each in large], axis=0)
    fitting = (side for side, n in zip(TILE_SIDES, counts, strict=True) if n <= most_windows(side))
    return next(fitting, TILE_SIDES[-1])


def _require_room(
    surveys: list[Survey], long_side: int, scale: TrainingScale, classes: int
) -> None:
    pixels = prod(scale.window)
    if scale.default == "fit":
        pixels = max(prod(working_shape(survey.shape, long_side)) for survey in surveys)
    work = f"training at {long_side} pixels with {classes} classes"
    require_memory(bytes_to_segment(pixels, classes), work, f"pass a smaller {param('size')}")
