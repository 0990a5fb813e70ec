"""Index, palette and RGB masks."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from ahnseg.errors import AhnsegError
from ahnseg.files.photos import open_image
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import VOID, ClassTable, Colour, hex_colour

_LOSSY_FIX = "export it again as a lossless PNG, with no smoothing"


@dataclass(frozen=True)
class MaskValues:
    """The distinct values of a mask, as indices, as colours, or both."""

    indices: tuple[int, ...] | None
    colours: tuple[Colour, ...] | None
    has_palette: bool = False
    looks_lossy: bool = False


@dataclass(frozen=True)
class Mask:
    """`slots[y, x]` says which of the `values` a pixel has."""

    slots: np.ndarray
    values: MaskValues
    palette: list[int] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape


def read_mask(source: Source) -> Mask:
    with open_image(source) as image:
        return mask_from_image(image)


def mask_from_image(image: Image.Image) -> Mask:
    if image.format in ("JPEG", "MPO"):
        raise AhnsegError(f"the mask is a JPEG, which damages class values; {_LOSSY_FIX}")
    palette = image.getpalette("RGB") if image.mode in ("P", "PA") else None
    if image.mode.startswith(("RGB", "CMYK")):
        return mask_from_array(np.asarray(image.convert("RGB")))
    if image.mode in ("PA", "LA"):
        codes = np.asarray(image.getchannel(0))
    else:
        codes = np.asarray(image.convert("L") if image.mode == "1" else image)
    if codes.dtype.kind == "f":
        raise AhnsegError("the mask holds floats; save it as an 8-bit PNG")
    return _from_codes(codes, image.mode, palette)


def mask_from_array(array: np.ndarray) -> Mask:
    """Whole numbers as (height, width), or colours as (height, width, 3) bytes."""
    if array.ndim == 3 and array.shape[2] == 3 and array.dtype == np.uint8 and array.size:
        return _from_codes(array @ np.array([65536, 256, 1], np.int32), "RGB", None)
    values = array.squeeze() if array.ndim > 2 else array
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise AhnsegError(
            f"the label map is {array.dtype} of shape {array.shape}; give (height, width) class "
            "numbers, or pass class scores as --unaries"
        )
    if values.dtype.kind == "f" and not (np.abs(values) < 2**31).all() & (values % 1 == 0).all():
        raise AhnsegError("the label map holds fractions; round it, or pass scores as --unaries")
    return _from_codes(values.astype(np.int64), "I", None)


def _from_codes(codes: np.ndarray, mode: str, palette: list[int] | None) -> Mask:
    starts_run = np.append(True, codes.ravel()[1:] != codes.ravel()[:-1])
    distinct = np.unique(codes.ravel()[starts_run])
    slots, found = np.searchsorted(distinct, codes), distinct.tolist()
    indices: tuple[int, ...] | None = tuple(found)
    colours: tuple[Colour, ...] | None = None
    if palette is not None:
        palette += [0] * (768 - len(palette))
        colours = tuple((palette[3 * i], palette[3 * i + 1], palette[3 * i + 2]) for i in found)
    elif mode.startswith(("RGB", "CMYK")):
        colours = tuple((code >> 16, code >> 8 & 255, code & 255) for code in found)
        grey = all(red == green == blue for red, green, blue in colours)
        indices = tuple(colour[0] for colour in colours) if grey else None
    elif mode in ("1", "L", "LA"):
        colours = tuple((value, value, value) for value in found)
    return Mask(
        slots, MaskValues(indices, colours, palette is not None, _is_speckled(slots)), palette
    )


def decode_mask(mask: Mask, classes: ClassTable) -> np.ndarray:
    return class_numbers(mask.values, classes)[mask.slots]


def class_numbers(values: MaskValues, classes: ClassTable) -> np.ndarray:
    """The class number, or VOID, of each value."""
    by_index = dict.fromkeys(classes.ignored_indices, VOID)
    by_index |= {index: number for number, index in enumerate(classes.indices)}
    by_colour = dict.fromkeys(classes.ignored_colours, VOID)
    by_colour |= {colour: number for number, colour in enumerate(classes.colours)}
    as_indices = [by_index.get(index) for index in values.indices or ()]
    as_colours = [by_colour.get(colour) for colour in values.colours or ()]
    if values.has_palette:
        # Editors reorder palettes, so known colours outrank indices, unless colours repeat.
        telling = classes.colours_identify and len(set(values.colours or ())) == len(as_colours)
        as_colours = [
            VOID if number is None and other == VOID else number
            for number, other in zip(as_colours, as_indices, strict=True)
        ]
        readings = [as_colours, as_indices] if telling else [as_indices]
    elif values.indices is None:
        readings = [as_colours]
    else:
        readings = [as_indices, as_colours] if classes.colours_identify else [as_indices]
    for reading in readings:
        if reading and None not in reading:
            return np.array(reading, np.uint8)
    raise AhnsegError(_unknown_values(values, readings[0], readings[0] is as_colours))


def lossy_message(values: MaskValues) -> str:
    count = len(values.colours or values.indices or ())
    return (
        f"the mask has {count} values, most of them in stray pixels, so it was once a JPEG or "
        f"was resized smoothly; {_LOSSY_FIX}"
    )


def _unknown_values(values: MaskValues, reading: list[int | None], coloured: bool) -> str:
    if values.looks_lossy:
        return lossy_message(values)
    spelled = (
        [f"{hex_colour(colour)} {colour}" for colour in values.colours or ()]
        if coloured
        else [str(index) for index in values.indices or ()]
    )
    unknown = [text for text, number in zip(spelled, reading, strict=True) if number is None]
    listed = ", ".join(unknown[:6]) + (f" and {len(unknown) - 6} more" if len(unknown) > 6 else "")
    if coloured:
        return f"unknown colour {listed}; repaint it, or add it to classes.csv"
    return f"unknown value {listed}; add it to classes.csv, or pass --ignore-index {unknown[-1]}"


def _is_speckled(slots: np.ndarray) -> bool:
    """Whether many values hardly ever fill a 2×2 block: the trace of JPEG or of smoothing."""
    areas, corner = np.bincount(slots.ravel()), slots[:-1, :-1]
    solid = (corner == slots[1:, :-1]) & (corner == slots[:-1, 1:]) & (corner == slots[1:, 1:])
    stray = np.bincount(corner[solid], minlength=len(areas)) < 0.05 * areas
    return bool(stray.sum() >= max(6, len(areas) / 2) and areas[stray].sum() < 0.6 * slots.size)
