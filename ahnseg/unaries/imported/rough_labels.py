"""A rough label map, turned into log-probabilities."""

from dataclasses import dataclass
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
from ahnseg.imaging.scaling import resize_nearest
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


@dataclass(frozen=True)
class LabelHints:
    """What the user has said about their label map. `refine_labels` documents each."""

    confidence: float = CONFIDENCE
    ignore: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        valid = within(self.confidence, 0, 1) and self.confidence > 0
        require(valid, "confidence", self.confidence, "above 0 and at most 1")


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


def label_scores(numbers: np.ndarray, shape: tuple[int, ...], confidence: float) -> np.ndarray:
    """Log-probabilities of the given shape. Less confidence blurs outlines and shortens leads."""
    blur = max(_BLUR, shape[0] / len(numbers) / 2)
    numbers = resize_nearest(numbers, shape)
    ignored = numbers == VOID
    if ignored.any():
        nearest = ndimage.distance_transform_edt(
            ignored, return_distances=False, return_indices=True
        )
        numbers = numbers[tuple(nearest)]
    lead = min(-_TRUST * np.log(max(1 - confidence, 1e-30)), LARGEST_COST)
    votes = np.where(ignored, _HINT * _TRUST, lead).astype(np.float32)
    scores, crisp = np.empty((*shape[:2], numbers.max() + 1), np.float32), confidence**_CRISPNESS
    for label in range(scores.shape[2]):
        own = votes * (numbers == label)
        scores[..., label] = crisp * own + (1 - crisp) * ndimage.gaussian_filter(
            own, blur, truncate=3
        )
    for row in scores:
        row[:] = log_softmax(row)
    return scores
