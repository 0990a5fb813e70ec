"""A rough label map, turned into log-probabilities."""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from ahnseg.errors import AhnsegError
from ahnseg.files.arrays import Declared, read_arrays
from ahnseg.files.raster import TOO_LARGE
from ahnseg.files.reading import Source, as_source
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest, scaled_shape
from ahnseg.imaging.windows import Window
from ahnseg.masks.reading import Mask, mask_from_array, mask_from_image, read_mask
from ahnseg.runtime.checks import require, within
from ahnseg.runtime.limits import MOST_PIXELS
from ahnseg.unaries.imported.layout import same_proportions
from ahnseg.unaries.imported.scores import LARGEST_COST
from ahnseg.unaries.softmax import log_softmax

Labels = str | Path | Source | np.ndarray | Image.Image
CONFIDENCE = 0.7
# Chosen on coarsened masks of training images.
_TRUST, _BLUR, _CRISPNESS = 5.0, 4.0, 3.5
# An ignored pixel leans this much to the nearest label, which only settles ties.
_HINT = 0.05
_MOST_PIXELS_TO_SEARCH = 4_000_000


@dataclass(frozen=True)
class LabelHints:
    """What the user has said about their label map. `refine_labels` documents each."""

    confidence: float = CONFIDENCE
    ignore: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        valid = within(self.confidence, 0, 1) and self.confidence > 0
        require(valid, "confidence", self.confidence, "above 0 and at most 1")


@dataclass(frozen=True)
class RoughLabels:
    """Class `numbers` at the photo's size. A pixel that was `ignored` has the nearest one."""

    numbers: np.ndarray
    ignored: np.ndarray
    classes: int
    confidence: float
    blur: float
    was_enlarged: bool

    def crop(self, window: Window) -> "RoughLabels":
        numbers, ignored = self.numbers[window.slices].copy(), self.ignored[window.slices].copy()
        return replace(self, numbers=numbers, ignored=ignored)

    def labelled(self, shape: tuple[int, ...]) -> np.ndarray:
        """The numbers at this working size, with VOID where they were ignored."""
        return resize_nearest(np.where(self.ignored, VOID, self.numbers), shape)

    def log_probabilities(self, shape: tuple[int, ...]) -> np.ndarray:
        """At this working size. Less confidence blurs outlines and shortens leads."""
        numbers, ignored = resize_nearest(self.numbers, shape), resize_nearest(self.ignored, shape)
        lead = min(-_TRUST * np.log(max(1 - self.confidence, 1e-30)), LARGEST_COST)
        votes = np.where(ignored, _HINT * _TRUST, lead).astype(np.float32)
        crisp, blur = self.confidence**_CRISPNESS, self.blur * shape[0] / len(self.numbers)
        scores = np.empty((*shape[:2], self.classes), np.float32)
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
    """From class numbers and VOID at any resolution, for a photo of this shape."""
    enlargement = shape[0] / len(numbers)
    blur = max(_BLUR, enlargement / 2)
    numbers = resize_nearest(numbers, shape)
    ignored = numbers == VOID
    if ignored.any():
        np.copyto(numbers, _nearest_labels(numbers), where=ignored)
    return RoughLabels(numbers, ignored, classes, confidence, blur, enlargement >= 2)


def _nearest_labels(numbers: np.ndarray) -> np.ndarray:
    """A large map is searched on a smaller copy, as the search takes 30 bytes a pixel."""
    shrink = min((_MOST_PIXELS_TO_SEARCH / numbers.size) ** 0.5, 1)
    small = resize_nearest(numbers, scaled_shape(numbers.shape, shrink))
    if (small == VOID).all():
        return np.asarray(numbers.min())
    nearest = ndimage.distance_transform_edt(
        small == VOID, return_distances=False, return_indices=True
    )
    return resize_nearest(small[tuple(nearest)], numbers.shape)


def read_labels(labels: Labels, shape: tuple[int, ...]) -> Mask:
    """The mask, at its own resolution, for a photo of this shape."""
    if isinstance(labels, Image.Image):
        mask = mask_from_image(labels)
    elif not isinstance(labels, str | Path | Source):
        mask = mask_from_array(np.asarray(labels))
    elif (source := as_source(labels)).path.suffix.lower() in (".npy", ".npz"):
        mask = mask_from_array(*read_arrays(source, "a label map", _only_array).values())
    else:
        mask = read_mask(source)
    if not same_proportions(mask.shape, shape):
        raise AhnsegError(
            f"the label map is {mask.shape[1]}×{mask.shape[0]} but the photo is {shape[1]}×"
            f"{shape[0]} when upright; give one that covers the photo, in its proportions"
        )
    return mask


def _only_array(arrays: dict[str, Declared]) -> list[str]:
    if len(arrays) != 1:
        raise AhnsegError(f"holds {len(arrays)} arrays; save the label map on its own")
    if any(prod(each.shape) > 4 * MOST_PIXELS for each in arrays.values()):
        raise AhnsegError(f"the label map is {TOO_LARGE}")
    return list(arrays)
