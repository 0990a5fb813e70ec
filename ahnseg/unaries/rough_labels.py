"""Turn a rough label map into log-probabilities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ahnseg.errors import AhnsegError, as_scores, require, within
from ahnseg.geometry import Grid, Window, size_text
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import label_counts, look_up
from ahnseg.image.resample import resize_labels, resize_nearest, shape_within
from ahnseg.io.lazy import block_by_block, copy_window
from ahnseg.labels.masks import Labels, Mask, mask_from_raster, raster_of_labels
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.unaries.classifiers import log_softmax
from ahnseg.unaries.imported import LARGEST_COST, same_proportions

CONFIDENCE = 0.7
# Chosen on coarsened masks of training images.
_TRUST, _BLUR, _CRISPNESS = 5.0, 4.0, 3.5
_BLUR_A_PIXEL = _BLUR / 320
# An ignored pixel leans this much to the nearest label, which only settles ties.
_HINT = 0.05
_MOST_PIXELS_TO_SEARCH = 4_000_000


@dataclass(frozen=True)
class LabelHints:
    """What the user has said about their label map. `refine_labels` documents them."""

    confidence: float = CONFIDENCE
    ignore: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        valid = within(self.confidence, 0, 1) and self.confidence > 0
        require(valid, "confidence", self.confidence, "above 0 and at most 1")


@dataclass(frozen=True)
class RoughLabels:
    """A rough label map.

    Class `numbers` at the image's size. A pixel that was `ignored` has the nearest one. A stack's
    slices are `thickness` pixels apart.
    """

    numbers: np.ndarray
    ignored: np.ndarray
    classes: int
    confidence: float
    blur: float
    was_enlarged: bool
    thickness: float = 1.0

    def crop(self, window: Window) -> "RoughLabels":
        numbers, ignored = (
            copy_window(self.numbers, window.slices),
            copy_window(self.ignored, window.slices),
        )
        return replace(self, numbers=numbers, ignored=ignored)

    def labelled(self, shape: tuple[int, ...]) -> np.ndarray:
        """Resize the numbers to this working size, with VOID where they were ignored."""
        return resize_labels(np.where(self.ignored, VOID, self.numbers), shape)

    def log_probabilities(self, shape: tuple[int, ...]) -> np.ndarray:
        """Compute scores at this working size.

        Less confidence blurs outlines and lowers margins.
        """
        numbers, ignored = resize_labels(self.numbers, shape), resize_labels(self.ignored, shape)
        margin = min(-_TRUST * np.log(max(1 - self.confidence, 1e-30)), LARGEST_COST)
        votes = np.where(ignored, _HINT * _TRUST, margin).astype(np.float32)
        crisp, within = self.confidence**_CRISPNESS, self.blur * shape[-2] / self.numbers.shape[-2]
        blur = (self.blur / self.thickness, within, within)[-len(shape) :]
        scores = np.empty((*shape, self.classes), np.float32)
        for label in range(self.classes):
            own = votes * (numbers == label)
            blurred = ndimage.gaussian_filter(own, blur, truncate=3)
            scores[..., label] = crisp * own + (1 - crisp) * blurred
        for row in scores:
            row[:] = log_softmax(row)
        return scores


def rough_labels(
    numbers: np.ndarray, classes: int, shape: tuple[int, ...], confidence: float
) -> RoughLabels:
    """Prepare class numbers and VOID at any resolution, for an image of this shape."""
    enlargement = shape[0] / len(numbers)
    blur = max(_BLUR, enlargement / 2)
    numbers = resize_nearest(numbers, shape)
    ignored = numbers == VOID
    if ignored.any():
        np.copyto(numbers, _nearest_labels(numbers), where=ignored)
    return RoughLabels(numbers, ignored, classes, confidence, blur, enlargement >= 2)


def rough_stack(numbers: np.ndarray, classes: int, grid: Grid, confidence: float) -> RoughLabels:
    """Prepare a stack's class numbers and VOID, which are changed in place."""
    ignored = look_up(np.arange(VOID + 1) == VOID, numbers)
    if label_counts(numbers)[VOID]:
        for start in range(0, len(numbers), grid.depth):
            _fill_stack(numbers[start : start + grid.depth], grid.thickness)
    # Small volumes, such as those of MRI, have far coarser voxels than an image has pixels.
    blur = float(np.clip(max(grid.shape[1:]) * _BLUR_A_PIXEL, 1, _BLUR))
    return RoughLabels(numbers, ignored, classes, confidence, blur, False, grid.thickness)


def _fill_stack(numbers: np.ndarray, thickness: float) -> None:
    flat = shape_within(numbers.shape[1:], max(_MOST_PIXELS_TO_SEARCH // len(numbers), 1))
    small = np.stack(
        [resize_nearest(copy_window(numbers, (n,)), flat) for n in range(len(numbers))]
    )
    if (small == VOID).all():
        small[:] = 0
    sampling = thickness * flat[0] / numbers.shape[1], 1, 1
    nearest = ndimage.distance_transform_edt(
        small == VOID, sampling, return_distances=False, return_indices=True
    )
    for own, filling in block_by_block(zip(numbers, small[tuple(nearest)], strict=True)):
        np.copyto(own, resize_nearest(filling, own.shape), where=own == VOID)


def _nearest_labels(numbers: np.ndarray) -> np.ndarray:
    """Give each VOID pixel the nearest label.

    A large map is searched on a smaller copy, as the search takes 30 bytes a pixel.
    """
    small = resize_nearest(numbers, shape_within(numbers.shape, _MOST_PIXELS_TO_SEARCH))
    if (small == VOID).all():
        return np.asarray(numbers.min())
    nearest = ndimage.distance_transform_edt(
        small == VOID, return_distances=False, return_indices=True
    )
    return resize_nearest(small[tuple(nearest)], numbers.shape)


def read_labels(labels: Labels, grid: Grid) -> Mask:
    """Read the mask, at its own resolution, for an image on this grid."""
    raster = raster_of_labels(labels, grid)
    mask = mask_from_raster(raster)
    is_varied = mask.values.looks_lossy or len(mask.values.counts) > MOST_CLASSES
    if is_varied and raster.has_alpha and any(mask.values.clear):
        raise AhnsegError(
            f"is a cut-out, not a label map; to refine its outline, pass it {as_scores()}"
        )
    require_same_proportions(mask.shape, grid.shape, "label map")
    return mask


def require_same_proportions(own: tuple[int, ...], image: tuple[int, ...], title: str) -> None:
    if 3 in (len(own), len(image)) and own != image:
        raise AhnsegError(
            f"the {title} is {size_text(own)} but the image is {size_text(image)}; a stack needs "
            "one of its own size, in which slices may be empty"
        )
    if not same_proportions(own[-2:], image[-2:]):
        raise AhnsegError(
            f"the {title} is {own[1]}×{own[0]} but the image is {image[1]}×{image[0]} when "
            "upright; give one that covers the image, in its proportions"
        )
