"""Read a folder of images as one volume, in the order of the numbers in their names."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import size_text
from ahnseg.io.axes import ReadOptions
from ahnseg.io.listing import natural_order, slice_files
from ahnseg.io.raster import COLOURS, Raster
from ahnseg.io.source import Source
from ahnseg.io.volume_types import Piece, StackFile

Reader = Callable[[Source], Raster]


def slices_file(folder: Path, read: Reader, how: ReadOptions) -> StackFile:
    """Describe a folder as a volume. Labels need a file only for some of their image's slices."""
    if not (files := sorted(slice_files(folder), key=lambda path: natural_order(path.stem))):
        raise AhnsegError("holds no pictures; give the folder that has the slices themselves")
    positions, count, image = list(range(len(files))), len(files), how.image
    if image and image.axis_layout and image.axis_layout.length("Z") > count:
        count = image.axis_layout.length("Z")
        positions = _positions(files, image.axis_layout.header, count)
    if not (image or how.axes):
        _require_no_gap(files)
    read = read if how.are_labels else partial(_in_colours, read)
    first = read(Source(files[0]))
    tags = replace(first, values=None, valid=None, georeference=None, axis_layout=None, notes=())
    if first.kind == "picture" and first.values.shape[2] >= 3:
        tags = replace(tags, names=(*COLOURS, "")[: first.values.shape[2]])
    flat = first.axis_layout
    return StackFile(
        "tif",
        (count, *first.values.shape),
        "ZYXS",
        first.values.dtype,
        partial(_pieces, dict(zip(positions, files, strict=True)), count, read, first),
        tags,
        {axis: step for axis in "YX" if flat and (step := flat.step(axis))},
        flat.unit if flat else None,
        header=tuple(path.stem for path in files),
        present=np.isin(range(count), positions) if len(files) < count else None,
    )


def _numbers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"[0-9]+", name)]


def _last_number(name: str) -> int | None:
    numbers = _numbers_in(name)
    return numbers[-1] if numbers else None


def _require_no_gap(files: list[Path]) -> None:
    """Refuse a gap in the slices' numbers. Only numbers that change count, as in z003_ch00."""
    numbers = [_numbers_in(path.stem) for path in files]
    for own in zip(*map(reversed, numbers), strict=False):
        steps = np.diff(np.array(own, float))
        if len(set(steps)) > 1:
            at = int(np.abs(steps - np.median(steps)).argmax())
            raise AhnsegError(
                f"its slices are not evenly numbered, as {files[at + 1].name} follows "
                f"{files[at].name}; add any that are missing, or if they are evenly spaced as they "
                f"are, pass {param('axes', 'ZYX')}"
            )


def _positions(files: list[Path], names: object, count: int) -> list[int]:
    """Place label slices by the `names` of the image's own slices, or by the numbers in them."""
    if not isinstance(names, tuple) or len(names) != count:
        raise AhnsegError(
            f"has {len(files)} slices, but its image has {count}; add an empty one for each that "
            "is not labelled"
        )
    by_name = {name: position for position, name in enumerate(names)}
    by_number = {_last_number(name): position for name, position in by_name.items()}
    positions: list[int] = []
    for path in files:
        numbered = by_number.get(_last_number(path.stem)) if len(by_number) == count else None
        position = by_name.get(path.stem, numbered)
        if position is None or position in positions:
            raise AhnsegError(f"{path.name} has no slice of its own; name it as its slice is named")
        positions.append(position)
    return positions


def _in_colours(read: Reader, source: Source) -> Raster:
    raster = read(source)
    if raster.palette is None or raster.kind != "picture":
        return raster
    colours = raster.palette[:, :3].take(raster.values[..., 0], 0, mode="clip")
    return Raster(colours)


def _pieces(files: dict[int, Path], count: int, read: Reader, first: Raster) -> Iterator[Piece]:
    for position in range(count):
        if position not in files:  # any value that the labels have will do, as it is not read
            yield (position,), first.values[0, 0]
            continue
        with error_context(files[position].name):
            raster = read(Source(files[position]))
            if raster.pages > 1:
                raise AhnsegError("is a stack itself; give it on its own")
            if _kind(raster) != _kind(first):
                raise AhnsegError(
                    f"is {_kind(raster)}, but the first slice is {_kind(first)}; save all the "
                    "slices alike, and keep other pictures elsewhere"
                )
        yield (position,), raster.values


def _kind(raster: Raster) -> str:
    *shape, bands = raster.values.shape
    return (
        f"{size_text(tuple(shape))} with {bands} band{'s' * (bands > 1)} of {raster.values.dtype}"
    )
