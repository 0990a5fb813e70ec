"""Another system's class scores, turned into log-probabilities."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.arrays import Declared, read_arrays
from ahnseg.files.reading import Source, as_source
from ahnseg.imaging.scaling import interpolate
from ahnseg.runtime.checks import check_name
from ahnseg.runtime.messages import log
from ahnseg.unaries.imported.layout import LAYOUTS, channels_last
from ahnseg.unaries.softmax import log_softmax

Scores = str | Path | Source | np.ndarray
KINDS = ("probabilities", "logits", "costs")
ALIGNMENTS = ("centres", "centers", "corners")
# Exact zeros and infinities become a cost that is large, but that a whole region can outweigh.
LARGEST_COST = -np.log(np.float32(1e-8))
_BLOCK, _LARGE_BYTES = 1 << 18, 1 << 27


@dataclass(frozen=True)
class ScoreHints:
    """What the user has said about their scores. `refine` documents each."""

    kind: str | None = None
    layout: str | None = None
    key: str | None = None
    align: str | None = None

    def __post_init__(self) -> None:
        for title, value, known in (
            ("kind of scores", self.kind, KINDS),
            ("layout", self.layout, LAYOUTS),
            ("alignment", self.align, ALIGNMENTS),
        ):
            if value is not None:
                check_name(title, value, known)


def read_scores(scores: object, shape: tuple[int, ...], hints: ScoreHints) -> np.ndarray:
    """The scores as (height, width, channels), at their own resolution."""
    if not isinstance(scores, str | Path | Source):
        return channels_last(np.asarray(scores), shape, hints.layout, bool(hints.align))
    source = as_source(scores)
    with about(source):
        if source.path.suffix.lower() in (".png", ".bmp", ".gif", ".tif", ".tiff"):
            raise AhnsegError("is a picture, not scores; if it is a label map, pass it as --labels")
        (array,) = read_arrays(source, "class scores", partial(_choose, shape, hints)).values()
        return read_scores(array, shape, hints)


def to_log_probabilities(
    scores: np.ndarray, shape: tuple[int, ...], hints: ScoreHints, name: object
) -> np.ndarray:
    """Log-probabilities of the given (height, width), from `read_scores`' result.

    It works in blocks of rows, so that the result is the only new array of its size.
    """
    low, high = float(scores.min()), float(scores.max())
    if np.isnan(low):
        raise AhnsegError("the scores hold NaN; export them again, in float32 if they overflowed")
    _watch_for_labels(scores, low, high, hints.kind, name)
    kind = hints.kind or _evident_kind(scores, low, high)
    top = 255 if scores.dtype == np.uint8 and high > 1 else 1
    if kind == "probabilities" and (low < 0 or high > 1.001 * top):
        raise AhnsegError(
            f"the scores run from {low:.3g} to {high:.3g}, so they are not "
            "probabilities; pass --unary-kind logits or costs"
        )
    result = np.empty((*scores.shape[:2], max(scores.shape[2], 2)), np.float32)
    for rows in _row_blocks(scores):
        result[rows] = np.maximum(log_softmax(_logits(scores[rows], kind, top)), -LARGEST_COST)
    return result if result.shape[:2] == shape[:2] else _resized(result, shape, hints.align)


def _resized(scores: np.ndarray, shape: tuple[int, ...], align: str | None) -> np.ndarray:
    down, across = (
        np.linspace(0, old - 1, new)
        if align == "corners"
        else np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
        for old, new in zip(scores.shape[:2], shape[:2], strict=True)
    )
    result = np.empty((len(down), len(across), scores.shape[2]), np.float32)
    for rows in _row_blocks(result):
        first, last = int(down[rows][0]), int(down[rows][-1]) + 1
        result[rows] = log_softmax(
            interpolate(scores[first : last + 1], down[rows] - first, across)
        )
    return result


def _row_blocks(array: np.ndarray) -> Iterator[slice]:
    step = max(_BLOCK // array[0].size, 1)
    return (slice(start, start + step) for start in range(0, len(array), step))


def _logits(scores: np.ndarray, kind: str, top: int) -> np.ndarray:
    """Probabilities run from 0 to `top`. One channel stands for class 1, against class 0."""
    values: np.ndarray = np.array(scores, "f8" if scores.itemsize > 4 else "f4", order="C")
    if kind == "probabilities":
        values /= top
        values = np.dstack([1 - values, values]) if values.shape[2] == 1 else values
        return np.log(np.maximum(values, 1e-30))
    logits = np.clip(values if kind == "logits" else -values, -1e30, 1e30)
    return np.dstack([np.zeros_like(logits), logits]) if logits.shape[2] == 1 else logits


def _choose(shape: tuple[int, ...], hints: ScoreHints, arrays: dict[str, Declared]) -> list[str]:
    """The array to read. A large one must first be seen to fit the photo."""
    names = [name for name, each in arrays.items() if len(each.shape) >= 2] or list(arrays)
    if hints.key in arrays:
        names = [str(hints.key)]
    elif len(names) > 1 or (hints.key is not None and "" not in arrays):
        raise AhnsegError(f"holds the arrays {', '.join(arrays)}; name the scores with --unary-key")
    if (found := arrays[names[0]]).nbytes > _LARGE_BYTES:
        blank = np.broadcast_to(np.zeros((), found.dtype), found.shape)
        cells = channels_last(blank, shape, hints.layout, bool(hints.align))[..., 0].size
        if cells > max(64 * shape[0] * shape[1], 1 << 22):
            raise AhnsegError(
                f"scores of shape {found.shape} are far finer than the photo; scale them down"
            )
    return names


def _watch_for_labels(
    scores: np.ndarray, low: float, high: float, kind: str | None, name: object
) -> None:
    """A label map says nothing of where it is unsure, so it needs `refine_labels`."""
    blocks = (scores[rows] for rows in _row_blocks(scores))
    if scores.shape[2] == 1 and high > 1 and kind is None:
        if all(np.array_equal(block, np.rint(block)) for block in blocks):
            raise AhnsegError(
                "this looks like a label map, so pass it as --labels; or if these are scores, "
                "pass --unary-kind"
            )
    elif low == 0 < high and all(((block == 0) | (block == high)).all() for block in blocks):
        log.warning(
            "%s: every score is 0 or %g, which leaves refining little to change; to snap a mask "
            "to the photo's edges, pass it as --labels",
            name,
            high,
        )


def _evident_kind(scores: np.ndarray, low: float, high: float) -> str:
    def sums_to_one(shares: Iterator[np.ndarray]) -> bool:
        return all(np.allclose(s.sum(axis=2, dtype=np.float32), 1, atol=0.02) for s in shares)

    blocks = [scores[rows] for rows in _row_blocks(scores)]
    if low >= 0 and high <= 1.001 and (scores.shape[2] == 1 or sums_to_one(iter(blocks))):
        return "probabilities"
    one_sign = scores.shape[2] > 1 and (low >= -1e-3 or high <= 1e-3)
    if one_sign and sums_to_one(np.exp(-np.abs(block.astype(np.float64))) for block in blocks):
        return "costs" if low >= -1e-3 else "logits"
    raise AhnsegError(
        f"the scores run from {low:.3g} to {high:.3g} and are not probabilities that sum to 1; "
        "pass --unary-kind logits (high wins), costs (low wins) or probabilities"
    )
