"""Find the field that holds the shapes' classes, and read each shape's class from it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ahnseg.errors import AhnsegError, param
from ahnseg.image.label_maps import LARGEST_VALUE
from ahnseg.io.digests import fold_name
from ahnseg.labels.annotations import class_name
from ahnseg.labels.features import Fields
from ahnseg.runtime.limits import MOST_CLASSES

Value = str | int
# A field's value in each feature, which is None where that is empty or can be no class.
Column = list[Value | None]
_USUAL_NAME = re.compile(
    r"(class(ification)?|label|categor(y|ie)|(land_?)?cover|land_?use|lulc|lc)"
    r"(_?(id|name|code|value|no|num))?",
    re.I,
)
# What programs add of their own accord.
_SERIAL = re.compile("(ogc_|mc|c)?f?id|objectid|index", re.I)
_MEASURE = re.compile(r"(shape_*)?(area|len(g|gth)?|perimeter)", re.I)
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
    """Read the features' classes from the `wanted` field, or else from the evident one."""
    keys = dict.fromkeys(key for record in records for key in record)
    columns = {str(key): _column([record.get(key) for record in records]) for key in keys}
    field = _named_field(wanted, columns) if wanted else _evident_field(columns)
    column = columns[field]
    if not 0 < len(values := _distinct(column)) <= MOST_CLASSES:
        amount = f"{len(values)} classes, over the limit of {MOST_CLASSES}"
        raise AhnsegError(
            f"its field {field!r} has {amount if values else 'no text or whole number'}; "
            + _advice(columns)
        )
    # A field that divides the features alike, as a code does beside a name, has the same classes.
    groups = _groups(column)
    alike = [name for name in columns if _groups(columns[name]) == groups]
    if len(values) == len(column):  # every serial number would match
        alike = [name for name in alike if not _SERIAL.fullmatch(name)]
    twins = {name: dict(zip(column, columns[name], strict=True)) for name in (field, *alike)}
    coded = [name for name in twins if _holds_codes(columns[name])]
    worded = [
        name
        for name in twins
        if name == field or _USUAL_NAME.fullmatch(name) or "name" in name.lower()
    ]
    texts = next((twins[name] for name in worded if name not in coded), None)
    codes = twins[coded[0]] if coded else None
    order = sorted(values, key=lambda v: (int(codes[v] or 0) if codes else 0, str(v).casefold()))
    positions = {value: position for position, value in enumerate(order)}
    return FieldClasses(
        field,
        [None if value is None else positions[value] for value in column],
        tuple(class_name(texts[value]) for value in order) if texts else None,
        tuple(map(int, order)) if _holds_codes(column) else None,
    )


def has_class_field(records: Sequence[Fields]) -> bool:
    """Tell whether a field has a class's usual name, or groups the features in any other way."""
    for key in dict.fromkeys(key for record in records for key in record):
        column = _column([record.get(key) for record in records])
        groups = not (
            _MEASURE.fullmatch(str(key)) or _SERIAL.fullmatch(str(key)) or _counts_rows(column)
        )
        if _distinct(column) and (_USUAL_NAME.fullmatch(str(key)) or groups):
            return True
    return False


def _column(cells: list[object]) -> Column:
    """Read a field's values. Texts that differ only in case or in their accents' bytes are one."""
    spellings: dict[object, Value | None] = {}
    return [
        spellings.setdefault(fold_name(value) if isinstance(value, str) else value, value)
        for value in map(_value, cells)
    ]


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
    """Number a field's values, so that two fields that divide the features alike are equal."""
    numbers = {value: number for number, value in enumerate(_distinct(column))}
    return [-1 if value is None else numbers[value] for value in column]


def _holds_codes(column: Column) -> bool:
    return all(isinstance(v, int) and 0 <= v < LARGEST_VALUE for v in _distinct(column))


def _named_field(wanted: str, columns: dict[str, Column]) -> str:
    """Find the field that the user named.

    A shapefile keeps only the first ten letters of a field's name.
    """
    folded = {name.casefold(): name for name in columns}
    name = folded.get(wanted.casefold()) or folded.get(wanted.casefold()[:10])
    if wanted not in columns and not name:
        raise AhnsegError(f"has no field {wanted!r}; {_advice(columns)}")
    return wanted if wanted in columns else str(name)


def _evident_field(columns: dict[str, Column]) -> str:
    """Take a field that has a class's usual name, or else the only one that says anything."""
    filled = [name for name, column in columns.items() if _distinct(column)]
    candidates = [name for name in filled if _USUAL_NAME.fullmatch(name)] or [
        name
        for name in filled
        if not _MEASURE.fullmatch(name)
        and not (_SERIAL.fullmatch(name) and (filled[1:] or _counts_rows(columns[name])))
    ]
    is_usual = bool(candidates) and bool(_USUAL_NAME.fullmatch(candidates[0]))
    divisions = {tuple(_groups(columns[name])) for name in candidates}
    if len(divisions if is_usual else candidates) != 1:
        problem = "more than one field could be" if candidates else "no field seems to be"
        raise AhnsegError(f"{problem} the class; {_advice(columns)}")
    return min(candidates, key=lambda name: _holds_codes(columns[name]))


def _counts_rows(column: Column) -> bool:
    return len(_distinct(column)) == len(column)


def _advice(columns: dict[str, Column]) -> str:
    if not columns:
        return "add a field that gives each shape's class"
    described = [
        f"{name!r} ({', '.join(repr(value)[:24] for value in _distinct(column)[:_EXAMPLES])})"
        for name, column in list(columns.items())[:_MOST_FIELDS_LISTED]
    ]
    return f"give {param('class_field')} one of these: {', '.join(described).replace(' ()', '')}"
