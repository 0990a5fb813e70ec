"""Write a batch's summary CSV. Later calls add to it, and a user's own columns stay."""

import os
import re
from pathlib import Path

from ahnseg.analysis.text_reports import main_classes
from ahnseg.batch.inputs import canonical_path
from ahnseg.batch.outcome import Outcome
from ahnseg.errors import AhnsegError, error_context
from ahnseg.io.text import csv_bytes, csv_readings, read_text
from ahnseg.io.write import lock_folder, write_output

_HEADER = [
    "input",
    "status",
    "labels",
    "energy",
    "converged",
    "seconds",
    "classes",
    "error",
    "mean_confidence",
    "notes",
]
# One spelling of the input's path, wherever the call was made from.
_KEY = "input_path"
_STATUSES = "done", "skipped", "failed"
Row = dict[str, object]


class Summary:
    """A summary file, with the rows that this run adds to it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: dict[str, Row] = {}
        self._earlier()

    def add(self, outcome: Outcome) -> None:
        cells = outcome.record()
        if outcome.report:
            cells |= {
                "classes": main_classes(outcome.report, 5),
                "seconds": round(cells["seconds"], 3),
                "mean_confidence": round(cells["mean_confidence"], 4),
                "notes": "; ".join(cells["notes"]),
            }
        key = canonical_path(outcome.input).encode(errors="backslashreplace").decode()
        self._rows[key] = {column: cells.get(column, "") for column in _HEADER} | {_KEY: key}

    def write(self) -> None:
        with lock_folder(self._path.parent):
            columns, rows = self._earlier()
            rows = {key: now for key, row in rows.items() if (now := _update_row(row))}
            for key, row in self._rows.items():
                rows[key] = rows.get(key, {}) | row
            ordered = sorted(rows.values(), key=lambda row: str(row["input"]))
            table = [[row.get(column, "") for column in columns] for row in ordered]
            header = [column.partition("\0")[0] for column in columns]
            write_output(self._path, csv_bytes([header, *table]))

    def _earlier(self) -> tuple[list[str], dict[str, Row]]:
        """Read the columns, and the rows by key, however a spreadsheet has saved them."""
        header, *lines = self._table() if self._path.exists() else [list(_HEADER)]
        header += [""] * (max(map(len, lines), default=0) - len(header))
        # Columns that share a heading, or have none, are told apart until they are written.
        columns = [f"{name}\0{n}" if name in header[:n] else name for n, name in enumerate(header)]
        rows: dict[str, Row] = {}
        for number, line in enumerate(lines):
            row: Row = {"input": "", **dict(zip(columns, map(_number, line), strict=False))}
            name = str(row["input"]).removeprefix("'")
            key = str(
                row.get(_KEY) or (canonical_path(Path(name)) if os.path.lexists(name) else name)
            )
            rows[key if key and key not in rows else f"\0{number}"] = row
        return list(dict.fromkeys([*columns, *_HEADER, _KEY])), rows

    def _table(self) -> list[list[str]]:
        with error_context(self._path):
            for reading in csv_readings(read_text(self._path)):
                rows = [row for _, row in reading]
                if not rows or set(_HEADER[:3]) <= set(rows[0]):
                    return rows or [list(_HEADER)]
            raise AhnsegError("is not an ahnseg summary; move it, or pass --summary FILE")


def _update_row(row: Row) -> Row | None:
    """Update an earlier row, or return None to drop it.

    A row goes when its image does. If the user has added cells, they stay, with no figures.
    """
    places = str(row.get(_KEY) or ""), str(row["input"]).removeprefix("'")
    if row.get("status") not in _STATUSES or any(map(os.path.lexists, places)):
        return row
    theirs = {column: cell for column, cell in row.items() if column not in (*_HEADER, _KEY)}
    if all(cell == "" for cell in theirs.values()):
        return None
    return theirs | {"input": row["input"], "status": "missing", _KEY: places[0]}


def _number(cell: str) -> object:
    """Parse a cell that is a negative number.

    A negative energy must not be taken for text that needs quoting.
    """
    negative = re.fullmatch(r"-\d+([.,]\d+)?([eE][+-]?\d+)?", cell)
    return float(cell.replace(",", ".")) if negative else cell
