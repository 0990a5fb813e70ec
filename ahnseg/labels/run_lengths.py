"""COCO's run lengths: runs of outside and inside pixels by turns, down one column after another.

pycocotools trusts them, and returns uninitialised memory if they sum short. So they are checked.
"""

from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError

# A character holds five bits of a number, and a sixth that says whether more follow.
_FIRST_CHARACTER, _BITS, _SIGN, _MORE = 48, 5, 16, 32
_MOST_CHARACTERS = 7


def check_runs(counts: Any, shape: tuple[int, int]) -> np.ndarray:
    """Read run lengths from a list or from COCO's compressed text, and check them."""
    pixels = shape[0] * shape[1]
    if isinstance(counts, str):
        runs = _decompress(counts.encode(errors="replace"))
    elif isinstance(counts, list) and all(type(n) is int and 0 <= n <= pixels for n in counts):
        runs = np.array(counts, np.int64)
    else:
        raise _damaged()
    if runs.sum() != pixels or runs.min(initial=0) < 0 or runs.max(initial=0) > pixels:
        raise _damaged()
    return runs


def polygon_runs(polygons: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Return the run lengths of the union of (points, 2) polygons, as pycocotools fills them."""
    from pycocotools import mask

    parts = mask.frPyObjects([points.ravel().tolist() for points in polygons], *shape)
    # `merge` reserves memory for every pixel, which one polygon can do without.
    return _decompress((parts[0] if len(parts) == 1 else mask.merge(parts))["counts"])


def compress_runs(runs: np.ndarray, shape: tuple[int, int]) -> dict[str, Any]:
    from pycocotools import mask

    encoded = mask.frPyObjects({"size": list(shape), "counts": runs.tolist()}, *shape)
    return {"size": list(shape), "counts": encoded["counts"].decode()}


def pixels_of(runs: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """List the row-major numbers of the pixels inside."""
    lengths, ends = runs[1::2], np.cumsum(runs)[1::2]
    by_column = np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)
    columns, rows = np.divmod(by_column, shape[0])
    return np.asarray(rows * shape[1] + columns)


def runs_of(inside: np.ndarray, top: int, left: int, shape: tuple[int, int]) -> np.ndarray:
    """Encode a box of booleans at `top`, `left` as run lengths in an image of this `shape`."""
    columns, rows = np.nonzero(np.diff(np.pad(inside.T, ((0, 0), (1, 1))), axis=1))
    changes, repeats = np.unique((columns + left) * shape[0] + rows + top, return_counts=True)
    # A run that ends at the foot of one column may go on at the head of the next.
    runs = np.diff(changes[repeats == 1], prepend=0, append=shape[0] * shape[1])
    return runs if runs[-1] else runs[:-1]


def _decompress(text: bytes) -> np.ndarray:
    codes = np.frombuffer(text, np.uint8).astype(np.int64) - _FIRST_CHARACTER
    if not len(codes) or codes.min() < 0 or codes.max() >= 2 * _MORE or codes[-1] & _MORE:
        raise _damaged()
    lasts = np.flatnonzero(codes & _MORE == 0)
    lengths = np.diff(lasts, prepend=-1)
    if lengths.max() > _MOST_CHARACTERS:
        raise _damaged()
    firsts = lasts - lengths + 1
    places = np.arange(len(codes)) - np.repeat(firsts, lengths)
    runs = np.add.reduceat((codes % _MORE) << (_BITS * places), firsts)
    runs -= np.where(codes[lasts] & _SIGN, 1 << (_BITS * lengths), 0)
    # From the fourth on, each number is the difference from the run two before it.
    runs[1::2], runs[2::2] = np.cumsum(runs[1::2]), np.cumsum(runs[2::2])
    return runs


def _damaged() -> AhnsegError:
    return AhnsegError("its run lengths do not add up to the image's size; export it again")
