"""Read a folder of images as one volume, in the order of the numbers in their names."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, count_of, error_context, param
from ahnseg.geometry import Shape, size_text
from ahnseg.io.arrange import arrange
from ahnseg.io.axes import ReadOptions
from ahnseg.io.file_types import open_file
from ahnseg.io.image_file import ImageFile, plane_file
from ahnseg.io.lazy import Box
from ahnseg.io.listing import natural_order, slice_files
from ahnseg.io.raster import COLOURS, Raster
from ahnseg.io.source import Source


@contextmanager
def open_slices(folder: Path, how: ReadOptions) -> Iterator[ImageFile]:
    """Open a folder as a volume. Labels need a file only for some of their image's slices."""
    if not (files := sorted(slice_files(folder), key=lambda path: natural_order(path.stem))):
        raise AhnsegError("holds no pictures; give the folder that has the slices themselves")
    by_position = dict(enumerate(files))
    count = max(len(files), how.image.layout.length("Z") if how.image else 0)
    header = how.image.layout.header if how.image else None
    names = header.get("slices", []) if isinstance(header, dict) else []
    # A DICOM series is not in the order of its names.
    if count > len(files) or names != sorted(names, key=natural_order):
        by_position = dict(zip(_positions(files, names, count), files, strict=True))
    if not (how.image or how.axes):
        _require_no_gap(files)
    first = _read_slice(files[0], how)

    def read_plane(index: Shape, box: Box) -> np.ndarray:
        if not (path := by_position.get(index[0])):  # any value that the labels have will do
            return np.asarray(first.values[0, 0])
        if _kind(raster := _read_slice(path, how)) != _kind(first):
            raise AhnsegError(
                f"{path.name}: is {_kind(raster)}, but the first slice is {_kind(first)}; save all "
                "the slices alike, and keep other pictures elsewhere"
            )
        return np.asarray(raster.values[box])

    transform = first.grid.layout.transform
    yield plane_file(
        (count, *first.values.shape),
        "ZYXS",
        first.values.dtype,
        1,
        read_plane,
        transform=replace(transform, steps={a: s for a, s in transform.steps.items() if a != "Z"}),
        header={"slices": [path.stem for path in files]},
        present=np.isin(range(count), list(by_position)) if len(files) < count else None,
        **replace(first, notes=()).tags(),
    )


def _read_slice(path: Path, how: ReadOptions) -> Raster:
    options = ReadOptions(first_page=True, are_labels=how.are_labels, raw_values=how.raw_values)
    with error_context(path.name), open_file(Source(path)) as file:
        if (raster := arrange(file, options)).pages > 1 or raster.is_stack:
            raise AhnsegError("is a stack itself; give it on its own")
        values = np.asarray(raster.values)
    if how.are_labels or raster.palette is None or raster.kind != "picture":
        return replace(raster, values=values)
    colours = raster.palette[:, :3].take(values[..., 0], 0, mode="clip")
    return Raster(colours, kind="picture", names=COLOURS)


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


def _positions(files: list[Path], names: list[str], count: int) -> list[int]:
    """Place label slices by the `names` of the image's own slices, or by the numbers in them."""
    if len(set(names)) != count:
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


def _kind(raster: Raster) -> str:
    *shape, bands = raster.values.shape
    return f"{size_text(tuple(shape))} with {count_of(bands, 'band')} of {raster.values.dtype}"
