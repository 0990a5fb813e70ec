"""Reading class tables: classes.csv, and the lists that labelling tools write."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from PIL import ImageColor

from ahnseg.errors import AhnsegError, about
from ahnseg.files.reading import read_text
from ahnseg.imaging.classes import TRANSPARENT, Colour, complete_colours
from ahnseg.masks.class_columns import WHOLE, read_table
from ahnseg.runtime.text import require_class_name

_YES = ("1", "1.0", "true", "yes", "y", "x", "ignore")
_NO = ("", "0", "0.0", "false", "no", "n", "-")
# The lists that have no header, by the form of a line.
_CVAT = re.compile(r"(?P<name>[^:]+):(?P<color>[^:]*):[^:]*:[^:]*")
_CAMVID = re.compile(r"(?P<color>\d+\s+\d+\s+\d+)\s+(?P<name>\S.*)")
_NAME_ALONE = re.compile(r"(?P<name>[^\t]+)")
# What tools that have no `ignore` column call their void class.
_VOID_NAMES = ("void", "ignored", "__ignore__")
_VOC_VOID = (224, 224, 192)


@dataclass(frozen=True)
class ClassRow:
    name: str
    index: int | None = None
    colour: Colour | None = None
    ignore: bool = False


def read_class_file(path: Path, notes: list[str]) -> list[ClassRow]:
    """Whatever is passed over joins the `notes`."""
    text = read_text(path)
    with about(path):
        records = _listed(text) if path.suffix.lower() == ".txt" else None
        if records is None:
            table = read_table(text)
            records = table.records
            notes += [f"{path}: {note}" for note in table.notes]
        rows = []
        for line, cells in records:
            with about(f"line {line}"):
                rows.append(_parse_row(cells))
        if path.name.lower() != "classes.csv" and not any("ignore" in c for _, c in records):
            rows = [replace(row, ignore=_is_void(row, path)) for row in rows]
        if path.name.lower() == "labelmap.txt" and not any(row.colour for row in rows):
            voc_colours = complete_colours([None] * len(rows))
            rows = [replace(row, colour=voc_colours[n]) for n, row in enumerate(rows)]
        # labelme gives this row the value -1, which its PNGs hold as 255.
        if rows and rows[0].name == "__ignore__" and rows[0].index is None:
            rows[0] = replace(rows[0], index=255, ignore=True)
        check_rows(rows)
    return rows


def _is_void(row: ClassRow, path: Path) -> bool:
    """In Roboflow's and CVAT's tables `void` is the user's own word, as for a hole in solder."""
    if row.name.lower() == "void" and path.name.lower() in ("_classes.csv", "labelmap.txt"):
        return row.colour == _VOC_VOID or row.index == 255
    return row.name.lower() in _VOID_NAMES


def _listed(text: str) -> list[tuple[int, dict[str, str]]] | None:
    """The records of a list with no header, or None if this is no such list."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line and not line.startswith("#")]
    if lines and re.match(r"(name|index)\b", lines[0][1], re.I) and ":" not in lines[0][1]:
        return None
    for form in (_CVAT, _CAMVID, _NAME_ALONE):
        records = [(n, match.groupdict()) for n, line in lines if (match := form.fullmatch(line))]
        if len(records) == len(lines):
            return records
        if records and form is not _NAME_ALONE:
            odd = min({n for n, _ in lines} - {n for n, _ in records})
            raise AhnsegError(f"line {odd}: is not written as line {records[0][0]} is; mend it")
    return None


def _parse_row(cells: dict[str, str]) -> ClassRow:
    name, index, colour, ignore = (
        cells.get(k, "").strip() for k in ("name", "index", "color", "ignore")
    )
    colour = colour or " ".join(cells.get(part, "") for part in ("red", "green", "blue")).strip()
    require_class_name(name)
    if ignore.lower() not in _YES + _NO:
        raise AhnsegError(f"ignore is {ignore!r}; write yes or no")
    if "transparent" in (index.lower(), colour.lower()):
        return ClassRow(name, TRANSPARENT, None, ignore.lower() in _YES)
    if index and not WHOLE.fullmatch(index):
        raise AhnsegError(f"the index {index!r} is not a whole number; write it as digits")
    number = int(re.split("[.,]", index)[0]) if index else None
    return ClassRow(name, number, _parse_colour(colour) if colour else None, ignore.lower() in _YES)


def _parse_colour(text: str) -> Colour:
    triple = re.fullmatch(r"[(\[]?\s*(\d+)[,; ]+(\d+)[,; ]+(\d+)\s*[)\]]?", text)
    spelled = f"rgb({','.join(triple.groups())})" if triple else text
    try:
        values = ImageColor.getrgb(f"#{text}" if re.fullmatch("[0-9a-fA-F]{6}", text) else spelled)
        bytes(values)
    except ValueError:
        raise AhnsegError(
            f"the color {text!r} is not understood; write #800000 or 128 0 0"
        ) from None
    return values[0], values[1], values[2]


def check_rows(rows: list[ClassRow]) -> None:
    kept = [row for row in rows if not row.ignore]
    if len(kept) < 2:
        raise AhnsegError(f"lists {len(kept)} class(es) that are not ignored; add a row for each")
    if len({row.index is None for row in kept if row.index != TRANSPARENT}) > 1:
        raise AhnsegError("only some classes have an index; give one to all of them, or to none")
    for column in ("name", "index", "colour"):
        every = [getattr(row, column) for row in rows]
        for row in kept:
            value = getattr(row, column)
            if value is not None and every.count(value) > 1:
                raise AhnsegError(f"the {column} {value!r} is used twice; give each class its own")
