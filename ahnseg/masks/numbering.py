"""Which mask value each row of a class table stands for, where the table does not say."""

import re
from dataclasses import replace

from ahnseg.errors import AhnsegError
from ahnseg.imaging.classes import TRANSPARENT
from ahnseg.masks.class_file import ClassRow
from ahnseg.masks.unlabelled import is_255_void

_ADD_INDEX = "add an `index` column, with each row's value in the masks"
_NO_CLASS = re.compile(r"_*(back|bg|void|unlab|ignore|none|unknown|other)", re.I)


def number_rows(
    rows: list[ClassRow], found: list[int], ignore: tuple[int, ...], notes: list[str]
) -> list[ClassRow]:
    """The masks' values in order, if they hold one for each row; or else counting from 0."""
    greys = [row.colour[0] for row in rows if row.colour and len(set(row.colour)) == 1]
    if len(greys) == len(rows) and set(found) - set(ignore) <= set(greys):
        return [replace(row, index=grey) for row, grey in zip(rows, greys, strict=True)]
    taken, open_rows = {row.index for row in rows}, [row for row in rows if row.index is None]
    listed = [index for index in found if index not in taken]
    values = [index for index in listed if index not in ignore]
    void = is_255_void(values, len(open_rows) - 1) and not (
        (open_rows[-1].ignore or len(values) == 2) and len(values) == len(open_rows)
    )
    values = [index for index in values if index != 255 or not void]
    if len(values) != len(open_rows):
        free = [number for number in range(2 * len(rows)) if number not in taken]
        values = _counted(open_rows, values, free, void or 255 in listed, notes)
    numbers = iter(values)
    numbered = [replace(row, index=next(numbers)) if row.index is None else row for row in rows]
    for row in numbered:
        if row.index in ignore and not row.ignore:
            message = f"by its place, {row.name!r} is the value {row.index}, which is ignored"
            if values != listed[: len(values)] and not _NO_CLASS.match(row.name):
                raise AhnsegError(f"{message}; {_ADD_INDEX}")
            notes.append(message)
    return numbered


def _counted(
    rows: list[ClassRow], values: list[int], free: list[int], has_255: bool, notes: list[str]
) -> list:
    """A number, or None, for each row. An ignored row may or may not take part in the count."""
    kept = [place for place, row in enumerate(rows) if not row.ignore]
    with_ignored = free[: len(rows)]
    own = iter(values if len(values) == len(kept) else free)
    without = [None if row.ignore else next(own) for row in rows]
    fits = [set(values) <= set(each) for each in (with_ignored, without)]
    if all(fits) and any(with_ignored[place] != without[place] for place in kept):
        if has_255 and len(values) == len(kept):
            return without
        if has_255 or len(values) == len(kept):
            name = next(row.name for row in rows if row.ignore)
            raise AhnsegError(f"the ignored row {name!r} may or may not be counted; {_ADD_INDEX}")
    chosen = without if fits == [False, True] else with_ignored
    absent = [rows[place].name for place in kept if chosen[place] not in values]
    if values and absent and TRANSPARENT not in values:
        notes.append(
            f"rows count from 0, and no mask shows {absent[0]!r}; if that is wrong, {_ADD_INDEX}"
        )
    return chosen
