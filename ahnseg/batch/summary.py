"""The summary CSV of a batch. Calls that share one add to it."""

import csv
import io
from pathlib import Path

from ahnseg.batch.outcome import Outcome
from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import require_writable, write_atomically
from ahnseg.files.locking import locked
from ahnseg.files.reading import Source
from ahnseg.files.text import as_plain_cell, csv_bytes
from ahnseg.reporting.terminal import main_classes

_HEADER = ["input", "status", "labels", "energy", "converged", "seconds", "classes", "error"]


class Summary:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: dict[object, list[object]] = {}
        require_writable(path.parent)
        self._earlier_rows()

    def add(self, outcome: Outcome) -> None:
        cells = outcome.record()
        if outcome.report:
            cells |= {
                "classes": main_classes(outcome.report, 5),
                "seconds": round(cells["seconds"], 3),
            }
        key = cells["input"].encode(errors="backslashreplace").decode()
        self._rows[as_plain_cell(key)] = [cells.get(column, "") for column in _HEADER]

    def write(self) -> None:
        with locked(self._path.parent):
            rows = self._earlier_rows() | self._rows
            ordered = [rows[key] for key in sorted(rows, key=str)]
            write_atomically(self._path, csv_bytes([_HEADER, *ordered]))

    def _earlier_rows(self) -> dict[object, list[object]]:
        if not self._path.exists():
            return {}
        text = Source(self._path).read().decode("utf-8-sig", errors="replace")
        try:
            header, *rows = list(csv.reader(io.StringIO(text, newline=""))) or [_HEADER]
        except csv.Error:
            header, rows = [], []
        if header != _HEADER:
            raise AhnsegError(
                f"{self._path}: is not an ahnseg summary; move it, or pass --summary FILE"
            )
        return {row[0]: [*row[:3], *map(_number, row[3:4]), *row[4:]] for row in rows if row}


def _number(cell: str) -> object:
    """A negative energy must not be taken for text that needs quoting."""
    try:
        return float(cell)
    except ValueError:
        return cell
