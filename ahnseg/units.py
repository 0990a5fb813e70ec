"""Units of length: how files spell them, and how to convert between them."""

# Our spelling of each unit, its length in metres, and its other spellings in lower case.
_UNITS = {
    "Å": (1e-10, "a å angstrom ångström \\u00c5 \\u212b"),
    "nm": (1e-9, "nanometer nanometre"),
    "µm": (1e-6, "um μm micron micrometer micrometre \\u00b5m"),
    "mm": (1e-3, "millimeter millimetre"),
    "cm": (1e-2, "centimeter centimetre"),
    "m": (1.0, "meter metre"),
    "inch": (0.0254, "in inches"),
}
METRES = {unit: metres for unit, (metres, _) in _UNITS.items()}


def parse_unit(word: object) -> str | None:
    """Return our spelling of a unit of length. One that we do not know keeps its own."""
    own = str(word or "").strip()
    for unit, (_, others) in _UNITS.items():
        if own == unit or {own.lower(), own.lower().removesuffix("s")} & {*others.split()}:
            return unit
    return None if own.lower() in ("", "pixel", "pixels", "px", "unknown") else own


def convert_length(length: float, unit: str | None, wanted: str) -> float | None:
    """Convert a length to the `wanted` unit. Return None if either unit is unknown."""
    if unit == wanted:
        return length
    return length * METRES[unit] / METRES[wanted] if unit in METRES and wanted in METRES else None


def length_text(metres: float) -> str:
    """Format a length in the largest unit that gives a number from 1 up."""
    unit = next((unit for unit in ("m", "mm", "µm") if metres >= METRES[unit]), "nm")
    return f"{metres / METRES[unit]:.4g} {unit}"
