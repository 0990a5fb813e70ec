"""Putting a file's values on a grid: slices first, bands last, and turned as a model wants them."""

from collections.abc import Mapping
from dataclasses import replace
from math import log, prod
from typing import TypeVar

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.files.deferred import from_mapped_file
from ahnseg.files.raster import Raster, require_within_limits
from ahnseg.files.stacks.axes import BAND_AXES, Arranging, length, settled_axes
from ahnseg.files.stacks.described import StackFile
from ahnseg.grid import Grid, Stacking
from ahnseg.runtime.blocks import ON_DISK_FROM_BYTES, release_pages, zeros_on
from ahnseg.runtime.limits import require_memory

Value = TypeVar("Value")
_SPACE = "ZYX"
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
# Slices are cut across another axis than Z if its step is this many times longer.
_THICKER = 1.5


def arranged(file: StackFile, how: Arranging) -> Raster:
    """A large stack is copied, piece by piece, to a scratch file. An image's is deferred."""
    if not prod(file.shape):
        raise AhnsegError(f"has shape {file.shape}, so it is empty; save it again")
    if file.dtype.kind not in "biuf":
        raise AhnsegError(f"its pixels are {file.dtype}; convert it to integers or floats")
    axes, note = settled_axes(file, how)
    stacking = stacking_of(file, axes, how)
    values = _values(file, axes, stacking)
    is_on_disk = values.ndim == 4 and values.nbytes >= ON_DISK_FROM_BYTES and not how.are_labels
    tags, colours = file.tags, length(axes, file.shape, "S")
    return replace(
        tags,
        values=from_mapped_file(values) if is_on_disk else values,
        has_alpha=tags.has_alpha and colours == values.shape[-1],
        names=tags.names if len(tags.names) == values.shape[-1] else (),
        covered=None if file.present is None else _covered(file.present, stacking),
        stacking=stacking,
        notes=(*tags.notes, note) if note else tags.notes,
    )


def with_pixel_size(raster: Raster, file: StackFile, how: Arranging) -> Raster:
    """A flat image, with the size that its `file` or the user gives, if either does."""
    if raster.stacking or raster.place or not (how.spacing or {"Y", "X"} <= set(file.steps)):
        return raster
    flat = replace(file, shape=raster.values.shape[:2], axes="YX")
    return replace(raster, stacking=stacking_of(flat, "YX", replace(how, image=None)))


def with_spacing(grid: Grid, how: Arranging) -> Grid:
    """With any spacing that the user gave, in place of its own."""
    if not how.spacing:
        return grid
    stacking = grid.layout
    steps = tuple(map(_given_steps(stacking.axes, how.spacing).get, stacking.axes))
    spaced = replace(stacking, steps=steps, unit=how.unit or stacking.unit)
    return replace(spaced.grid(), place=grid.place)


def _values(file: StackFile, axes: str, stacking: Stacking) -> np.ndarray:
    shape, bands = stacking.grid_shape, [length(axes, file.shape, axis) for axis in BAND_AXES]
    require_within_limits((*shape[-2:], prod(bands)))
    if len(shape) == 2:
        require_memory(2 * prod(file.shape) * file.dtype.itemsize, "reading it", "scale it down")
    dtype = np.uint8 if file.dtype == np.bool_ else file.dtype.newbyteorder("=")
    values = zeros_on(shape, dtype, (prod(bands),))
    view = stacking.as_stored(values.reshape(*shape, *bands))
    as_in_file = _with_axes(view, stacking.axes + BAND_AXES, axes)
    for index, piece in file.pieces():
        as_in_file[index] = piece
        release_pages(values)
    return values


def _with_axes(values: np.ndarray, own: str, wanted: str) -> np.ndarray:
    """A view. The axes that are not wanted have a length of 1."""
    kept = [axis for axis in own if axis in wanted]
    values = values[tuple(slice(None) if axis in wanted else 0 for axis in own)]
    return values.transpose([kept.index(axis) for axis in wanted])


def _covered(present: np.ndarray, stacking: Stacking) -> np.ndarray:
    across = [-1 if axis == "Z" else 1 for axis in stacking.order]
    in_order = present[::-1] if "Z" in stacking.reversed_axes else present
    return np.broadcast_to(in_order.reshape(across), stacking.grid_shape)


def stacking_of(file: StackFile, axes: str, how: Arranging) -> Stacking:
    own = "".join(axis for axis in axes if axis not in BAND_AXES)
    shape = tuple(length(axes, file.shape, axis) for axis in own)
    steps = _given_steps(own, how.spacing) if how.spacing else _renamed(file.steps, file, axes)
    stacking = Stacking(
        file.form,
        own,
        shape,
        tuple(steps.get(axis) for axis in own),
        how.unit or file.unit,
        header=file.header,
    )
    return _turned(stacking, _renamed(file.directions, file, axes), how)


def _renamed(by_axis: Mapping[str, Value], file: StackFile, axes: str) -> dict[str, Value]:
    """What the file says of an axis in space stays with it, whatever the user calls it."""
    earlier = {new: old for old, new in zip(file.axes, axes, strict=True) if old in _SPACE}
    sources = {axis: earlier.get(axis, axis) for axis in _SPACE if axis in axes}
    return {axis: by_axis[source] for axis, source in sources.items() if source in by_axis}


def _given_steps(axes: str, spacing: tuple[float, ...]) -> dict[str, float]:
    in_space = [axis for axis in axes if axis in _SPACE]
    if len(spacing) == 1:
        return dict.fromkeys(in_space, spacing[0])
    if len(spacing) != len(in_space):
        raise AhnsegError(
            f"has {len(in_space)} axes in space, but {param('spacing')} has {len(spacing)} steps; "
            f"give one for each of {', '.join(in_space)}"
        )
    return dict(zip(in_space, spacing, strict=True))


def _turned(stacking: Stacking, directions: dict[str, str], how: Arranging) -> Stacking:
    """As its image lies, or the model's volumes; or else with its thickest axis first."""
    image = how.image.stacking if how.image else None
    wanted = image.orientation if image else how.orientation
    is_oriented = len(directions) == 3 and stacking.length("Z") > 1
    if wanted and is_oriented:
        along = {way: axis for axis, own in directions.items() for way in (own, _OPPOSITE[own])}
        order = "".join(along[way] for way in wanted)
        backwards = "".join(along[way] for way in wanted if directions[along[way]] != way)
        return replace(stacking, order=order, reversed_axes=backwards, orientation=wanted)
    if image:
        return replace(stacking, order=image.order, reversed_axes=image.reversed_axes)
    first = _across_slices(stacking, None if how.keeps_slices else how.aspect)
    order = first + _SPACE.replace(first, "")
    orientation = "".join(directions[axis] for axis in order) if is_oriented else ""
    return replace(stacking, order=order, orientation=orientation)


def _across_slices(stacking: Stacking, aspect: float | None) -> str:
    """Choose Z, or a much thicker axis if a model's pixels of this `aspect` suit that better."""
    steps = {axis: stacking.step(axis) or 0 for axis in _SPACE}
    thickest = max(_SPACE, key=steps.__getitem__)
    if stacking.length("Z") == 1 or not steps[thickest] > _THICKER * steps["Z"] > 0:
        return "Z"
    if aspect is None or not all(steps.values()):
        return thickest

    def misfit(across: str) -> float:
        short, long = sorted(steps[axis] for axis in _SPACE if axis != across)
        return abs(log(long / short / aspect))

    return min("Z", thickest, key=misfit)
