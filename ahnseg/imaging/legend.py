"""The classes that a label map carries inside its file, so that it can serve as a mask later."""

import json
from typing import NamedTuple

from ahnseg.imaging.classes import ClassTable, Colour, hex_colour

_KEY = "ahnseg_classes"


class Entry(NamedTuple):
    """`value` is what the class was in the training masks."""

    name: str
    colour: Colour
    value: int


def legend_text(classes: ClassTable) -> str:
    rows = zip(classes.names, map(hex_colour, classes.colours), classes.indices, strict=True)
    return json.dumps({_KEY: list(rows)})


def read_legend(text: str | None) -> list[Entry]:
    """An entry for each class number. Empty if the text is something else."""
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
