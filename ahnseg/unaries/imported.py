"""Read another system's class scores, from arrays or images, as log-probabilities."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, as_labels, check_name, error_context, param
from ahnseg.geometry import Grid, Window, size_text
from ahnseg.image.label_maps import look_up
from ahnseg.image.resample import interpolate
from ahnseg.io.align import align, inherit_geometry
from ahnseg.io.axes import ReadOptions
from ahnseg.io.lazy import copy_window, row_blocks
from ahnseg.io.listing import has_image_suffix
from ahnseg.io.npz import Declared, read_arrays
from ahnseg.io.raster import has_equal_bands
from ahnseg.io.read import open_raster, read_raster
from ahnseg.io.source import Source, as_source
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.runtime.messages import tell_choice
from ahnseg.unaries.classifiers import log_softmax

LAYOUTS = ("hwc", "chw")
# A picture with no more grey levels than this may as well be a label map.
_FEW_LEVELS = 32
ScoreSource = str | Path | Source | np.ndarray
KINDS = ("probabilities", "logits", "costs")
ALIGNMENTS = ("centres", "corners")
# Exact zeros and infinities become a cost that is large, but that a whole region can outweigh.
LARGEST_COST = -np.log(np.float32(1e-8))
_LARGE_BYTES = 1 << 27
_SAMPLED_LINES, _SAMPLED_SLICES = 40, 8
_FEW_PIXELS = 0.05
_ROUNDING = 1e-6


def channels_last(
    array: np.ndarray, shape: tuple[int, ...], layout: str | None, covers_image: bool
) -> np.ndarray:
    """View scores as (height, width, channels), for an image of this `shape`.

    Scores of other proportions may be padded, so they need a `layout` or `covers_image`.
    """
    if array.dtype.kind not in "biuf":
        raise AhnsegError(f"the scores have dtype {array.dtype}; save them as floats")
    every = _readings(array, shape, layout)
    of_its_size = [each for each in every if each.shape[:2] == shape[:2]]
    readings = [each for each in every if each.shape[2] <= MOST_CLASSES]
    if not any(each.shape[2] <= MOST_CLASSES for each in of_its_size or readings):
        raise AhnsegError(
            f"the scores have shape {array.shape}, which is over the limit of {MOST_CLASSES} "
            f"classes; check {param('layout')}, or keep fewer classes"
        )
    fitting = [each for each in readings if each.shape[:2] == shape[:2]]
    if not fitting:
        fitting = [each for each in readings if same_proportions(each.shape, shape)]
        # Nets often stretch an image to a square, whose other axes may fit it by chance.
        squares = [each for each in readings if len(each) == each.shape[1]]
        if fitting or covers_image:
            fitting += [each for each in squares if not same_proportions(each.shape, shape)]
    if len(fitting) == 1:
        return fitting[0]
    stretched = (layout or covers_image) and len(readings) == 1
    if stretched and readings[0].shape[:2] != shape[1::-1]:
        return readings[0]
    cause = "could be read either way for" if fitting else "do not have the proportions of"
    raise AhnsegError(
        f"scores of shape {array.shape} {cause} an image {shape[0]} high and {shape[1]} wide; "
        + (
            "they look turned by 90 degrees, so compute them on the upright image"
            if stretched
            else (
                f"if they cover the whole upright image, pass {param('layout', 'hwc')} or "
                f"{param('layout', 'chw')}"
            )
            + "; if the net saw it with padding, crop that off the scores"
        )
    )


def same_proportions(scores: tuple[int, ...], image: tuple[int, ...]) -> bool:
    """Tell whether two shapes have the same proportions, up to a strided net's rounding."""
    slack = 1.5 * max(image[:2])
    return abs(scores[0] * image[1] - scores[1] * image[0]) <= slack


def _readings(array: np.ndarray, shape: tuple[int, ...], layout: str | None) -> list[np.ndarray]:
    height, width = shape[:2]
    scores = array
    while scores.ndim > 3 and 1 in scores.shape:  # a batch of one, or a volume of one slice
        scores = scores.squeeze(scores.shape.index(1))
    if scores.ndim == 3 and len(scores) == 1 and height * width in scores.shape[1:] and height > 1:
        scores = scores[0]
    if scores.ndim not in (2, 3) or scores.size == 0:
        raise AhnsegError(
            f"the scores have shape {array.shape}; save one image's scores as "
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
                f"scores of shape {array.shape} look flattened, but not from this image's "
                f"{height * width} pixels; reshape them to (classes, height, width)"
            )
    return [scores[..., None]]


def read_score_picture(source: Source, kind: str | None) -> np.ndarray:
    """Read scores from a picture, as floats, with a third axis if there are several bands.

    `kind` is what the user called them.
    """
    raster = read_raster(source)
    values = raster.values[..., :-1] if raster.has_alpha else raster.values
    if raster.has_alpha and np.ptp(raster.values[..., -1]):
        _require_cut_out(values, raster.values[..., -1])
        values = raster.values[..., -1:]
        kind = kind or "probabilities"
    if raster.pages > 1:
        raise AhnsegError(f"has {raster.pages} pages; save the scores as bands, or as .npy")
    if values.dtype.kind == "f":
        return values if values.shape[2] > 1 else values[..., 0]
    grey = values[..., 0]
    is_grey = raster.palette is None and has_equal_bands(values)
    if not is_grey or values.dtype not in (np.uint8, np.uint16):
        raise AhnsegError(f"is a picture, not scores; if it is a label map, pass it {as_labels()}")
    if kind not in (None, "probabilities"):
        raise AhnsegError(f"grey levels are probabilities, not {kind}; leave {param('kind')} out")
    if kind is None and len(np.unique(grey)) <= _FEW_LEVELS:
        raise AhnsegError(
            f"has few grey levels; if it is a label map, pass it {as_labels()}, and if they are "
            f"probabilities, pass {param('kind', 'probabilities')}"
        )
    levels = (raster.top or np.iinfo(values.dtype).max) + 1
    # A level stands for the middle of its range, so black is unlikely and not impossible.
    probabilities = (np.arange(levels, dtype=np.float32) + 0.5) / levels
    return look_up(probabilities[::-1] if raster.white_is_zero else probabilities, grey)


def _require_cut_out(colours: np.ndarray, alpha: np.ndarray) -> None:
    """Refuse an alpha band that may not be the scores.

    Greys or floats under an alpha may be scores themselves, with a margin of no data.
    """
    if not has_equal_bands(colours) and colours.dtype.kind != "f":
        return
    is_visible = alpha > 0
    shown = colours[is_visible]
    if (shown != shown[:1]).any() and (shown != alpha[is_visible][:, None]).any():
        raise AhnsegError(
            "has both values and an alpha that vary, and either could be the scores; save the "
            "scores alone, as a picture with no alpha"
        )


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


@dataclass(frozen=True)
class ScoreGrid:
    """Scores as they came, (height, width, channels), and where the image's pixels lie in them.

    A stack's have its slices as a first axis. Probabilities run from 0 to `top`. `rows` and
    `columns` have a fractional position for each of the image's.
    """

    values: np.ndarray
    kind: str
    top: int
    rows: np.ndarray
    columns: np.ndarray

    def crop(self, window: Window) -> "ScoreGrid":
        *slices, down, across = window.slices
        rows, columns = self.rows[down], self.columns[across]
        top, left = int(rows[0]), int(columns[0])
        box = *slices, slice(top, ceil(rows[-1]) + 1), slice(left, ceil(columns[-1]) + 1)
        values = copy_window(self.values, box)
        return replace(self, values=values, rows=rows - top, columns=columns - left)

    def _slices(self, step: int = 1) -> list["ScoreGrid"]:
        return [replace(self, values=each) for each in self.values[step // 2 :: step]]

    def log_probabilities(self, shape: tuple[int, ...]) -> np.ndarray:
        """Resample the scores to (*shape, classes) log-probabilities."""
        if len(shape) == 3:
            return np.stack([each.log_probabilities(shape[1:]) for each in self._slices()])
        rows, columns = _resample(self.rows, shape[0]), _resample(self.columns, shape[1])
        return self._at(rows, columns)

    def sample(self) -> np.ndarray:
        """Return the log-probabilities of a sparse grid of the image's pixels."""
        if self.values.ndim == 4:
            slices = self._slices(ceil(len(self.values) / _SAMPLED_SLICES))
            return np.vstack([each.sample() for each in slices])
        step = max(min(len(self.rows), len(self.columns)) // _SAMPLED_LINES, 1)
        columns = self.columns[::step]
        return np.vstack([self._at(np.array([row]), columns) for row in self.rows[::step]])

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate log-probabilities at these positions, in blocks of rows to save memory."""
        result = np.empty((len(rows), len(columns), max(self.values.shape[2], 2)), np.float32)
        on_cells = not (rows % 1).any() and not (columns % 1).any()
        for block in row_blocks(result):
            first, last = int(rows[block][0]), ceil(rows[block][-1])
            if on_cells:
                cells = self.values[rows[block].astype(np.intp)].take(columns.astype(np.intp), 1)
                result[block] = self._normalised(cells)
            else:
                cells = self._normalised(self.values[first : last + 1])
                result[block] = log_softmax(interpolate(cells, rows[block] - first, columns))
        return result

    def _normalised(self, cells: np.ndarray) -> np.ndarray:
        scores = log_softmax(_logits(cells, self.kind, self.top))
        return np.maximum(scores, -LARGEST_COST, dtype=np.float32)


def scores_for(scores: object, grid: Grid, hints: ScoreHints) -> np.ndarray:
    """Read scores with their channels last, for an image on this grid."""
    if np.ma.is_masked(scores):
        raise AhnsegError("some scores are masked; fill them in, and mask the image there instead")
    if grid.is_stack:
        return _read_stack_scores(scores, grid, hints)
    return read_scores(scores, grid.shape, hints)


def read_scores(scores: object, shape: tuple[int, ...], hints: ScoreHints) -> np.ndarray:
    """Read the scores as (height, width, channels), at their own resolution."""
    if not isinstance(scores, str | Path | Source):
        return channels_last(np.asarray(scores), shape, hints.layout, bool(hints.align))
    source = as_source(scores)
    with error_context(source):
        if has_image_suffix(source.path):
            picture = read_score_picture(source, hints.kind)
            return channels_last(picture, shape, hints.layout, bool(hints.align))
        choose = partial(_choose, shape, hints)
        (array,) = read_arrays(source, "class scores", choose, may_map=True).values()
        return read_scores(array, shape, hints)


def _read_stack_scores(scores: object, grid: Grid, hints: ScoreHints) -> np.ndarray:
    """Read the scores as (slices, height, width, channels).

    They must have a cell for each voxel.
    """
    assert grid.axis_layout
    axes = {"hwc": grid.axis_layout.axes + "C", "chw": "C" + grid.axis_layout.axes}
    how = ReadOptions(axes.get(hints.layout or "", ""), image=grid, are_labels=True)
    given: Any = scores
    if (
        isinstance(scores, str | Path | Source)
        and (source := as_source(scores)).path.suffix.lower() == ".npz"
    ):
        (given,) = read_arrays(source, "class scores", partial(_named_array, hints)).values()
    raster = open_raster(given, how)
    raster = align(raster.on(inherit_geometry(raster.grid, grid)), grid, are_labels=False)
    if raster.valid is not None:
        raise AhnsegError("the scores cover only part of the image; give scores for all of it")
    *shape, channels = raster.values.shape
    if tuple(shape) != grid.shape or channels > MOST_CLASSES:
        raise AhnsegError(
            f"the scores are {size_text(tuple(shape))} with {channels} channel(s), but the image "
            f"is {size_text(grid.shape)}; give scores of its size, for up to {MOST_CLASSES} classes"
        )
    return np.asarray(raster.values)


def score_grid(
    scores: np.ndarray, shape: tuple[int, ...], hints: ScoreHints, name: object
) -> ScoreGrid:
    """Check `read_scores`' result, and lay it over an image of this shape."""
    ends = np.array([(block.min(), block.max()) for block in _blocks(scores)], np.float64)
    low, high = float(ends.min()), float(ends.max())
    if np.isnan(low):
        raise AhnsegError("the scores hold NaN; export them again, in float32 if they overflowed")
    _watch_for_labels(scores, low, high, hints.kind, name)
    kind = hints.kind or _evident_kind(scores, low, high)
    top = 255 if scores.dtype == np.uint8 and high > 1 else 1
    if kind == "probabilities" and (low < -_ROUNDING or high > 1.001 * top):
        raise AhnsegError(
            f"the scores run from {low:.3g} to {high:.3g}, so they are not "
            f"probabilities; pass {param('kind', 'logits')} or costs"
        )
    rows, columns = (
        np.linspace(0, old - 1, new)
        if hints.align == "corners" or old == new
        else np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
        for old, new in zip(scores.shape[-3:-1], shape[-2:], strict=True)
    )
    return ScoreGrid(scores, kind, top, rows, columns)


def _resample(positions: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of `count` pixels that cover the same length."""
    if count == len(positions):
        return positions
    centres = (np.arange(count) + 0.5) * len(positions) / count - 0.5
    return np.asarray(np.interp(centres, np.arange(len(positions)), positions))


def _blocks(scores: np.ndarray) -> Iterator[np.ndarray]:
    return (scores[rows] for rows in row_blocks(scores))


def _logits(scores: np.ndarray, kind: str, top: int) -> np.ndarray:
    """Convert scores to logits.

    Probabilities run from 0 to `top`. One channel stands for class 1, against class 0.
    """
    values: np.ndarray = np.array(scores, "f8" if scores.itemsize > 4 else "f4", order="C")
    if kind == "probabilities":
        values /= top
        values = np.dstack([1 - values, values]) if values.shape[2] == 1 else values
        return np.log(np.maximum(values, 1e-30))
    logits = np.clip(values if kind == "logits" else -values, -1e30, 1e30)
    return np.dstack([np.zeros_like(logits), logits]) if logits.shape[2] == 1 else logits


def _named_array(hints: ScoreHints, arrays: dict[str, Declared]) -> list[str]:
    names = [name for name, each in arrays.items() if len(each.shape) >= 2] or list(arrays)
    if hints.key in arrays:
        names = [str(hints.key)]
    elif len(names) > 1 or (hints.key is not None and "" not in arrays):
        raise AhnsegError(
            f"holds the arrays {', '.join(arrays)}; name the scores with {param('key')}"
        )
    return names


def _choose(shape: tuple[int, ...], hints: ScoreHints, arrays: dict[str, Declared]) -> list[str]:
    """Choose the array to read. A large one must first be seen to fit the image."""
    names = _named_array(hints, arrays)
    if (found := arrays[names[0]]).nbytes > _LARGE_BYTES:
        blank = np.broadcast_to(np.zeros((), found.dtype), found.shape)
        cells = channels_last(blank, shape, hints.layout, bool(hints.align))[..., 0].size
        if cells > max(64 * shape[0] * shape[1], 1 << 22):
            raise AhnsegError(
                f"scores of shape {found.shape} are far finer than the image; scale them down"
            )
    return names


def _watch_for_labels(
    scores: np.ndarray, low: float, high: float, kind: str | None, name: object
) -> None:
    """Catch a label map that was given as scores, as it needs `refine_labels`."""
    blocks = _blocks(scores)
    # One channel of logits or costs that is never negative would give one class everywhere.
    may_be_labels = kind is None or (kind != "probabilities" and low >= 0)
    if scores.shape[-1] == 1 and high > 1 and may_be_labels:
        if all(np.array_equal(block, np.rint(block)) for block in blocks):
            raise AhnsegError(
                f"this looks like a label map, so pass it {as_labels()}"
                + ("" if kind else f"; or if these are scores, pass {param('kind')}")
            )
    elif low == 0 < high and all(((block == 0) | (block == high)).all() for block in blocks):
        if scores.shape[-1] > 1 and kind != "costs" and _share_with_no_class(scores) > _FEW_PIXELS:
            raise AhnsegError(
                "this looks like a stack of objects, as many pixels are 0 in every channel; add a "
                "first channel for the background, which is 1 there"
            )
        tell_choice(
            f"{name}: every score is 0 or {high:g}, which leaves refining little to change; to "
            f"snap a mask to the image's edges, pass it {as_labels()}"
        )
    elif kind == "probabilities" and scores.shape[-1] > 1 and _share_with_no_class(scores) > 0.1:
        tell_choice(
            f"{name}: many pixels are near 0 in every channel, but must take one; if the channels "
            "are objects, add a first channel for the background"
        )


def _share_with_no_class(scores: np.ndarray) -> float:
    count = sum(np.count_nonzero(block.sum(axis=-1, dtype="f4") < 0.2) for block in _blocks(scores))
    return float(count / prod(scores.shape[:-1]))


def _evident_kind(scores: np.ndarray, low: float, high: float) -> str:
    def sums_to_one(shares: Iterator[np.ndarray]) -> bool:
        return all(np.allclose(s.sum(axis=-1, dtype=np.float32), 1, atol=0.02) for s in shares)

    if (
        low >= -_ROUNDING
        and high <= 1.001
        and (scores.shape[-1] == 1 or sums_to_one(_blocks(scores)))
    ):
        return "probabilities"
    one_sign = scores.shape[-1] > 1 and (low >= -1e-3 or high <= 1e-3)
    from_logs = (np.exp(-np.abs(block.astype(np.float64))) for block in _blocks(scores))
    if one_sign and sums_to_one(from_logs):
        return "costs" if low >= -1e-3 else "logits"
    raise AhnsegError(
        f"the scores run from {low:.3g} to {high:.3g} and are not probabilities that sum to 1; "
        f"pass {param('kind', 'logits')} (high wins), costs (low wins) or probabilities"
    )
