"""Finding the header of a class table, and what each of its columns is for."""

import csv
import difflib
import io
import re
from dataclasses import dataclass

from ahnseg.errors import AhnsegError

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


@dataclass(frozen=True)
class Table:
    """Each record is a line number, and its cells by role."""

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
    """The lines above the header, the header, and the numbered rows below it."""
    tables = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise AhnsegError(f"not readable as CSV ({error}); check its quotes") from None
        rows = [(n, cells) for n, cells in rows if any(cells) and not cells[0].startswith("sep=")]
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
    """The column of each role. One that seems meant for us but has no role is refused."""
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
    """`# text`, with no number or colour beside it. #ff0000 and #1 are names."""
    marked = re.match(r"//|#(?![0-9a-fA-F]{6}$|\d)", cells[0])
    return bool(marked) and (
        cells[0][1:2] == " " or not any(re.search(r"\d", c) for c in cells[1:])
    )
