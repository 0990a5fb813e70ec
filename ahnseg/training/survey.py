"""Survey the training images, and choose the pixel size, the scale and the crops to learn from."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.errors import error_context, param
from ahnseg.geometry import Grid, Shape
from ahnseg.image.calibration import pixel_size
from ahnseg.image.classes import VOID
from ahnseg.image.connected import connected_parts
from ahnseg.image.preprocessing import BandPreprocessing, Preprocessing
from ahnseg.image.resample import resize_nearest, resize_strokes, scaled_shape, working_shape
from ahnseg.io.digests import digest, pixel_digest
from ahnseg.io.lazy import row_blocks
from ahnseg.pipeline.model import TrainingScale
from ahnseg.pipeline.scale import bytes_to_segment, pixel_ratio
from ahnseg.runtime.limits import LEAST_IMAGES, require_memory
from ahnseg.runtime.messages import log, tell_choice
from ahnseg.training.crops import (
    TILE_SIDES,
    Crop,
    LabelledImage,
    class_shares,
    cut_into_windows,
    most_windows,
    subvolume_windows,
    training_windows,
)
from ahnseg.training.recipe import sparseness_of
from ahnseg.training.stages import Pieces, Stages
from ahnseg.unaries.filters import slices_reached
from ahnseg.units import length_text

SIDES = range(16, 8193)
SMALLER_SIDES = (512, 724, 1024, 1448, 2048, 2896)
# In mean IoU.
_BEARABLE_LOSS = 0.01
_ROWS_TO_COUNT = 300
# Larger images are cut into windows, which DINOv2 can see at about their own resolution.
_LONGEST_WHOLE, _MOST_PIXELS_WHOLE, _WINDOW_SIDE = 1448, 1_500_000, 768
# Labels that cover less than this of their image are taken for strokes.
_SPARSE_SHARE, _PIXELS_IN_A_POINT = 0.2, 10
_PIXELS_COUNTED_AT_ONCE = 1 << 22
_VOXELS_IN_SUBVOLUMES, _MOST_SUBVOLUMES = 80_000_000, 40
# Larger slices are cut into windows, so that a block of them can be deep.
_LONGEST_SLICE, _SUBVOLUME_SIDE = 640, 512


def choose_scale(
    shapes: list[Shape],
    confusions: np.ndarray | None,
    on_map: bool,
    size: int | None,
    scale: str | float | None,
) -> tuple[int, TrainingScale]:
    """Choose the working long side of an image or a window, and the scale that a model records.

    `confusions` are the masks' summed `round_trips`, or None for strokes. `size` and `scale` are
    the user's choices.
    """
    height, width = sorted(shapes, key=lambda shape: (max(shape), shape))[len(shapes) // 2]
    usual = height, width
    own = max(int(np.median([max(shape) for shape in shapes])), SIDES[0])
    if scale is None and size is None and on_map:
        scale = "native"
    if scale in (None, "fit"):
        if size is None and confusions is not None:
            side, loss = choose_long_side(own, confusions)
        else:
            size = size or _long_side_for_strokes(own)
            side, loss = size, 0.0
        if scale or size or side <= _LONGEST_WHOLE:
            if not size:
                _tell_of_shrinking(own, side, loss, param("size", min(own, SIDES[-1])))
            window = working_shape(usual, side)
            return side, TrainingScale("fit", side / max(usual), window, usual)
        scale = "native"
        if loss <= _BEARABLE_LOSS:
            _tell_of_shrinking(own, side, loss, param("scale", "native"))
            scale = side / own
    factor = 1.0 if isinstance(scale, str | None) else scale
    window = _window(scaled_shape(usual, factor), size)
    return max(window), TrainingScale("native", factor, window, usual)


def _long_side_for_strokes(own: int) -> int:
    """Choose a long side that keeps as much detail as possible, as strokes show no outlines."""
    if own > _LONGEST_WHOLE:
        log.info(
            f"The images are shrunk from %d to %d pixels; {param('scale', 'native')} keeps them "
            "as they are",
            own,
            _LONGEST_WHOLE,
        )
    return min(own, _LONGEST_WHOLE)


def _window(image: tuple[int, int], size: int | None) -> tuple[int, int]:
    is_small = max(image) <= _LONGEST_WHOLE and prod(image) <= _MOST_PIXELS_WHOLE
    side = size or (max(image) if is_small else _WINDOW_SIDE)
    height, width = (max(min(length, side), SIDES[0]) for length in image)
    return height, width


def _tell_of_shrinking(own: int, side: int, loss: float, remedy: str) -> None:
    if side < own:
        log.info(
            "The images are shrunk from %d to %d pixels, which costs their masks %.1f points of "
            "mean IoU; %s keeps them as they are",
            own,
            side,
            100 * loss,
            remedy,
        )


def round_trips(truth: np.ndarray, classes: int) -> np.ndarray:
    """Shrink a mask to each of SMALLER_SIDES, enlarge it again, and count the confusions."""
    rows = np.unique(np.random.default_rng(0).integers(len(truth), size=_ROWS_TO_COUNT))
    counts = []
    for side in SMALLER_SIDES:
        back = truth
        if side < max(truth.shape):
            small = resize_nearest(truth, working_shape(truth.shape, side))
            back = resize_nearest(small, truth.shape)
        # Where an ignored pixel has spread, no class was confused with another.
        found = np.where(back[rows] == VOID, truth[rows], back[rows])
        counts.append(confusion_matrix(truth[rows], found, classes))
    return np.array(counts, np.int32)


def choose_long_side(own_side: int, confusions: np.ndarray) -> tuple[int, float]:
    """Choose the long side from summed `round_trips`. Also return the mean IoU that is lost."""
    for side, counts in zip(SMALLER_SIDES, confusions, strict=True):
        if side >= own_side:
            return own_side, 0.0
        loss = 1 - Accuracy(counts).mean_iou
        if loss <= _BEARABLE_LOSS:
            break
    return side, loss


@dataclass(frozen=True)
class Survey:
    """What training needs to know of one image.

    `round_trips` say what its masks would lose by being shrunk. `shapes` counts its sparse labels,
    and `labelled_tiles` those of each of TILE_SIDES. A stack's `shape` is that of one slice, and
    `slices` numbers those that have labels. It has an `objects_digest` only if it has objects.
    """

    shape: Shape
    on_map: bool
    sparse: bool
    sparseness: float
    shapes: int
    labelled_tiles: np.ndarray
    class_shares: np.ndarray
    round_trips: np.ndarray
    image_digest: str
    mask_digest: str
    grid: Grid
    slices: np.ndarray
    objects_digest: str


def survey(classes: int, _: int, labelled: LabelledImage) -> Survey:
    image, shares = labelled.image, class_shares(labelled.masks, classes)
    if image.grid.is_stack:
        return _survey_stack(labelled, shares)
    with_data = 1 if image.valid is None else image.valid.mean()
    is_sparse = labelled.painted or bool(0 < shares.sum() < _SPARSE_SHARE * with_data)
    return Survey(
        shape=image.shape,
        on_map=image.grid.georeference is not None,
        sparse=is_sparse,
        sparseness=1.0 if labelled.painted else sparseness_of(shares.sum() / (with_data or 1)),
        shapes=_count_shapes(labelled.masks[-1]) if is_sparse else 0,
        labelled_tiles=np.array([_count_tiles(labelled.masks[-1], side) for side in TILE_SIDES]),
        class_shares=shares,
        round_trips=round_trips(labelled.masks[-1], classes),
        image_digest=image.digest(),
        mask_digest=" ".join(map(pixel_digest, labelled.masks)),
        grid=image.grid,
        slices=np.zeros(0, int),
        objects_digest=_digest_objects(labelled.objects),
    )


def _survey_stack(labelled: LabelledImage, shares: np.ndarray) -> Survey:
    """Survey a stack. Whole slices along any axis are no strokes, however few they are."""
    image, labels = labelled.image, labelled.labels
    by_axis, digests = [np.zeros(side, np.bool_) for side in labels.shape], []
    for rows in row_blocks(labels):
        own = labels[rows] != VOID
        by_axis[0][rows] = own.any(axis=(1, 2))
        by_axis[1] |= own.any(axis=(0, 2))
        by_axis[2] |= own.any(axis=(0, 1))
        digests.append(pixel_digest(labelled.masks[:, rows]))
    with_data = 1 if image.valid is None else image.valid.mean()
    in_reach = with_data * min(each.mean() for each in by_axis)
    is_sparse = bool(shares.sum() < _SPARSE_SHARE * in_reach)
    slices = np.flatnonzero(by_axis[0])
    return Survey(
        shape=image.shape[1:],
        on_map=False,
        sparse=is_sparse,
        sparseness=sparseness_of(shares.sum() / (in_reach or 1)),
        shapes=sum(_count_shapes(labels[number]) for number in slices) if is_sparse else 0,
        labelled_tiles=np.zeros(len(TILE_SIDES), int),
        class_shares=shares,
        round_trips=round_trips(
            labels[slices[len(slices) // 2] if len(slices) else 0], len(shares)
        ),
        image_digest=image.digest(),
        mask_digest=digest(" ".join(digests).encode()),
        grid=image.grid,
        slices=slices,
        objects_digest=_digest_objects(labelled.objects),
    )


def _digest_objects(objects: np.ndarray | None) -> str:
    if objects is None:
        return ""
    return digest(" ".join(pixel_digest(objects[rows]) for rows in row_blocks(objects)).encode())


def _count_shapes(labels: np.ndarray) -> int:
    """Count connected labels a few rows at a time. One that crosses blocks counts again."""
    blocks = np.array_split(labels, labels.size // _PIXELS_COUNTED_AT_ONCE + 1)
    return sum(len(connected_parts(block)) for block in blocks if block.size)


def _count_tiles(labels: np.ndarray, side: int) -> int:
    windows = Grid(labels.shape).windows((side, side), overlapping=False)
    return sum(labels[window.slices].min() != VOID for window in windows)


def are_strokes(surveys: list[Survey]) -> bool:
    return 2 * sum(each.sparse for each in surveys) > len(surveys)


def are_spectral(preprocessing: Preprocessing, surveys: list[Survey]) -> bool:
    """Tell whether to trust the pixels' own values above their surroundings.

    DINOv2 sees most of what three or four bands show. So those are learned as pictures are, unless
    it would learn one scene or a few points by heart.
    """
    if not isinstance(preprocessing, BandPreprocessing) or not preprocessing.is_spectral:
        return False
    pixels = sum(each.class_shares.sum() * prod(each.shape) for each in surveys)
    are_points = pixels < _PIXELS_IN_A_POINT * sum(each.shapes for each in surveys)
    return len(preprocessing.names) not in (3, 4) or len(surveys) < LEAST_IMAGES or are_points


def usual_sparseness(surveys: list[Survey]) -> float:
    return float(np.median([each.sparseness for each in surveys if each.class_shares.any()]))


def working_scale(
    surveys: list[Survey],
    size: int | None,
    scale: str | float | None,
    preprocessing: Preprocessing,
    pixel_size: float | None,
) -> tuple[int, TrainingScale]:
    """Choose the long side and the scale, given the user's choices and the images' `pixel_size`.

    An instrument's image has a pixel size, as a map has, and is not scaled to fit like a photo.
    """
    # The outlines of strokes say nothing of the detail that is needed.
    dense = [each.round_trips for each in surveys if not each.sparse]
    losses = None if are_strokes(surveys) else np.sum(dense, axis=0)
    shapes, on_map = [each.shape for each in surveys], all(each.on_map for each in surveys)
    sides = sorted(map(max, shapes))
    long_sides = None if scale else (sides[0], sides[-1])
    has_pixel_size = isinstance(preprocessing, BandPreprocessing) and (
        preprocessing.is_spectral or preprocessing.is_volume
    )
    if preprocessing.is_volume and size is None and scale != "fit":
        longest = max(map(max, shapes)) * (scale if isinstance(scale, float) else 1)
        size, scale = _SUBVOLUME_SIDE if longest > _LONGEST_SLICE else None, scale or "native"
        shapes = [tuple(np.max(shapes, axis=0).tolist())]  # so that no small volume is cut
    long_side, chosen = choose_scale(shapes, losses, on_map or has_pixel_size, size, scale)
    chosen = replace(chosen, pixel_size=pixel_size, long_sides=long_sides)
    if pixel_size:
        chosen = replace(chosen, default="native")
    _require_room(surveys, long_side, chosen, len(surveys[0].class_shares))
    return long_side, chosen


def choose_crops(
    stages: Stages,
    examples: Pieces[LabelledImage],
    surveys: list[Survey],
    scale: TrainingScale,
    tile: int,
) -> list[Crop]:
    # An image with no labelled pixel would make a fold that can be neither learned nor scored.
    labelled = {number: each for number, each in enumerate(surveys) if each.class_shares.any()}
    large = [n for n, each in labelled.items() if len(training_windows(each.shape, scale)) > 1]
    crops = []
    for number, each in labelled.items():
        if number in large:
            windows = training_windows(each.shape, scale, tile)
            classes, quota = len(each.class_shares), max(most_windows(tile) // len(large), 2)
            crops += cut_into_windows(stages, number, examples[number], windows, classes, quota)
        else:
            crops.append(Crop(examples.loaders[number], each.class_shares))
    return crops


def choose_subvolumes(
    stages: Stages,
    examples: Pieces[LabelledImage],
    surveys: list[Survey],
    scale: TrainingScale,
    reaches: np.ndarray,
) -> list[Crop]:
    """Cut the sub-volumes to learn from.

    Whole volumes are held out if there are enough, and otherwise runs of their slices.
    """
    labelled = {number: each for number, each in enumerate(surveys) if each.class_shares.any()}
    volumes = sum(len(np.unique(each.slices // each.grid.depth)) for each in labelled.values())
    groups = {}
    for number, each in labelled.items():
        margin = slices_reached(reaches, each.grid.thickness * scale.factor)
        flat = training_windows(each.shape, scale)
        groups[number] = subvolume_windows(
            each.grid, flat, each.slices, margin, volumes < LEAST_IMAGES
        )
    every = [group for own in groups.values() for group in own]
    most = min(
        _VOXELS_IN_SUBVOLUMES // max(prod(group[0].shape) for group in every), _MOST_SUBVOLUMES
    )
    crops = []
    for number, own in groups.items():
        whole, classes = examples[number], len(labelled[number].class_shares)
        for order, group in enumerate(own):
            key, quota = f"{number}-{order}", max(most // len(every), 1)
            cut = cut_into_windows(stages, key, whole, group, classes, quota)
            crops += [replace(each, group=key) for each in cut]
    shown = [
        np.any([e.class_shares for e in crops if e.group == key], axis=0)
        for key in {e.group for e in crops}
    ]
    if len(shown) >= LEAST_IMAGES and (volumes >= LEAST_IMAGES or 1 not in np.sum(shown, axis=0)):
        return crops
    return [replace(each, group=0) for each in crops]  # so parts of them are held out


def tile_side(surveys: list[Survey], scale: TrainingScale) -> int:
    """Choose the largest tiles that leave none of a large scene's sparse labels unused.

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


def usual_pixel_size(surveys: list[Survey]) -> float | None:
    """Return the median pixel size in metres, or None unless every image states its own."""
    sizes = sorted(filter(None, (pixel_size(each.grid) for each in surveys)))
    return float(f"{sizes[len(sizes) // 2]:.6g}") if len(sizes) == len(surveys) else None


def at_pixel_size(
    size: float, examples: Pieces[LabelledImage], surveys: list[Survey], names: list[str]
) -> tuple[Pieces[LabelledImage], list[Survey]]:
    """Resample the images that have another. Their surveys still tell which files they were."""
    loaders, surveys = dict(examples.loaders), list(surveys)
    resampled = 0
    for number, found in enumerate(surveys):
        with error_context(names[number]):
            ratio = pixel_ratio(pixel_size(found.grid) or size, size)
        if ratio == 1:
            continue
        resize = resize_strokes if found.sparse else resize_nearest
        scaled = examples.only([number]).then(
            partial(LabelledImage.scaled, factor=ratio, resize=resize)
        )
        loaders[number] = scaled.loaders[number]
        again = survey(len(found.class_shares), number, scaled[number])
        surveys[number] = replace(again, on_map=found.on_map, image_digest=found.image_digest)
        resampled += 1
    if resampled:
        tell_choice(
            f"{resampled} image(s) are resampled to the usual pixel, of {length_text(size)}"
        )
    return Pieces(loaders), surveys
