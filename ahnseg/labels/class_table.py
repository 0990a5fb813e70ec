"""Read class tables: classes.csv, the lists that labelling tools write, and names of channels."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from PIL import ImageColor

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.classes import TRANSPARENT, ClassTable, Colour, complete_colours, numbered_classes
from ahnseg.io.text import csv_readings, read_text
from ahnseg.runtime.messages import log, require_class_name

# Each role's headings, without case, spaces or punctuation. The first outranks the others.
_HEADINGS = {
    "name": "name class classname label labelname category categoryname classes names",
    "index": "index id idx classid labelid classindex labelindex categoryid value pixelvalue "
    "maskvalue greyvalue grayvalue pixel",
    "color": "color rgb hex colorrgb rgbcolor hexcolor colorcode colorhex",
    "ignore": "ignore ignored ignoreineval exclude excluded void skip isvoid",
    "red": "r red",
    "green": "g green",
    "blue": "b blue",
}
_ROLES = {heading: role for role, headings in _HEADINGS.items() for heading in headings.split()}
_KEPT = ("use", "used", "include", "included", "keep", "active", "enabled", "evaluate", "eval")
WHOLE = re.compile(r"[+-]?\d{1,9}([.,]0{1,2})?")
_YES = ("1", "1.0", "true", "yes", "y", "x", "ignore")
_NO = ("", "0", "0.0", "false", "no", "n", "-")
# The lists that have no header, by the form of a line.
_CVAT = re.compile(r"(?P<name>[^:]+):(?P<color>[^:]*):[^:]*:[^:]*")
_CAMVID = re.compile(r"(?P<color>\d+\s+\d+\s+\d+)\s+(?P<name>\S.*)")
_NAME_ALONE = re.compile(r"(?P<name>[^\t]+)")
# What tools that have no `ignore` column call their void class.
_VOID_NAMES = ("void", "ignored", "__ignore__")
_VOC_VOID = (224, 224, 192)
Classes = str | Path | Sequence[str]


@dataclass(frozen=True)
class Table:
    """A parsed class table. Each record is a line number, and its cells by role."""

    records: list[tuple[int, dict[str, str]]]
    notes: list[str]


def read_table(text: str) -> Table:
    above, header, rows = _split(text)
    notes = [f"line {line} lies above the header, and is passed over" for line in above]
    comments = [line for line, cells in rows if _is_comment(cells)]
    notes += [f"line {line} is taken for a comment" for line in comments]
    rows = [(line, cells + [""] * len(header)) for line, cells in rows if line not in comments]
    # pandas and R write their row numbers first, under no heading.
    counter = not header[0] and _counts_rows([cells[0] for _, cells in rows], (0, 1))
    for line, cells in rows:
        if any(cell for n, cell in enumerate(cells) if n >= counter and not any(header[n : n + 1])):
            raise AhnsegError(
                f'line {line}: more cells than columns; put quotes around a colour like "128,0,0"'
            )
    columns = {n: [cells[n] for _, cells in rows] for n, heading in enumerate(header) if heading}
    places = _places(header, columns)
    if unused := [header[n] for n in columns if n not in places.values() and any(columns[n])]:
        notes.append(
            f"these columns are not used: {', '.join(unused)}; those that are read are name, "
            "index, color and ignore"
        )
    records = [(line, {role: cells[n] for role, n in places.items()}) for line, cells in rows]
    return Table(records, notes)


def _split(text: str) -> tuple[list[int], list[str], list[tuple[int, list[str]]]]:
    """Split CSV into the lines above the header, the header, and the numbered rows below it."""
    tables = []
    for reading in csv_readings(text, skip_spaces=True):
        rows = [(line, [cell.strip() for cell in row]) for line, row in reading]
        for position, (_, cells) in enumerate(rows):
            keys = [_key(cell) for cell in cells]
            if "name" in map(_ROLES.get, keys):
                rank = sum(key in _ROLES for key in keys), "name" in keys, len(cells), -position
                tables.append((rank, [n for n, _ in rows[:position]], cells, rows[position + 1 :]))
                if "name" in keys or rank[0] > 1:
                    break
    if not tables:
        raise AhnsegError("no `name` column; start the file with the line name,index,color,ignore")
    return max(tables, key=lambda table: table[0])[1:]


def _places(header: list[str], columns: dict[int, list[str]]) -> dict[str, int]:
    """Find the column of each role. One that seems meant for us but has no role is refused."""
    keys = [_key(heading) for heading in header]
    wanted: dict[str | None, list[int]] = {}
    numeric = {n for n, cells in columns.items() if cells and all(map(WHOLE.fullmatch, cells))}
    for n in columns:
        role = _ROLES.get(keys[n])
        role = (
            "index" if role == "name" and keys[n] in ("label", "class") and n in numeric else role
        )
        wanted.setdefault(role, []).append(n)
    places = {}
    for role, found in wanted.items():
        best = [n for n in found if keys[n] == role] or found
        if role == "name":
            best = (
                [min(best, key=lambda n: ("name" not in keys[n], n))]
                if keys.count(role) < 2
                else best
            )
        if role and len(best) > 1:
            names = " and ".join(repr(header[n]) for n in best)
            raise AhnsegError(
                f"the columns {names} could each be the {role}; head just one `{role}`"
            )
        if role:
            places[role] = best[0]
    if "name" not in places:
        raise AhnsegError("no `name` column; start the file with the line name,index,color,ignore")
    for n in wanted.get(None, ()):
        close = difflib.get_close_matches(keys[n], list(_HEADINGS)[:4], n=1, cutoff=0.7)
        if (close and close[0] not in places) or (keys[n] in _KEPT and "ignore" not in places):
            raise AhnsegError(
                f"the column {header[n]!r} is unknown; use name, index, color, ignore"
            )
        like_values = len(set(columns[n])) > 2 or len(columns[n]) == len(set(columns[n]))
        open_index = "index" not in places and not _counts_rows(columns[n], (0,))
        if n in numeric and like_values and "index" not in keys and (open_index or "id" in keys[n]):
            raise AhnsegError(
                f"the column {header[n]!r} may hold the masks' values; head the one that does "
                "`index`, or add one"
            )
    return places


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower()).replace("colour", "color")


def _counts_rows(cells: list[str], starts: tuple[int, ...]) -> bool:
    return any(cells == [str(start + n) for n in range(len(cells))] for start in starts)


def _is_comment(cells: list[str]) -> bool:
    """Tell whether a row is `# text`, with no number or colour beside it."""
    marked = re.match(r"//|#(?![0-9a-fA-F]{6}$|\d)", cells[0])
    return bool(marked) and (
        cells[0][1:2] == " " or not any(re.search(r"\d", c) for c in cells[1:])
    )


@dataclass(frozen=True)
class ClassRow:
    """One row of a class table."""

    name: str
    index: int | None = None
    colour: Colour | None = None
    ignore: bool = False


def read_class_file(path: Path, notes: list[str]) -> list[ClassRow]:
    """Read a class table or a list of classes. Whatever is passed over joins the `notes`."""
    text = read_text(path)
    with error_context(path):
        records = _listed(text) if path.suffix.lower() == ".txt" else None
        if records is None:
            table = read_table(text)
            records = table.records
            notes += [f"{path}: {note}" for note in table.notes]
        rows = []
        for line, cells in records:
            with error_context(f"line {line}"):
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
    """Tell whether a row's name means unlabelled.

    In Roboflow's and CVAT's tables `void` is the user's own word, as for a hole in solder.
    """
    if row.name.lower() == "void" and path.name.lower() in ("_classes.csv", "labelmap.txt"):
        return row.colour == _VOC_VOID or row.index == 255
    return row.name.lower() in _VOID_NAMES


def _listed(text: str) -> list[tuple[int, dict[str, str]]] | None:
    """Read the records of a list with no header, or None if this is no such list."""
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


Rows = tuple[ClassRow, ...]


def class_rows(classes: Classes | None) -> Rows | None:
    """Read a `classes` argument: the path of a class table, or names in order."""
    if classes is None:
        return None
    if isinstance(classes, str | Path):
        notes: list[str] = []
        rows = read_class_file(Path(classes), notes)
        for note in notes:
            log.warning("%s", note)
        return tuple(rows)
    if len(set(classes)) < len(classes):
        raise AhnsegError("classes has a name twice; give each class its own")
    return tuple(ClassRow(str(name), index) for index, name in enumerate(classes))


def channel_rows(rows: Rows, count: int) -> list[ClassRow]:
    """Choose a row for each channel, in order of index. Ignored rows count only if they must."""
    if all(row.index is None for row in rows if not row.ignore):
        ordered = list(rows)
    else:
        ordered = sorted(rows, key=lambda row: (row.index is None, row.index or 0))
    kept = [row for row in ordered if not row.ignore]
    if count not in (len(kept), len(ordered)):
        raise AhnsegError(
            f"has {count} classes, but {param('classes')} lists {len(kept)}; give a row for each "
            "channel"
        )
    chosen = kept if count == len(kept) else ordered
    return [replace(r, index=n) if r.index is None else r for n, r in enumerate(chosen)]


def channel_classes(rows: Rows | None, count: int) -> ClassTable:
    if rows is None:
        return numbered_classes(count)
    chosen = channel_rows(rows, count)
    colours = complete_colours([row.colour for row in chosen])
    return ClassTable(tuple(row.name for row in chosen), colours, tuple(range(count)))


def listed_table(rows: Sequence[ClassRow]) -> ClassTable:
    """Make a class table of the rows as they are. One with no index has its position."""
    numbered = [replace(r, index=n) if r.index is None else r for n, r in enumerate(rows)]
    kept = [row for row in numbered if not row.ignore]
    return ClassTable(
        tuple(row.name for row in kept),
        complete_colours([row.colour for row in kept]),
        tuple(row.index or 0 for row in kept),
        tuple(row.index or 0 for row in numbered if row.ignore),
    )
