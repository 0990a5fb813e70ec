"""Another system's class scores, turned into unary costs."""

from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.arrays import read_arrays
from ahnseg.files.reading import Source, as_source
from ahnseg.imaging.scaling import interpolate
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.unaries.perceptron import log_softmax

Scores = str | Path | Source | np.ndarray
KINDS = ("probabilities", "logits", "costs")
LAYOUTS = ("hwc", "chw")
# Exact zeros and infinities become a cost that is large, but that a whole region can outweigh.
_LARGEST_COST = -np.log(np.float32(1e-8))


def read_scores(
    scores: Scores, shape: tuple[int, ...], layout: str | None, key: str | None
) -> np.ndarray:
    """The scores as (height, width, channels), at their own resolution."""
    if isinstance(scores, str | Path | Source):
        source = as_source(scores)
        with about(source):
            return _channels_last(_pick(read_arrays(source, "class scores"), key), shape, layout)
    return _channels_last(np.asarray(scores), shape, layout)


def to_log_probabilities(
    scores: np.ndarray, shape: tuple[int, ...], kind: str | None
) -> np.ndarray:
    """Log-probabilities of the given (height, width), from `read_scores`' result."""
    if np.isnan(scores).any():
        raise AhnsegError("the scores hold NaN; export them again, in float32 if they overflowed")
    if kind is not None and kind not in KINDS:
        raise AhnsegError(f"unknown kind of scores {kind!r}; choose from {', '.join(KINDS)}")
    if kind is None and scores.dtype.kind in "iu" and scores.shape[2] == 1 and scores.max() > 1:
        raise AhnsegError(
            "this looks like a label map; save the scores from before the argmax, or if these "
            "are scores, pass --unary-kind"
        )
    kind = kind or _evident_kind(scores)
    wide = np.float64 if scores.itemsize > 4 else np.float32
    values: np.ndarray = np.array(scores, wide, order="C")
    if kind == "probabilities":
        logits = np.log(np.maximum(_probabilities(values, scores.dtype), 1e-30))
    else:
        logits = np.clip(values if kind == "logits" else -values, -1e30, 1e30)
        if logits.shape[2] == 1:
            logits = np.concatenate([np.zeros_like(logits), logits], axis=2)
    result = np.maximum(log_softmax(logits), -_LARGEST_COST).astype(np.float32, copy=False)
    if result.shape[:2] == shape[:2]:
        return result
    rows, columns = (
        (np.arange(new) + 0.5) * old / new - 0.5
        for old, new in zip(result.shape[:2], shape[:2], strict=True)
    )
    return log_softmax(interpolate(result, rows, columns))


def _pick(arrays: dict[str, np.ndarray], key: str | None) -> np.ndarray:
    if key in arrays:
        return arrays[key]
    candidates = [array for array in arrays.values() if array.ndim >= 2]
    if len(candidates) == 1 and (key is None or "" in arrays):
        return candidates[0]
    if len(arrays) == 1 and key is None:
        return next(iter(arrays.values()))
    raise AhnsegError(f"holds the arrays {', '.join(arrays)}; name the scores with --unary-key")


def _channels_last(array: np.ndarray, shape: tuple[int, ...], layout: str | None) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise AhnsegError(f"the scores have dtype {array.dtype}; save them as floats")
    if layout is not None and layout not in LAYOUTS:
        raise AhnsegError(f"unknown layout {layout!r}; choose from {', '.join(LAYOUTS)}")
    scores = array[0] if array.ndim == 4 and len(array) == 1 else array
    if scores.ndim not in (2, 3) or scores.size == 0:
        raise AhnsegError(
            f"the scores have shape {array.shape}; save one photo's scores as "
            "(height, width, classes) or (classes, height, width)"
        )
    if scores.ndim == 2:
        readings = [scores[..., None]]
    else:
        both = {"hwc": scores, "chw": np.moveaxis(scores, 0, -1)}
        readings = [both[layout]] if layout else list(both.values())
    readings = [reading for reading in readings if reading.shape[2] <= MOST_CLASSES]
    if not readings:
        raise AhnsegError(
            f"the scores have shape {array.shape}, which is over {MOST_CLASSES} classes; "
            "check --unary-layout, or keep fewer classes"
        )
    exact = [reading for reading in readings if reading.shape[:2] == shape[:2]]
    fitting = exact or [reading for reading in readings if _same_proportions(reading.shape, shape)]
    if len(fitting) == 1:
        return fitting[0]
    if layout and readings[0].shape[:2] != shape[1::-1]:
        return readings[0]
    cause = "could be read either way for" if fitting else "do not have the proportions of"
    raise AhnsegError(
        f"scores of shape {array.shape} {cause} a photo {shape[0]} high and {shape[1]} wide; "
        + (
            "they look turned by 90 degrees, so compute them on the upright photo"
            if layout
            else "if they cover the whole upright photo, pass --unary-layout hwc or chw"
        )
    )


def _same_proportions(scores: tuple[int, ...], photo: tuple[int, ...]) -> bool:
    """Equal up to the rounding of a strided network's output size."""
    slack = 1.5 * max(photo[:2])
    return abs(scores[0] * photo[1] - scores[1] * photo[0]) <= slack


def _evident_kind(scores: np.ndarray) -> str:
    low, high = float(scores.min()), float(scores.max())
    within_unit = low >= 0 and high <= 1.001
    if within_unit and (
        scores.shape[2] == 1 or np.allclose(scores.sum(axis=2, dtype=np.float32), 1, atol=0.02)
    ):
        return "probabilities"
    if scores.shape[2] > 1 and (low >= -1e-3 or high <= 1e-3):
        totals = np.exp(-np.abs(scores.astype(np.float64))).sum(axis=2)
        if np.allclose(totals, 1, atol=0.02):
            return "costs" if low >= -1e-3 else "logits"
    raise AhnsegError(
        f"the scores run from {low:.3g} to {high:.3g} and are not probabilities that sum to 1; "
        "pass --unary-kind logits (high wins), costs (low wins) or probabilities"
    )


def _probabilities(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype == np.uint8 and values.max() > 1:
        values /= 255
    if values.min() < 0 or values.max() > 1.001:
        raise AhnsegError(
            f"the scores run from {values.min():.3g} to {values.max():.3g}, so they are not "
            "probabilities; pass --unary-kind logits or costs"
        )
    return np.concatenate([1 - values, values], axis=2) if values.shape[2] == 1 else values
