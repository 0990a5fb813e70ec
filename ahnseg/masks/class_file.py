"""Reading classes.csv."""

import csv
import difflib
import io
import re
from dataclasses import dataclass
from pathlib import Path

from PIL import ImageColor

from ahnseg.errors import AhnsegError, about
from ahnseg.files.text import read_text
from ahnseg.imaging.classes import Colour

_COLUMNS = ("name", "index", "color", "ignore")
_MISTAKEN = ("id", "idx", "class_id", "value", "label", "r", "red", "rgb", "hex", "void")
_YES = ("1", "1.0", "true", "yes", "y", "x", "ignore")
_NO = ("", "0", "0.0", "false", "no", "n", "-")


@dataclass(frozen=True)
class ClassRow:
    name: str
    index: int | None = None
    colour: Colour | None = None
    ignore: bool = False


def read_class_file(path: Path) -> list[ClassRow]:
    text = read_text(path)
    with about(path):
        header, records = _table(text)
        rows = []
        for line, cells in records:
            with about(f"line {line}"):
                rows.append(_parse_row(header, cells))
        _check_rows(rows)
    return rows


def _table(text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and the numbered rows below it. Titles and `sep=` lines above it are skipped."""
    tables = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise AhnsegError(f"not readable as CSV ({error}); check its quotes") from None
        rows = [(line, cells) for line, cells in rows if any(cells)]
        for position, (_, cells) in enumerate(rows):
            header = [cell.lower().replace("colour", "color") for cell in cells]
            if "name" in header:
                tables.append((header, rows[position + 1 :]))
                break
    if not tables:
        raise AhnsegError("no `name` column; start the file with the line name,index,color,ignore")
    header, records = max(tables, key=lambda table: len(table[0]))
    for column in filter(None, header):
        # Notes of the user's own are passed over, but not a column that seems meant for us.
        near_miss = column in _MISTAKEN or difflib.get_close_matches(column, _COLUMNS, cutoff=0.7)
        if header.count(column) > 1 or (column not in _COLUMNS and near_miss):
            raise AhnsegError(
                f"the column {column!r} is unknown or repeated; use {', '.join(_COLUMNS)}"
            )
    return header, records


def _parse_row(header: list[str], cells: list[str]) -> ClassRow:
    columns = header + [""] * (len(cells) - len(header))
    if any(cell and not column for column, cell in zip(columns, cells, strict=False)):
        raise AhnsegError('more cells than columns; put quotes around a colour such as "128,0,0"')
    row = dict.fromkeys(_COLUMNS, "") | dict(zip(columns, cells, strict=False))
    if not row["name"] or re.search(r"[\x00-\x1f]", row["name"]):
        raise AhnsegError("the name is empty or not one plain line; check it and its quotes")
    if row["index"] and not re.fullmatch(r"[+-]?\d{1,9}([.,]0{1,2})?", row["index"]):
        raise AhnsegError(f"the index {row['index']!r} is not a whole number; write it as digits")
    if row["ignore"].lower() not in _YES + _NO:
        raise AhnsegError(f"ignore is {row['ignore']!r}; write yes or no")
    index = int(re.split("[.,]", row["index"])[0]) if row["index"] else None
    colour = _parse_colour(row["color"]) if row["color"] else None
    return ClassRow(row["name"], index, colour, row["ignore"].lower() in _YES)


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


def _check_rows(rows: list[ClassRow]) -> None:
    kept = [row for row in rows if not row.ignore]
    if len(kept) < 2:
        raise AhnsegError(f"lists {len(kept)} class(es) that are not ignored; add a row for each")
    if len({row.index is None for row in kept}) > 1:
        raise AhnsegError("only some classes have an index; give one to all of them, or to none")
    for column in ("name", "index", "colour"):
        every = [getattr(row, column) for row in rows]
        for row in kept:
            value = getattr(row, column)
            if value is not None and every.count(value) > 1:
                raise AhnsegError(f"the {column} {value!r} is used twice; give each class its own")
