"""Units of length: how files spell them, and how to convert between them."""

import re

# Our spelling of each unit, its length in metres, and its other spellings in lower case.
_UNITS = {
    "pm": (1e-12, "picometer picometre"),
    "Å": (1e-10, "a å angstrom ångström"),
    "nm": (1e-9, "nanometer nanometre"),
    "µm": (1e-6, "um μm micron micrometer micrometre"),
    "mm": (1e-3, "millimeter millimetre"),
    "cm": (1e-2, "centimeter centimetre"),
    "m": (1.0, "meter metre"),
    "km": (1e3, "kilometer kilometre"),
    "inch": (0.0254, "in inche"),
}
METRES = {unit: metres for unit, (metres, _) in _UNITS.items()}


def parse_unit(word: object) -> str | None:
    """Return our spelling of a unit of length, or None for any other word."""
    # ImageJ escapes every letter outside ASCII.
    own = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(word).strip())
    for unit, (_, others) in _UNITS.items():
        if own.lower() == unit or own.lower().removesuffix("s") in others.split():
            return unit
    return None


def convert_length(length: float, unit: str | None, wanted: str | None) -> float:
    """Convert a length to the `wanted` unit. If either is None, the number stays as it is."""
    if not (unit and wanted) or unit == wanted:
        return length
    return length * METRES[unit] / METRES[wanted]


def length_text(metres: float) -> str:
    """Format a length in the largest unit that gives a number from 1 up."""
    unit = next((unit for unit in ("m", "mm", "µm") if metres >= METRES[unit]), "nm")
    return f"{metres / METRES[unit]:.4g} {unit}"
