"""The ImageFile that every format's adapter yields, and the helpers that the adapters share."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Shape
from ahnseg.io.lazy import Box, map_file
from ahnseg.io.raster import Tags
from ahnseg.io.source import Source
from ahnseg.transform import Transform

UNNAMED = "?"
# A series' number from 1, its name, or None if the user chose none.
Series = str | None
# The most that gzip can shrink anything by.
_MOST_COMPRESSION = 1032
_MOST_SERIES_LISTED = 12


@dataclass(frozen=True, kw_only=True)
class ImageFile(Tags):
    """An open image of any format: a lazy array in the file's own axes, with all that it declares.

    Attributes:
        axes: A letter for each: T, Z, Y, X, C for channels, S for colours, or UNNAMED.
        read: Returns the stored values in a box, which has a slice for every axis.
        block: The shape of the pieces that it is stored in.
        form: The format that its labels are written in, and the `header` that this needs.
        scale: A slope and an offset for each band, or for all, which give the true values.
        is_windowed: A small box is cheap to read, so a large flat image can stay on disk.
        is_column_major: Its first axis is the one that changes fastest in the file.
        has_pages: It is a TIFF, whose pages are more often slices than colours.
        present: For each slice, whether it is there, if some are not.
    """

    shape: Shape
    axes: str
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    block: Shape
    form: str = "tif"
    header: Any = None
    transform: Transform = field(default_factory=Transform)
    scale: tuple[tuple[float, float], ...] = ()
    is_windowed: bool = False
    is_column_major: bool = False
    has_pages: bool = False
    present: np.ndarray | None = None

    @property
    def plane_shape(self) -> Shape:
        """Its height and width."""
        return tuple(self.shape[self.axes.find(axis)] for axis in "YX")

    def read_all(self) -> np.ndarray:
        return self.read(tuple(slice(0, side) for side in self.shape))


def array_file(array: Any, axes: str = "", **fields: Any) -> ImageFile:
    """Describe anything that is indexed as an array is. By default its axes are unnamed."""
    return ImageFile(
        shape=tuple(array.shape),
        axes=axes or UNNAMED * len(array.shape),
        dtype=np.dtype(array.dtype),
        read=lambda box: np.asarray(array[box]),
        block=getattr(array, "chunks", None) or (1,) * len(array.shape),
        **fields,
    )


def plane_file(
    shape: Sequence[int],
    axes: str,
    dtype: Any,
    outer: int,
    read_plane: Callable[[Shape, Box], Any],
    **fields: Any,
) -> ImageFile:
    """Describe a file that is read a plane at a time.

    `read_plane` takes an index along the first `outer` axes, and a box along the others.
    """

    def read(box: Box) -> np.ndarray:
        values = np.empty([side.stop - side.start for side in box], dtype)
        for index in np.ndindex(values.shape[:outer]):
            in_file = tuple(side.start + step for side, step in zip(box, index, strict=False))
            values[index] = read_plane(in_file, box[outer:])
        return values

    fields.setdefault("block", (*[1] * outer, *shape[outer:]))
    return ImageFile(shape=tuple(shape), axes=axes, dtype=np.dtype(dtype), read=read, **fields)


def map_array(source: Source, shape: Shape, dtype: Any, offset: int) -> np.ndarray:
    """View the values that lie in a file in one piece, without reading them."""
    with source.open() as stream:
        return np.ndarray(shape, dtype, source.content or map_file(stream), offset)


def view_as(values: np.ndarray, own: str, wanted: str) -> np.ndarray:
    """View values with the `wanted` axes. Those that are dropped or added have a length of 1."""
    kept = [axis for axis in own if axis in wanted]
    values = values[tuple(slice(None) if axis in wanted else 0 for axis in own)]
    values = values.transpose([kept.index(axis) for axis in wanted if axis in kept])
    return values[tuple(slice(None) if axis in kept else None for axis in wanted)]


def turn_upright(file: ImageFile, orientation: object) -> ImageFile:
    """Turn an image as an EXIF or TIFF orientation tag says."""
    if orientation not in range(2, 9) or "Y" not in file.axes:
        return file
    down, across = map(file.axes.index, "YX")
    values, steps = file.read_all(), dict(file.transform.steps)
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(down, across)
        steps = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in steps.items()}
    values = np.flip(values, across) if orientation in (2, 3, 6, 7) else values
    values = np.flip(values, down) if orientation in (3, 4, 7, 8) else values
    transform = Transform(steps, file.transform.unit)
    changes: dict[str, Any] = {"shape": values.shape, "is_windowed": False, "valid": None}
    return replace(file, read=values.__getitem__, transform=transform, **changes)


def choose_series(names: Sequence[str], wanted: Series, first_will_do: bool = False) -> int:
    """Find the position of the image that the user chose, among those in one file."""
    if not names:
        raise AhnsegError("holds no image; check the path")
    if len(names) == 1 or (wanted is None and first_will_do):
        return 0
    numbers = [str(number) for number in range(1, len(names) + 1)]
    for words in (numbers, list(names)):
        if wanted and words.count(wanted) == 1:
            return words.index(wanted)
    listed = [f"{n} ({name[:60]})" if name else n for n, name in zip(numbers, names, strict=True)]
    raise AhnsegError(
        f"holds {len(names)} images; choose one by its number or name with {param('series')}: "
        + ", ".join(listed[:_MOST_SERIES_LISTED] + ["..."] * (len(names) > _MOST_SERIES_LISTED))
    )


def require_whole(source: Source, needed: int, is_gzipped: bool = False) -> None:
    """Refuse a file that cannot hold the bytes that its header describes, before any are read."""
    with source.open() as stream:
        size = stream.seek(0, 2)
    if not 0 <= needed <= size * (_MOST_COMPRESSION if is_gzipped else 1):
        raise AhnsegError(
            f"is truncated or damaged: its header describes {needed} bytes, but it has {size}; "
            "copy it again"
        )


def import_extra(module: str, title: str, extra: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise AhnsegError(
            f'{title} needs the package {package}; run: pip install "ahnseg[{extra}]"'
        ) from None
