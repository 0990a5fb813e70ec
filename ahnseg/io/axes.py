"""The one rule that names a file's axes: by the user, its image, the file itself, or its shape."""

import re
from dataclasses import dataclass
from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, UsageError, param, require, within
from ahnseg.geometry import AxisLayout, Grid, Shape
from ahnseg.io.image_file import UNNAMED, ImageFile, Series
from ahnseg.runtime.limits import MOST_BANDS
from ahnseg.transform import LEAST_STEP
from ahnseg.units import METRES, parse_unit

BAND_AXES = "CS"
_MEANINGS = {"T": "time points", "Z": "slices", "C": "bands"}
_SPACING = re.compile(r"(.*[\d.])\s*([^\W\d]*)")
# No image has so short a side, so an axis of this length is its bands.
_FEW_BANDS = 16


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file: what the user has said, and what a model or its labels suggest.

    Attributes:
        axes: A letter for each of the file's.
        spacing: The step along each of its axes in space, or one for all, in the `unit`.
        stack: A folder of pictures is the slices of one volume.
        series: Which image to read, of a file that holds several.
        bands: The numbers of bands that would suit.
        wants_photo: A model of photos will read it.
        wants_volume: A model of volumes will read it, whose `orientation` it should have.
        aspect: The long side of a pixel over its short one, in the slices that a model learned.
        raw_values: The model learned from values without their declared scale and offset.
        partner: The shape of its labels or its scores, if it has any.
        image: The grid of an image whose axes it has.
        are_labels: It holds labels or scores.
        first_page: Of a TIFF, only the first slice is wanted.
    """

    axes: str = ""
    spacing: tuple[float, ...] = ()
    unit: str | None = None
    stack: bool = False
    series: Series = None
    bands: tuple[int, ...] = ()
    wants_photo: bool = False
    wants_volume: bool = False
    orientation: str = ""
    aspect: float | None = None
    raw_values: bool = False
    partner: Shape | None = None
    image: Grid | None = None
    are_labels: bool = False
    first_page: bool = False


AS_IT_SAYS = ReadOptions()


def read_options_from(
    axes: str | None, spacing: Any, stack: bool = False, series: int | str | None = None
) -> ReadOptions:
    """Check and pack the user's options. The `spacing` is numbers, or text such as "50,4,4 nm"."""
    letters = "" if axes is None else str(axes).strip().upper()
    is_valid = {*"YX"} <= {*letters} <= {*"TZYXCS"} and len({*letters}) == len(letters)
    wanted = "a letter for each axis, such as ZYX: Y and X, and any of Z, T for time, C for bands"
    require(axes is None or is_valid, param("axes"), axes, wanted)
    steps, unit = ((), None) if spacing is None else _parse_spacing(spacing)
    return ReadOptions(letters, steps, unit, bool(stack), None if series is None else str(series))


def _parse_spacing(given: Any) -> tuple[tuple[float, ...], str | None]:
    steps, word = list(given) if hasattr(given, "__iter__") else [given], ""
    if isinstance(given, str) and (parts := _SPACING.fullmatch(given.strip())):
        numbers, word = parts.groups()
        if re.fullmatch(r"(\d+),(?!\1$)\d+|\d+,\d+\s*[x×; ].*|.*[x×;]\s*\d+,\d+", numbers):
            raise UsageError(
                f"{param('spacing', given)} may have a decimal comma; write a fraction with a "
                "point, as in 1.5um, or several steps as in 1x5um"
            )
        try:
            steps = [float(number) for number in re.split(r"\s*[,x×]\s*|\s+", numbers)]
        except ValueError:
            steps = []
    is_valid = 1 <= len(steps) <= 3 and all(within(step, LEAST_STEP) for step in steps)
    wanted = (
        "a step above 0 for each axis, such as 50,4,4nm; the unit may be left out, or is one of "
        + ", ".join(METRES)
    )
    is_unit = bool(parse_unit(word)) or word.lower() in ("", "px", "pixel", "pixels")
    require(is_valid and is_unit, param("spacing"), given, wanted)
    return tuple(map(float, steps)), parse_unit(word)


def length(axes: str, shape: Shape, letters: str) -> int:
    """Multiply the lengths of these axes. One that is not there has a length of 1."""
    return prod(side for axis, side in zip(axes, shape, strict=True) if axis in letters)


def name_axes(file: ImageFile, how: ReadOptions) -> tuple[str, str | None]:
    """Name each of a file's axes by a letter. Also return a note if that is a guess."""
    declared, shape = file.axes, file.shape
    if file.kind == "picture" and len(shape) == 3:  # which leaves no doubt
        return declared, None
    if how.axes:
        return _complete(file, how.axes), None
    if how.image and (axes := _like_its_image(file, how.image.layout)):
        return axes, None
    # Many sets keep their MR sequences on NIfTI's axis of time, and a model knows if it did.
    if declared == "XYZT" and shape[3] in how.bands and shape[3] > 1 and not how.wants_photo:
        declared = f"XYZ{UNNAMED}"
    if UNNAMED not in declared:
        return declared, None
    if how.are_labels and shape[2:] in ((3,), (4,)) and file.dtype == np.uint8:
        return "YXC", None
    if not (readings := _readings(declared, shape, file.has_pages)):
        raise AhnsegError(
            f"has shape {shape}; give an image of rows and columns, with at most slices, "
            "bands and time beside them"
        )
    bands = (1,) if how.wants_photo and file.has_pages and "S" not in declared else how.bands
    axes = max(readings, key=lambda each: _likelihood(each, shape, bands, how))
    guessed = [
        f"{side} {_MEANINGS[axis]}"
        for own, axis, side in zip(declared, axes, shape, strict=True)
        if own == UNNAMED and side > 1 and axis in _MEANINGS
    ]
    note = (
        f"does not say what all its axes are, so it is read as {axes}, with "
        f"{' and '.join(guessed)}; if that is wrong, pass {param('axes')}"
    )
    return axes, note if guessed and axes != "YXC" else None


def _complete(file: ImageFile, given: str) -> str:
    """Complete the axes that the user gave, who need not name colours, or axes of length 1."""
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
    for position in np.flatnonzero(left_out):
        is_colours = file.axes[position] == "S" and "S" in spare
        letters.insert(position, spare.pop(0 if is_colours else -1))
    return "".join(letters)


def _like_its_image(file: ImageFile, image: AxisLayout) -> str | None:
    """Name the axes of labels or scores so that they have the lengths of their image's."""
    own = "".join(axis for axis in image.axes if image.length(axis) > 1 or axis in "YX")
    readings = [file.axes, file.axes.replace(UNNAMED, "T"), re.sub("[T?]", "C", file.axes)]
    # A file that states its position may be cropped or turned, so only its times must agree.
    is_placed = not file.transform.has_default_position and image.transform.affine is not None
    for axes in () if is_placed else (image.axes, own, "".join(a for a in "TZYX" if a in own)):
        readings += [axes, *(f"{axes[:at]}C{axes[at:]}" for at in (len(axes), *range(len(axes))))]
    for axes in readings:
        is_valid = len(axes) == len({*axes} - {UNNAMED}) == len(file.shape) and "X" in axes
        compared = "T" if is_placed else "TZYX"
        if is_valid and all(length(axes, file.shape, a) == image.length(a) for a in compared):
            return axes
    return None


def _readings(axes: str, shape: Shape, has_pages: bool = False) -> list[str]:
    """List the ways to name the unnamed axes, with the usual ones first."""
    if set(axes) == {UNNAMED}:
        if len(shape) == 3:
            return ["CYX" if _has_bands_first(shape, has_pages) else "YXC", "ZYX"]
        outer = UNNAMED * (len(shape) - 3)
        both = _readings(f"{outer}YXC", shape) + _readings(f"{outer}{UNNAMED}YX", shape)
        return {0: [], 1: [], 2: ["YX"]}.get(len(shape), both)
    missing = [letter for letter in "TZC" if letter not in axes]
    if "S" in axes and axes.count(UNNAMED) < len(missing):
        missing = [letter for letter in missing if letter != "C"]
    fills = permutations(missing, axes.count(UNNAMED))
    return [axes.replace(UNNAMED, "{}").format(*fill) for fill in fills]


def _has_bands_first(shape: Shape, has_pages: bool) -> bool:
    """Tell whether three axes are (bands, height, width). Two equal sides are a square tile's."""
    first, middle, last = shape
    if has_pages and last >= min(first, middle):
        return True
    if last > MOST_BANDS:
        return first < last
    return last > _FEW_BANDS and (first <= _FEW_BANDS < middle or first != middle == last)


def _likelihood(axes: str, shape: Shape, suit: Shape, how: ReadOptions) -> tuple[int, ...]:
    """Rank one naming of the axes. The labels tell the most, and then the bands that `suit`."""
    bands, stacked = length(axes, shape, BAND_AXES), length(axes, shape, "TZ") > 1
    sides = [n for axis, n in zip(axes, shape, strict=True) if axis not in BAND_AXES and n > 1]
    remaining = iter(how.partner or ())
    shared = len(sides) if all(side in remaining for side in sides) else 0
    # A flat image's bands must not pass for a stack's columns.
    columns_are_sure = how.wants_volume or not (stacked or axes == "ZYX") or axes[-1] != "X"
    return (
        columns_are_sure or shape[-1] > _FEW_BANDS,
        shared,
        bands <= MOST_BANDS,
        columns_are_sure or shape[-1] >= min(shape[:2]),
        bands in suit,
        stacked == how.wants_volume,
        bands <= _FEW_BANDS,
        "T" not in axes,
        -bands,
    )
