"""Finding the rows, columns and classes in an array of another system's scores."""

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.runtime.limits import MOST_CLASSES

LAYOUTS = ("hwc", "chw")
_CLEARLY_ROUGHER = 2


def channels_last(
    array: np.ndarray, shape: tuple[int, ...], layout: str | None, covers_photo: bool
) -> np.ndarray:
    """A (height, width, channels) view, for a photo of this `shape`.

    Scores of other proportions may be padded, so they need a `layout` or `covers_photo`.
    """
    if array.dtype.kind not in "biuf":
        raise AhnsegError(f"the scores have dtype {array.dtype}; save them as floats")
    readings = [each for each in _readings(array, shape, layout) if each.shape[2] <= MOST_CLASSES]
    if not readings:
        raise AhnsegError(
            f"the scores have shape {array.shape}, which is over {MOST_CLASSES} classes; "
            f"check {param('layout')}, or keep fewer classes"
        )
    fitting = [each for each in readings if each.shape[:2] == shape[:2]]
    # A square grid's last two axes can have a photo's proportions by chance.
    if not fitting and (covers_photo or any(len(each) == each.shape[1] for each in readings)):
        readings = _with_rough_channels(readings)
    fitting = fitting or [each for each in readings if same_proportions(each.shape, shape)]
    if len(fitting) == 1:
        return fitting[0]
    stretched = (layout or covers_photo) and len(readings) == 1
    if stretched and readings[0].shape[:2] != shape[1::-1]:
        return readings[0]
    cause = "could be read either way for" if fitting else "do not have the proportions of"
    raise AhnsegError(
        f"scores of shape {array.shape} {cause} a photo {shape[0]} high and {shape[1]} wide; "
        + (
            "they look turned by 90 degrees, so compute them on the upright photo"
            if stretched
            else (
                f"if they cover the whole upright photo, pass {param('layout', 'hwc')} or "
                f"{param('layout', 'chw')}"
            )
            + ("" if fitting else "; if the net saw it with padding, crop that off the scores")
        )
    )


def same_proportions(scores: tuple[int, ...], photo: tuple[int, ...]) -> bool:
    """Equal up to the rounding of a strided network's output size."""
    slack = 1.5 * max(photo[:2])
    return abs(scores[0] * photo[1] - scores[1] * photo[0]) <= slack


def _readings(array: np.ndarray, shape: tuple[int, ...], layout: str | None) -> list[np.ndarray]:
    height, width = shape[:2]
    scores = array
    while scores.ndim > 3 and 1 in scores.shape:  # a batch of one, or a volume of one slice
        scores = scores.squeeze(scores.shape.index(1))
    if scores.ndim == 3 and len(scores) == 1 and height * width in scores.shape[1:] and height > 1:
        scores = scores[0]
    if scores.ndim not in (2, 3) or scores.size == 0:
        raise AhnsegError(
            f"the scores have shape {array.shape}; save one photo's scores as "
            "(height, width, classes) or (classes, height, width)"
        )
    if scores.ndim == 3:
        both = {"hwc": scores, "chw": np.moveaxis(scores, 0, -1)}
        return [both[layout]] if layout else list(both.values())
    if scores.shape != (height, width):
        for flat in (scores.T, scores):  # a row for each class, as pydensecrf takes them, or pixel
            if len(flat) == height * width:
                return [flat.reshape(height, width, -1)]
        few, many = sorted(scores.shape)
        if few <= MOST_CLASSES and many / few > 8 * max(height / width, width / height):
            raise AhnsegError(
                f"scores of shape {array.shape} look flattened, but not from this photo's "
                f"{height * width} pixels; reshape them to (classes, height, width)"
            )
    return [scores[..., None]]


def _with_rough_channels(readings: list[np.ndarray]) -> list[np.ndarray]:
    """Scores change far more from one class to the next than from one cell to the next."""
    if len(readings) < 2 or min(each.shape[2] for each in readings) < 2:
        return readings
    every = max(max(readings[0].shape) // 64, 1)
    samples = readings[0][::every, ::every], readings[1][::every, ::every]
    with np.errstate(all="ignore"):
        steps = [np.abs(np.diff(each.astype(np.float32), axis=2)).mean() for each in samples]
    pairs = zip(readings, steps, steps[::-1], strict=True)
    return [each for each, own, other in pairs if not other > _CLEARLY_ROUGHER * own]
