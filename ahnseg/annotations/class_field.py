"""Which field of some features holds their class, and the classes that it gives."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ahnseg.annotations.shapes import class_name
from ahnseg.annotations.vectors import QUPATH_FIELD, Fields
from ahnseg.errors import AhnsegError, param
from ahnseg.imaging.label_images import LARGEST_VALUE
from ahnseg.runtime.limits import MOST_CLASSES

Value = str | int
# A field's value in each feature, which is None where that is empty or can be no class.
Column = list[Value | None]
_LIKE_A_CLASS = re.compile("class|label|cover|type|categ|name", re.I)
_SERIAL = re.compile("(ogc_|mc|c)?f?id|objectid|index", re.I)
# Whole numbers that take more values than this are most likely measurements.
_MOST_CODES = 32
_EXAMPLES, _MOST_FIELDS_LISTED = 3, 30


@dataclass(frozen=True)
class FieldClasses:
    """The classes in order. A class is a text or a number, and may have the other kind too.

    Attributes:
        of_features: Each feature's position among them, or None if it has no class.
        names: Each one's, if some field has them as text.
        codes: Each one's number, if the `field` itself holds those.
    """

    field: str
    of_features: list[int | None]
    names: tuple[str, ...] | None
    codes: tuple[int, ...] | None


def field_classes(records: Sequence[Fields], wanted: str | None) -> FieldClasses:
    """From the `wanted` field, or else from the one that can be the class."""
    keys = dict.fromkeys(key for record in records for key in record)
    columns = {str(key): [_value(record.get(key)) for record in records] for key in keys}
    field = _named_field(wanted, columns) if wanted else _evident_field(columns)
    column = columns[field]
    if not 0 < len(values := _distinct(column)) <= MOST_CLASSES:
        raise AhnsegError(
            f"its field {field!r} has {len(values)} texts or whole numbers, not 1 to "
            f"{MOST_CLASSES}; {_advice(columns)}"
        )
    # A field that divides the features alike, as a code does beside a name, has the same classes.
    alike = [
        field,
        *(name for name in _ranked(columns) if _groups(columns[name]) == _groups(column)),
    ]
    if len(values) == len(column):  # every serial number would match
        alike = [name for name in alike if name == field or not _SERIAL.fullmatch(name)]
    twins = [dict(zip(column, columns[name], strict=True)) for name in alike]
    texts = next((twin for twin in twins if not _holds_codes(list(twin.values()))), None)
    codes = next((twin for twin in twins if _holds_codes(list(twin.values()))), None)
    order = sorted(values, key=lambda v: (int(codes[v] or 0) if codes else 0, str(v).casefold()))
    positions = {value: position for position, value in enumerate(order)}
    return FieldClasses(
        field,
        [None if value is None else positions[value] for value in column],
        tuple(class_name(texts[value]) for value in order) if texts else None,
        tuple(map(int, order)) if _holds_codes(column) else None,
    )


def _value(given: object) -> Value | None:
    if isinstance(given, str):
        text = " ".join(given.split())
        return int(text) if re.fullmatch(r"0|[1-9]\d{0,8}", text, re.A) else text or None
    if isinstance(given, int) or (isinstance(given, float) and given.is_integer()):
        return int(given)
    return None


def _distinct(column: Column) -> list[Value]:
    return [value for value in dict.fromkeys(column) if value is not None]


def _groups(column: Column) -> list[int]:
    """The same for two fields that divide the features alike."""
    numbers = {value: number for number, value in enumerate(_distinct(column))}
    return [-1 if value is None else numbers[value] for value in column]


def _holds_codes(column: Column) -> bool:
    return all(isinstance(v, int) and 0 <= v < LARGEST_VALUE for v in _distinct(column))


def _ranked(columns: dict[str, Column]) -> list[str]:
    """Texts come first, and then the likeliest names."""
    return sorted(columns, key=lambda n: (_holds_codes(columns[n]), not _LIKE_A_CLASS.search(n)))


def _named_field(wanted: str, columns: dict[str, Column]) -> str:
    """A shapefile keeps only the first ten letters of a field's name."""
    folded = {name.casefold(): name for name in columns}
    name = folded.get(wanted.casefold()) or folded.get(wanted.casefold()[:10])
    if wanted not in columns and not name:
        raise AhnsegError(f"has no field {wanted!r}; {_advice(columns)}")
    return wanted if wanted in columns else str(name)


def _evident_field(columns: dict[str, Column]) -> str:
    if _distinct(columns.get(QUPATH_FIELD, [])):
        return QUPATH_FIELD
    # Our own exports have an area, which may happen to be whole numbers.
    names = [name for name in _ranked(columns) if name != "area" or "area_unit" not in columns]
    counts = {name: len(_distinct(columns[name])) for name in names}
    possible = [name for name, count in counts.items() if 2 <= count <= MOST_CLASSES]
    possible = [
        name for name in possible if counts[name] <= _MOST_CODES or not _holds_codes(columns[name])
    ] or possible
    # One that differs for every feature is the class only if each class has just one shape.
    shared = [n for n in possible if counts[n] < len(columns[n]) - columns[n].count(None)]
    own = [name for name in possible if name not in shared and not _SERIAL.fullmatch(name)]
    named = [name for name in own if _LIKE_A_CLASS.search(name) and "name" not in name.lower()]
    single = [n for n, count in counts.items() if count == 1 and _LIKE_A_CLASS.search(n)]
    candidates = (shared and shared + named) or own or single
    if len({tuple(_groups(columns[name])) for name in candidates}) != 1:
        problem = "more than one field could be" if candidates else "no field seems to be"
        raise AhnsegError(f"{problem} the class; {_advice(columns)}")
    return candidates[0]


def _advice(columns: dict[str, Column]) -> str:
    if not columns:
        return "add a field that gives each shape's class"
    described = [
        f"{name!r} ({', '.join(repr(value)[:24] for value in _distinct(column)[:_EXAMPLES])})"
        for name, column in list(columns.items())[:_MOST_FIELDS_LISTED]
    ]
    return f"give {param('class_field')} one of these: {', '.join(described).replace(' ()', '')}"
