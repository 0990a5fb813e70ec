"""Class tables: each class's name, colour and mask value, and the legend in a label file."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

VOID = 255
# The index of a mask's transparent pixels, where they are a value of their own.
TRANSPARENT = -(2**31)
Colour = tuple[int, int, int]
_KEY = "ahnseg_classes"


@dataclass(frozen=True)
class ClassTable:
    """The classes of a data set or a model.

    Class number n has `names[n]` and `colours[n]`, and is `indices[n]` in an index mask.
    `colours_identify` is False where colours were only made up for display. Three fields belong to
    one data set's masks, and not to a model: `greys_identify` says that a palette's grey levels are
    the indices, and `beside_coloured_masks` that an all-grey RGB mask is still read by colour. With
    `merges_objects`, every value but 0 is class 1.
    """

    names: tuple[str, ...]
    colours: tuple[Colour, ...]
    indices: tuple[int, ...]
    ignored_indices: tuple[int, ...] = ()
    ignored_colours: tuple[Colour, ...] = ()
    colours_identify: bool = False
    greys_identify: bool = False
    beside_coloured_masks: bool = False
    merges_objects: bool = False

    def __len__(self) -> int:
        return len(self.names)


NO_CLASSES = ClassTable((), (), ())


def numbered_classes(count: int) -> ClassTable:
    names = tuple(f"class {number}" for number in range(count))
    return ClassTable(names, complete_colours([None] * count), tuple(range(count)))


def complete_colours(
    colours: list[Colour | None], reserved: Iterable[Colour] = ()
) -> tuple[Colour, ...]:
    """Fill the gaps with colours that are not yet in use."""
    taken = {*colours, *reserved}
    spare = (colour for colour in _distinct_colours() if colour not in taken)
    return tuple(colour or next(spare) for colour in colours)


def hex_colour(colour: Colour) -> str:
    return "#" + bytes(colour).hex()


def _distinct_colours() -> Iterator[Colour]:
    """Yield PASCAL VOC's colours: a number's bits are dealt to the channels, high bit first."""
    for number in range(4096):
        red, green, blue = (
            sum((number >> (3 * bit + channel) & 1) << (7 - bit) for bit in range(4))
            for channel in range(3)
        )
        yield red, green, blue


class Entry(NamedTuple):
    """One class in a label file's legend. `value` is what the class was in the training masks."""

    name: str
    colour: Colour
    value: int


def legend_text(classes: ClassTable) -> str:
    rows = zip(classes.names, map(hex_colour, classes.colours), classes.indices, strict=True)
    return json.dumps({_KEY: list(rows)})


def read_legend(text: str | None) -> list[Entry]:
    """Parse a legend into an entry for each class number. Any other text gives none."""
    if not text or _KEY not in text:
        return []
    entries = []
    try:
        for name, colour, value in json.loads(text)[_KEY]:
            red, green, blue = bytes.fromhex(colour[1:])
            entries.append(Entry(str(name), (red, green, blue), int(value)))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return []
    return entries


def describe_classes(classes: ClassTable, marked: Iterable[bool]) -> str:
    """Format the first few names of the marked classes for a message, or "" if there are none."""
    names = [repr(name) for name, wanted in zip(classes.names, marked, strict=True) if wanted]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
