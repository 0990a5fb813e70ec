"""The distinct values of a mask, and which class each one stands for."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.image.classes import TRANSPARENT, VOID, ClassTable, Colour, hex_colour

LOSSY_FIX = "export it again as a lossless PNG, with no smoothing"
CLEAR: Colour = (-1, -1, -1)
# Values with no class are strays if they are this few: in all, as a share, and on average each.
_MOST_STRAYS, _STRAY_SHARE, _PIXELS_A_STRAY = 500, 0.02, 8


@dataclass(frozen=True)
class MaskValues:
    """The distinct values of a mask. Each tuple has an entry for each distinct value.

    Attributes:
        indices: What is stored, unless that is a colour other than grey.
        colours: What is shown, unless the values are too deep to have a colour.
        stray: Whether the value hardly ever fills a 2×2 block.
        clear: Whether it is transparent. Its index and colour are then those hidden under it.
        form: "palette", "rgb", "grey", or "shallow" for grey of under 8 bits.
        no_data: The index, if any, that the file declares to be no label.
        names: The class names that its file carries. That of an unlabelled value is empty.
        inverted: Whether 0 is shown as white, as a TIFF may declare.
        uncovered: The number of its image's pixels that a mask from another grid leaves out.
            In a stack, they are those of the slices that nobody labelled.
        empty_slices: How many of a stack's slices have no label but 0.
        is_moved: The mask came from another grid than its image's.
    """

    indices: tuple[int, ...] | None
    colours: tuple[Colour, ...] | None
    counts: tuple[int, ...]
    stray: tuple[bool, ...]
    clear: tuple[bool, ...]
    form: str
    no_data: int | None = None
    names: tuple[str, ...] | None = None
    inverted: bool = False
    uncovered: int = 0
    empty_slices: int = 0
    is_moved: bool = False

    @property
    def has_palette(self) -> bool:
        return self.form == "palette"

    @property
    def greys(self) -> tuple[int, ...] | None:
        """The levels shown, if all are grey. Optimisers store 0 and 255 as a bit, or a palette."""
        shown = self.colours or [(0, 0, 1)]
        return tuple(c[0] for c in shown) if all(c[0] == c[1] == c[2] for c in shown) else None

    @property
    def looks_lossy(self) -> bool:
        """Many stray values are the trace of JPEG or of smoothing."""
        area = sum(count for count, stray in zip(self.counts, self.stray, strict=True) if stray)
        return sum(self.stray) >= max(6, len(self.stray) / 2) and area < 0.6 * sum(self.counts)

    def under(self, clear: bool) -> set[object]:
        """Return the values that are hidden under transparency, or those that are not."""
        pairs = zip(self.colours or self.indices or (), self.clear, strict=True)
        return {value for value, hidden in pairs if hidden == clear}

    def only(self, slots: np.ndarray) -> "MaskValues":
        """Keep just these values, taken as they are."""
        indices = self.indices and tuple(self.indices[slot] for slot in slots)
        colours = self.colours and tuple(self.colours[slot] for slot in slots)
        counts, no = tuple(self.counts[slot] for slot in slots), (False,) * len(slots)
        names = self.names and tuple(self.names[slot] for slot in slots)
        return MaskValues(indices, colours, counts, no, no, self.form, names=names)

    def with_transparent(self) -> "MaskValues":
        """Give transparent pixels a value of their own."""

        def marked(values: tuple | None, mark: object) -> tuple | None:
            return values and tuple(
                mark if c else v for v, c in zip(values, self.clear, strict=True)
            )

        indices, colours = marked(self.indices, TRANSPARENT), marked(self.colours, CLEAR)
        return replace(self, indices=indices, colours=colours, clear=(False,) * len(self.clear))


def transparency_is_a_colour(masks: list[MaskValues]) -> bool:
    """Tell whether one colour lies under every transparent pixel, and nowhere else."""
    hidden = set().union(*(mask.under(True) for mask in masks))
    return len(hidden) < 2 and not any(mask.under(True) & mask.under(False) for mask in masks)


def declared_no_data(masks: list[MaskValues]) -> tuple[int, ...]:
    return tuple(sorted({mask.no_data for mask in masks if mask.no_data is not None}))


def class_numbers(values: MaskValues, classes: ClassTable) -> np.ndarray:
    """Return the class number, or VOID, of each value."""
    return np.array([VOID if n is None else n for n in _best_reading(values, classes)], np.uint8)


def stray_pixels(values: MaskValues, classes: ClassTable) -> int:
    """Count the pixels that `class_numbers` ignores because their values have no class."""
    return sum(_unknown_counts(values, _best_reading(values, classes)))


def _unknown_counts(values: MaskValues, reading: list[int | None]) -> list[int]:
    return [count for count, number in zip(values.counts, reading, strict=True) if number is None]


def _merged_objects(values: MaskValues, classes: ClassTable) -> list[int | None]:
    ignored = {*classes.ignored_indices, values.no_data} - {0}
    stored = values.indices or values.colours or ()
    return [
        VOID if value in ignored else int(value not in (0, (0, 0, 0)) and not clear)
        for value, clear in zip(stored, values.clear, strict=True)
    ]


def _best_reading(values: MaskValues, classes: ClassTable) -> list[int | None]:
    """Find each value's class, by index or by colour.

    None stands for a few stray pixels. Any other value with no class is refused.
    """
    if classes.merges_objects:
        return _merged_objects(values, classes)
    if values.names:
        by_name = {name: number for number, name in enumerate(classes.names)}
        named = [
            by_name.get(name, VOID if not name or index in classes.ignored_indices else None)
            for name, index in zip(values.names, values.indices or (), strict=True)
        ]
        if None not in named:
            return named
    by_index = dict.fromkeys(classes.ignored_indices, VOID)
    by_index |= dict.fromkeys(declared_no_data([values]), VOID)
    by_index |= {index: number for number, index in enumerate(classes.indices)}
    by_colour = dict.fromkeys(classes.ignored_colours, VOID)
    by_colour |= {colour: number for number, colour in enumerate(classes.colours)}
    if TRANSPARENT in by_index:
        values, by_colour[CLEAR] = values.with_transparent(), by_index[TRANSPARENT]
    elif not transparency_is_a_colour([values]):
        raise AhnsegError(NEEDS_TRANSPARENT_ROW)
    as_indices = [by_index.get(index) for index in values.indices or ()]
    as_colours = [by_colour.get(colour) for colour in values.colours or ()]
    as_greys = [by_index.get(grey) for grey in values.greys or ()]
    if values.has_palette:
        # Editors reorder palettes, so known colours outrank indices, unless colours repeat.
        telling = classes.colours_identify and len(set(values.colours or ())) == len(as_colours)
        as_colours = [
            VOID if number is None and other == VOID else number
            for number, other in zip(as_colours, as_indices, strict=True)
        ]
        as_numbers = as_greys if classes.greys_identify else as_indices
        readings = [as_colours, as_numbers] if telling else [as_numbers]
    elif values.indices is None:
        readings = [as_colours]
    else:
        readings = [as_indices, as_greys] if values.form == "shallow" else [as_indices]
        if values.inverted and values.form == "shallow" and 255 in classes.indices:
            readings.reverse()  # the other masks hold greys
        if classes.colours_identify:
            first = values.inverted or (values.form == "rgb" and classes.beside_coloured_masks)
            readings.insert(0 if first else len(readings), as_colours)
    for reading in readings:
        if reading and None not in reading:
            return reading
    for reading in filter(None, readings):
        unknown = _unknown_counts(values, reading)
        few = min(_MOST_STRAYS, _STRAY_SHARE * sum(values.counts), _PIXELS_A_STRAY * len(unknown))
        if sum(unknown) <= few:
            return reading
    raise AhnsegError(_unknown_values(values, readings[0] or as_indices, readings[0] is as_colours))


NEEDS_TRANSPARENT_ROW = (
    "transparent pixels hide colours that are also painted; add a row to classes.csv whose color "
    "is `transparent`, as a class or with ignore set to yes"
)


def lossy_message(values: MaskValues) -> str:
    return (
        f"the mask has {len(values.counts)} values, most of them in stray pixels, so it was once "
        f"a JPEG or was resized smoothly; {LOSSY_FIX}"
    )


def _unknown_values(values: MaskValues, reading: list[int | None], coloured: bool) -> str:
    if values.looks_lossy:
        return lossy_message(values)
    spelled = [
        format_value(value) for value in (values.colours if coloured else values.indices) or ()
    ]
    unknown = [text for text, number in zip(spelled, reading, strict=True) if number is None]
    listed = ", ".join(unknown[:6]) + (f" and {len(unknown) - 6} more" if len(unknown) > 6 else "")
    if all(stray for stray, number in zip(values.stray, reading, strict=True) if number is None):
        return f"unknown {listed}, in stray pixels; if it is no class for classes.csv, {LOSSY_FIX}"
    if coloured:
        return f"unknown colour {listed}; repaint it, or add it to classes.csv"
    return (
        f"unknown value {listed}; add it to classes.csv, or pass "
        f"{param('ignore_index', unknown[-1])}"
    )


def format_value(value: int | Colour) -> str:
    if value in (TRANSPARENT, CLEAR):
        return "transparent"
    return str(value) if isinstance(value, int) else hex_colour(value)
