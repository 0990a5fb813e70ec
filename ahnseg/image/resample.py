"""Resize an image to the working scale, and upsample its labels along the image's own edges."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from ahnseg.geometry import Grid, slice_by_slice
from ahnseg.image.classes import VOID
from ahnseg.io.lazy import Values
from ahnseg.runtime.compiled import vector_kernel

_REACH = 2
_VALUES_A_STRIP = 1 << 25
_COLOUR_SPREAD = 12.0


def working_shape(shape: tuple[int, ...], long_side: float) -> tuple[int, int]:
    return scaled_shape(shape, long_side / max(shape[:2]))


def scaled_shape(shape: tuple[int, ...], factor: float) -> tuple[int, int]:
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)


def shape_within(shape: tuple[int, ...], pixels: int) -> tuple[int, int]:
    """Shrink a shape to about so many pixels, if it has more."""
    return scaled_shape(shape, min((pixels / (shape[0] * shape[1])) ** 0.5, 1))


def resize_bytes(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if image.shape[:2] == shape[:2]:
        return image
    return np.asarray(Image.fromarray(image).resize((shape[1], shape[0]), Image.Resampling.BICUBIC))


def resize_channels(values: Values, shape: tuple[int, ...]) -> np.ndarray:
    """Resize (height, width, channels) floats. A lazy array is read a strip at a time."""
    if values.shape[:2] == shape[:2]:
        return np.asarray(values)
    (height, width, channels), step = values.shape, values.shape[0] / shape[0]
    result = np.empty((shape[0], shape[1], channels), np.float32)
    rows_at_once = max(int(_VALUES_A_STRIP / (width * channels * step)), 1)
    for first in range(0, shape[0], rows_at_once):
        last = min(first + rows_at_once, shape[0])
        top, bottom = max(int((first - 1) * step) - 1, 0), min(int((last + 1) * step) + 2, height)
        strip, box = values[top:bottom, :], (0, first * step - top, width, last * step - top)
        box = (*box[:3], min(box[3], len(strip)))
        for channel in range(channels):
            own = Image.fromarray(np.ascontiguousarray(strip[..., channel]))
            # A cubic filter would ring around a hot pixel.
            own = own.resize((shape[1], last - first), Image.Resampling.BILINEAR, box)
            result[first:last, :, channel] = own
    return result


def resize_nearest(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(np.intp)
        for old, new in zip(values.shape[:2], shape[:2], strict=True)
    )
    return values.take(rows, 0).take(columns, 1)


def resize_labels(
    labels: np.ndarray, shape: tuple[int, ...], resize: Callable[..., np.ndarray] = resize_nearest
) -> np.ndarray:
    """Resize a map with one value a pixel. A stack keeps its slices."""
    return slice_by_slice(lambda own: resize(own, shape[-2:]), Grid(labels.shape), labels)


def resize_strokes(strokes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resize scribbles so that no thin stroke falls between the rows. VOID is unpainted."""
    resized = resize_nearest(strokes, shape)
    if shape[0] < strokes.shape[0]:
        ys, xs = np.nonzero(strokes != VOID)
        rows, columns = ys * shape[0] // strokes.shape[0], xs * shape[1] // strokes.shape[1]
        missed = resized[rows, columns] == VOID
        resized[rows[missed], columns[missed]] = strokes[ys[missed], xs[missed]]
    return resized


def interpolate(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sample (height, width, channels) values bilinearly at fractional rows and columns."""
    for axis, positions in ((1, columns), (0, rows)):
        last = values.shape[axis] - 1
        positions = np.clip(positions, 0, last)
        before = positions.astype(np.intp)
        share = (positions - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        step = np.diff(values, axis=axis, append=values.take([last], axis)).take(before, axis)
        step *= share
        values = values.take(before, axis)
        values += step
    return values


def stretch(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resize (height, width, channels) values bilinearly, with corners landing on corners."""
    out = np.empty((shape[0], shape[1], values.shape[2]), np.float32)
    _stretch(np.ascontiguousarray(values, np.float32), out)
    return out


def restore_labels(labels: np.ndarray, small: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Upsample `labels`, which were found on `small`, to the size of `image`.

    Near a boundary each pixel follows the nearby working pixels that look like it.
    """
    if image.shape == small.shape:
        return labels
    if labels.ndim == 3:
        return slice_by_slice(restore_labels, Grid(labels.shape), labels, small, image)
    from scipy import ndimage

    side = 2 * _REACH + 1
    mixed = ndimage.maximum_filter(labels, side) != ndimage.minimum_filter(labels, side)
    restored = np.empty(image.shape[:2], np.int32)
    # One compiled version serves writable and read-only images alike.
    guide = image.view()
    guide.flags.writeable = False
    ballot = np.empty((2 * _REACH + 1) ** 2, np.int32), np.empty((2 * _REACH + 1) ** 2)
    _vote(labels.astype(np.int32), mixed, small.astype(np.float32), guide, *ballot, restored)
    return restored.astype(labels.dtype, copy=False)


@vector_kernel
def _stretch(values: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` from `values`. Both are (height, width, channels)."""
    height, width, channels = values.shape
    line = np.empty((width, channels), np.float32)
    for y in range(out.shape[0]):
        down = y * (height - 1) / max(out.shape[0] - 1, 1)
        above, below = values[int(down)], values[min(int(down) + 1, height - 1)]
        share = np.float32(down - int(down))
        for u in range(width):
            for c in range(channels):
                line[u, c] = above[u, c] + share * (below[u, c] - above[u, c])
        for x in range(out.shape[1]):
            across = x * (width - 1) / max(out.shape[1] - 1, 1)
            left, right = line[int(across)], line[min(int(across) + 1, width - 1)]
            share = np.float32(across - int(across))
            for c in range(channels):
                out[y, x, c] = left[c] + share * (right[c] - left[c])


@vector_kernel
def _vote(
    labels: np.ndarray,
    mixed: np.ndarray,
    small: np.ndarray,
    image: np.ndarray,
    candidates: np.ndarray,
    votes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, at `image`'s size. `mixed` marks the `labels` that lie near another one."""
    height, width = labels.shape
    for y in range(out.shape[0]):
        down = (y + 0.5) * height / out.shape[0]
        for x in range(out.shape[1]):
            across = (x + 0.5) * width / out.shape[1]
            row, column = int(down), int(across)
            out[y, x] = labels[row, column]
            if not mixed[row, column]:
                continue
            count = 0
            for v in range(max(row - _REACH, 0), min(row + _REACH + 1, height)):
                for u in range(max(column - _REACH, 0), min(column + _REACH + 1, width)):
                    unlike = 0.0
                    for channel in range(3):
                        unlike += (small[v, u, channel] - image[y, x, channel]) ** 2
                    far = (v + 0.5 - down) ** 2 + (u + 0.5 - across) ** 2
                    slot = 0
                    while slot < count and candidates[slot] != labels[v, u]:
                        slot += 1
                    if slot == count:
                        candidates[slot], votes[slot] = labels[v, u], 0.0
                        count += 1
                    votes[slot] += 1 / ((1 + far / 3) ** 2 * (1 + unlike / _COLOUR_SPREAD**2)) ** 2
            best = 0
            for slot in range(1, count):
                if votes[slot] > votes[best]:
                    best = slot
            out[y, x] = candidates[best]
