"""One pass over an image's values, which finds the missing pixels and samples the others."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.files.deferred import Box, Values, boxes
from ahnseg.files.raster import equals_no_data
from ahnseg.runtime.blocks import release_pages, zeros_on

_SAMPLED_PIXELS, _SAMPLED_VALUES, _FEWEST = 40_000, 2_000_000, 30
# Programs write the largest float for a missing value.
_HUGE = 1e30


@dataclass(frozen=True)
class Scan:
    """What the pass found.

    Attributes:
        valid: Booleans on the grid, unless every pixel has data.
        pairs: (pixels, 2, bands) values, of pixels that have data and of a neighbour of each.
        extremes: The least and the greatest value.
        dead: For each band, whether it has no data at all. Such a band costs no pixel.
    """

    valid: np.ndarray | None
    pairs: np.ndarray
    extremes: tuple[float, float]
    dead: np.ndarray


def scan(values: Values, no_data: float | None, valid: np.ndarray | None) -> Scan:
    """NaN and infinity are missing too, beside what the file declares."""
    found = _scan(values, no_data, valid, np.zeros(values.shape[-1], np.bool_))
    if len(found.pairs):
        return found
    dead = np.ones(values.shape[-1], np.bool_)
    for box in boxes(values):
        dead &= _marked(values[box], no_data).reshape(-1, len(dead)).all(axis=0)
    if dead.all() and no_data is None and valid is None:
        raise AhnsegError("every pixel is NaN or infinite; export it again")
    return _scan(values, no_data, valid, dead) if 0 < dead.sum() < len(dead) else found


def _scan(
    values: Values, no_data: float | None, given: np.ndarray | None, dead: np.ndarray, step: int = 0
) -> Scan:
    """Every `step`-th row and column is sampled."""
    grid, bands = values.shape[:-1], values.shape[-1]
    valid, is_all_valid = zeros_on(grid, np.bool_), True
    most = min(_SAMPLED_PIXELS, _SAMPLED_VALUES // bands)
    step, pairs, extremes = step or ceil((prod(grid) / most) ** 0.5), [], []
    for box in boxes(values):
        own, valid[box] = values[box], True if given is None else given[box]
        if dead.any():
            own = np.where(dead, own.dtype.type(0), own)
        if no_data is not None or own.dtype.kind == "f":
            valid[box] &= ~_missing(own[..., ~dead] if dead.any() else own, no_data)
        if valid[box].any():
            real = own if valid[box].all() else own[valid[box]]
            extremes += [real.min(), real.max()]
            pairs.append(_pairs(own, valid[box], box, step))
        is_all_valid &= bool(valid[box].all())
        release_pages(valid)
    every = np.concatenate([np.zeros((0, 2, bands), values.dtype), *pairs])
    if extremes and len(every) < most / _FEWEST and step > 1:  # its data lie in a small part of it
        return _scan(values, no_data, given, dead, step // 2)
    limits = float(min(extremes, default=0)), float(max(extremes, default=0))
    return Scan(None if is_all_valid else valid, every, limits, dead)


def _pairs(values: np.ndarray, valid: np.ndarray, box: Box, step: int) -> np.ndarray:
    """On a lattice over the whole image, so that they do not depend on the boxes."""
    if len(box) == 3:  # each slice's lattice is shifted, or all would meet the same things
        numbers = range(box[0].start, box[0].stop)
        shifted = [
            (slice(box[1].start + 3 * n, None), slice(box[2].start + 7 * n, None)) for n in numbers
        ]
        return np.concatenate(
            [_pairs(*each, step) for each in zip(values, valid, shifted, strict=True)]
        )
    top, left = (-side.start % step for side in box)
    rows, columns = np.nonzero(valid[top::step, left::step])
    rows, columns = top + step * rows, left + step * columns
    beside = np.minimum(columns + np.where(columns % 2, -1, 1), valid.shape[1] - 1)
    beside = np.where(valid[rows, beside], beside, columns)
    return np.stack([values[rows, columns], values[rows, beside]], axis=1)


def _marked(values: np.ndarray, no_data: float | None) -> np.ndarray:
    marked = (
        np.zeros(values.shape, np.bool_) if no_data is None else equals_no_data(values, no_data)
    )
    return marked | _is_unreal(values) if values.dtype.kind == "f" else marked


def _is_unreal(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) < min(_HUGE, float(np.finfo(values.dtype).max)))


def _missing(values: np.ndarray, no_data: float | None) -> np.ndarray:
    # Pure red has two zeros, but a value like -9999 is real in no band.
    if no_data is None or not 0 <= no_data <= 255:
        return np.asarray(_marked(values, no_data).any(axis=-1))
    missing = equals_no_data(values, no_data).all(axis=-1)
    return np.asarray(missing | _marked(values, None).any(axis=-1))


def filled(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Missing pixels get a middling real value, which neither widens the range nor stands out."""
    step = max(int((missing.size / 1e5) ** 0.5), 1)
    real = values[::step, ::step][~missing[::step, ::step]]
    if not len(real):
        real = values[~missing]
    middle = np.sort(real, axis=0)[len(real) // 2] if len(real) else 0
    values = values.copy()
    np.copyto(values, middle, where=missing[..., None])
    return values
