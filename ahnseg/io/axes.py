"""Name a file's axes, and reorder its values so that slices come first and bands last."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import permutations
from math import log, prod
from typing import Any, TypeVar

import numpy as np

from ahnseg.errors import AhnsegError, param, require, within
from ahnseg.geometry import AxisLayout, Grid, Shape
from ahnseg.io.lazy import (
    ON_DISK_FROM_BYTES,
    block_by_block,
    from_mapped_file,
    large_zeros,
)
from ahnseg.io.raster import FEW_BANDS, Raster, has_bands_first, require_within_limits
from ahnseg.io.volume_types import UNNAMED, StackFile
from ahnseg.runtime.limits import MOST_BANDS, require_memory
from ahnseg.units import METRES, parse_unit

BAND_AXES = "CS"
_MEANINGS = {"T": "time points", "Z": "slices", "C": "bands"}
_SPACING = re.compile(r"(.*[\d.])\s*([^\W\d]*)")
Value = TypeVar("Value")
_SPACE = "ZYX"
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
# Slices are cut across another axis than Z if its step is this many times longer.
_THICKER = 1.5


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file's axes: what the user has said, and what a model or its labels suggest.

    Attributes:
        axes: A letter for each of the file's.
        spacing: The step along each of its axes in space, or one for all, in the `unit`.
        stack: A folder of pictures is the slices of one volume.
        bands: The numbers of bands that would suit.
        wants_photo: A model of photos will read it.
        wants_volume: A model of volumes will read it, whose `orientation` it should have.
        aspect: The long side of a pixel over its short one, in the slices that a model learned.
        keeps_slices: It is cut as it would be with no model, as stored work refers to its slices.
        partner: The shape of its labels or its scores, if it has any.
        image: The grid of an image that it must lie on.
        are_labels: It holds labels or scores.
        first_page: Of a TIFF, only that is wanted.
    """

    axes: str = ""
    spacing: tuple[float, ...] = ()
    unit: str | None = None
    stack: bool = False
    bands: tuple[int, ...] = ()
    wants_photo: bool = False
    wants_volume: bool = False
    orientation: str = ""
    aspect: float | None = None
    keeps_slices: bool = False
    partner: Shape | None = None
    image: Grid | None = None
    are_labels: bool = False
    first_page: bool = False


AS_IT_SAYS = ReadOptions()
FIRST_PAGE = ReadOptions(first_page=True)


def read_options_from(axes: str | None, spacing: Any, stack: bool = False) -> ReadOptions:
    """Check and pack the user's options for axes.

    The `spacing` is numbers, or text such as "50,4,4 nm".
    """
    letters = "" if axes is None else str(axes).strip().upper()
    is_valid = {*"YX"} <= {*letters} <= {*"TZYXCS"} and len({*letters}) == len(letters)
    wanted = "a letter for each axis, such as ZYX: Y and X, and any of Z, T for time, C for bands"
    require(axes is None or is_valid, param("axes"), axes, wanted)
    steps, unit = ((), None) if spacing is None else _parse_spacing(spacing)
    return ReadOptions(letters, steps, unit, bool(stack))


def _parse_spacing(given: Any) -> tuple[tuple[float, ...], str | None]:
    steps, unit = list(given) if hasattr(given, "__iter__") else [given], None
    if isinstance(given, str) and (parts := _SPACING.fullmatch(given.strip())):
        unit = parse_unit(parts[2])
        try:
            steps = [float(word) for word in re.split(r"\s*[,x×]\s*|\s+", parts[1])]
        except ValueError:
            steps = []
    is_valid = 1 <= len(steps) <= 3 and all(within(step, 1e-15) for step in steps)
    wanted = (
        "a step above 0 for each axis, such as 50,4,4nm; the unit may be left out, or is one of "
        + ", ".join(METRES)
    )
    require(is_valid and unit in (None, *METRES), param("spacing"), given, wanted)
    return tuple(map(float, steps)), unit


def length(axes: str, shape: Shape, letters: str) -> int:
    """Multiply the lengths of these axes. One that is not there has a length of 1."""
    return prod(side for axis, side in zip(axes, shape, strict=True) if axis in letters)


def is_stack(axes: str, shape: Shape) -> bool:
    return length(axes, shape, "TZ") > 1


def name_axes(file: StackFile, how: ReadOptions) -> tuple[str, str | None]:
    """Name each of a file's axes by a letter. Also return a note if that is a guess."""
    if how.axes:
        return _given(file, how.axes), None
    if (
        how.image
        and how.image.axis_layout
        and (axes := _like_its_image(file, how.image.axis_layout))
    ):
        return axes, None
    if UNNAMED not in file.axes:
        return file.axes, None
    if not (readings := _readings(file.axes, file.shape)):
        raise AhnsegError(
            f"has shape {file.shape}; give an image of rows and columns, with at most slices, "
            "bands and time beside them"
        )
    axes = max(readings, key=lambda each: _likelihood(each, file.shape, how))
    guessed = [
        f"{side} {_MEANINGS[axis]}"
        for own, axis, side in zip(file.axes, axes, file.shape, strict=True)
        if own == UNNAMED and side > 1 and axis in _MEANINGS
    ]
    note = (
        f"does not say what all its axes are, so it is read as {axes}, with "
        f"{' and '.join(guessed)}; if that is wrong, pass {param('axes')}"
    )
    return axes, note if guessed else None


def _given(file: StackFile, given: str) -> str:
    """Complete the axes that the user gave.

    The user need not name a picture's colours, or axes of length 1.
    """
    if len(given) == len(file.shape):
        return given
    sides = zip(file.axes, file.shape, strict=True)
    left_out = [side == 1 or axis == "S" for axis, side in sides]
    spare = [letter for letter in "STCZ" if letter not in given]
    if left_out.count(False) != len(given) or left_out.count(True) > len(spare):
        raise AhnsegError(
            f"has shape {file.shape}, but {param('axes', given)} names {len(given)} axes; give a "
            "letter for each"
        )
    letters = list(given)
    for position in range(len(left_out)):
        if left_out[position]:
            is_colours = file.axes[position] == "S" and "S" in spare
            letters.insert(position, spare.pop(0 if is_colours else -1))
    return "".join(letters)


def _like_its_image(file: StackFile, image: AxisLayout) -> str | None:
    """Name the axes of labels or scores so that they have the lengths of their image's."""
    sides = dict(zip(image.axes, image.shape, strict=True))
    own = "".join(axis for axis in image.axes if sides[axis] > 1 or axis in "YX")
    usual = "".join(axis for axis in "TZYX" if axis in own)
    readings = [file.axes]
    for axes in (image.axes, own, usual):
        readings += [axes, *(f"{axes[:at]}C{axes[at:]}" for at in (len(axes), *range(len(axes))))]
    readings = [each for each in readings if len(each) == len(file.shape) and UNNAMED not in each]
    if file.directions and image.orientation:  # it will be turned to match
        readings = [each for each in readings if each[:3] == file.axes[:3]]
        fits = [each for each in readings if length(each, file.shape, "T") == sides.get("T", 1)]
        return next(iter(fits), None)
    for axes in readings:
        if all(length(axes, file.shape, axis) == sides.get(axis, 1) for axis in "TZYX"):
            return axes
    return None


def _readings(axes: str, shape: Shape) -> list[str]:
    """List the ways to name the unnamed axes, with the usual ones first."""
    if set(axes) == {UNNAMED}:
        if len(shape) == 3:
            return ["CYX" if has_bands_first(shape) else "YXC", "ZYX"]
        outer = UNNAMED * (len(shape) - 3)
        both = _readings(f"{outer}YXC", shape) + _readings(f"{outer}{UNNAMED}YX", shape)
        return {1: [], 2: ["YX"]}.get(len(shape), both)
    missing = [letter for letter in "TZC" if letter not in axes]
    if "S" in axes and axes.count(UNNAMED) < len(missing):
        missing = [letter for letter in missing if letter != "C"]
    fills = permutations(missing, axes.count(UNNAMED))
    readings = [axes.replace(UNNAMED, "{}").format(*fill) for fill in fills]
    return [each for each in readings if "Z" in each or "T" not in each or "T" in axes]


def _likelihood(axes: str, shape: Shape, how: ReadOptions) -> tuple[int, ...]:
    """Rank one naming of the axes. The image's labels tell the most, and then the model."""
    bands, stacked = length(axes, shape, BAND_AXES), is_stack(axes, shape)
    sides = [n for axis, n in zip(axes, shape, strict=True) if axis not in BAND_AXES and n > 1]
    shared = len(sides) if how.partner and _lies_in(sides, how.partner) else 0
    # A flat image's bands must not pass for a stack's columns.
    columns_are_sure = how.wants_volume or not stacked or axes[-1] != "X"
    return (
        columns_are_sure or shape[-1] > FEW_BANDS,
        shared,
        bands <= MOST_BANDS,
        columns_are_sure or shape[-1] >= min(shape[:2]),
        bands in how.bands,
        stacked == how.wants_volume,
        bands <= FEW_BANDS,
        "T" not in axes,
        -bands,
    )


def _lies_in(sides: list[int], shape: Shape) -> bool:
    remaining = iter(shape)
    return all(side in remaining for side in sides)


def arrange_axes(file: StackFile, how: ReadOptions) -> Raster:
    """Read a file as a Raster, with its slices first and its bands last.

    A large stack is copied, piece by piece, to a scratch file.
    """
    if not prod(file.shape):
        raise AhnsegError(f"has shape {file.shape}, so it is empty; save it again")
    if file.dtype.kind not in "biuf":
        raise AhnsegError(f"its pixels are {file.dtype}; convert it to integers or floats")
    axes, note = name_axes(file, how)
    axis_layout = axis_layout_of(file, axes, how)
    values = _values(file, axes, axis_layout)
    is_on_disk = values.ndim == 4 and values.nbytes >= ON_DISK_FROM_BYTES and not how.are_labels
    tags, colours = file.tags, length(axes, file.shape, "S")
    return replace(
        tags,
        values=from_mapped_file(values) if is_on_disk else values,
        has_alpha=tags.has_alpha and colours == values.shape[-1],
        names=tags.names if len(tags.names) == values.shape[-1] else (),
        covered=None if file.present is None else _mark_covered(file.present, axis_layout),
        axis_layout=axis_layout,
        notes=(*tags.notes, note) if note else tags.notes,
    )


def with_pixel_size(raster: Raster, file: StackFile, how: ReadOptions) -> Raster:
    """Give a flat image the pixel size that its `file` or the user states, if either does."""
    if (
        raster.axis_layout
        or raster.georeference
        or not (how.spacing or {"Y", "X"} <= set(file.steps))
    ):
        return raster
    flat = replace(file, shape=raster.values.shape[:2], axes="YX")
    return replace(raster, axis_layout=axis_layout_of(flat, "YX", replace(how, image=None)))


def with_spacing(grid: Grid, how: ReadOptions) -> Grid:
    """Replace a grid's spacing by any that the user gave."""
    if not how.spacing:
        return grid
    axis_layout = grid.layout
    steps = tuple(map(_given_steps(axis_layout.axes, how.spacing).get, axis_layout.axes))
    spaced = replace(axis_layout, steps=steps, unit=how.unit or axis_layout.unit)
    return replace(spaced.grid(), georeference=grid.georeference)


def _values(file: StackFile, axes: str, axis_layout: AxisLayout) -> np.ndarray:
    shape, bands = axis_layout.grid_shape, [length(axes, file.shape, axis) for axis in BAND_AXES]
    require_within_limits((*shape[-2:], prod(bands)))
    if len(shape) == 2:
        require_memory(2 * prod(file.shape) * file.dtype.itemsize, "reading it", "scale it down")
    dtype = np.uint8 if file.dtype == np.bool_ else file.dtype.newbyteorder("=")
    values = large_zeros(shape, dtype, (prod(bands),))
    view = axis_layout.as_stored(values.reshape(*shape, *bands))
    as_in_file = _with_axes(view, axis_layout.axes + BAND_AXES, axes)
    for index, piece in block_by_block(file.pieces()):
        as_in_file[index] = piece
    return values


def _with_axes(values: np.ndarray, own: str, wanted: str) -> np.ndarray:
    """View values with the `wanted` axes. The axes that are not wanted have a length of 1."""
    kept = [axis for axis in own if axis in wanted]
    values = values[tuple(slice(None) if axis in wanted else 0 for axis in own)]
    return values.transpose([kept.index(axis) for axis in wanted])


def _mark_covered(present: np.ndarray, axis_layout: AxisLayout) -> np.ndarray:
    across = [-1 if axis == "Z" else 1 for axis in axis_layout.order]
    in_order = present[::-1] if "Z" in axis_layout.reversed_axes else present
    return np.broadcast_to(in_order.reshape(across), axis_layout.grid_shape)


def axis_layout_of(file: StackFile, axes: str, how: ReadOptions) -> AxisLayout:
    own = "".join(axis for axis in axes if axis not in BAND_AXES)
    shape = tuple(length(axes, file.shape, axis) for axis in own)
    steps = _given_steps(own, how.spacing) if how.spacing else _rename_axes(file.steps, file, axes)
    axis_layout = AxisLayout(
        file.form,
        own,
        shape,
        tuple(steps.get(axis) for axis in own),
        how.unit or file.unit,
        header=file.header,
    )
    return _orient(axis_layout, _rename_axes(file.directions, file, axes), how)


def _rename_axes(by_axis: Mapping[str, Value], file: StackFile, axes: str) -> dict[str, Value]:
    """Carry what the file says of each axis in space over to the name that the user gave it."""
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


def _orient(axis_layout: AxisLayout, directions: dict[str, str], how: ReadOptions) -> AxisLayout:
    """Orient a volume as its image or the model's volumes lie, or else thickest axis first."""
    image = how.image.axis_layout if how.image else None
    wanted = image.orientation if image else how.orientation
    is_oriented = len(directions) == 3 and axis_layout.length("Z") > 1
    if wanted and is_oriented:
        along = {way: axis for axis, own in directions.items() for way in (own, _OPPOSITE[own])}
        order = "".join(along[way] for way in wanted)
        backwards = "".join(along[way] for way in wanted if directions[along[way]] != way)
        return replace(axis_layout, order=order, reversed_axes=backwards, orientation=wanted)
    if image:
        return replace(axis_layout, order=image.order, reversed_axes=image.reversed_axes)
    first = _across_slices(axis_layout, None if how.keeps_slices else how.aspect)
    order = first + _SPACE.replace(first, "")
    orientation = "".join(directions[axis] for axis in order) if is_oriented else ""
    return replace(axis_layout, order=order, orientation=orientation)


def _across_slices(axis_layout: AxisLayout, aspect: float | None) -> str:
    """Choose Z, or a much thicker axis if a model's pixels of this `aspect` suit that better."""
    steps = {axis: axis_layout.step(axis) or 0 for axis in _SPACE}
    thickest = max(_SPACE, key=steps.__getitem__)
    if axis_layout.length("Z") == 1 or not steps[thickest] > _THICKER * steps["Z"] > 0:
        return "Z"
    if aspect is None or not all(steps.values()):
        return thickest

    def misfit(across: str) -> float:
        short, long = sorted(steps[axis] for axis in _SPACE if axis != across)
        return abs(log(long / short / aspect))

    return min("Z", thickest, key=misfit)
