"""Measurements as rows, and as CSV."""

from collections.abc import Iterable, Iterator
from itertools import islice
from math import isnan
from typing import Any

from ahnseg.files.reading import csv_bytes
from ahnseg.measuring.objects import Columns

Row = dict[str, Any]
CLASS_COLUMNS = ("image", "class", "pixels", "share", "size", "unit", "objects")
_ROWS_AT_ONCE, _DIGITS = 10_000, 10


def rows_of(columns: Columns) -> Iterator[Row]:
    """With Python's own types."""
    for start in range(0, len(columns["image"]), _ROWS_AT_ONCE):
        lists = [values[start : start + _ROWS_AT_ONCE].tolist() for values in columns.values()]
        yield from (dict(zip(columns, cells, strict=True)) for cells in zip(*lists, strict=True))


def csv_parts(header: Iterable[str], rows: Iterable[Row]) -> Iterator[bytes]:
    """A cell that a row lacks, or that is NaN, is empty."""
    header, rows = list(header), iter(rows)
    yield csv_bytes([header])
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        yield csv_bytes([_cell(row.get(name)) for name in header] for row in some)


def class_csv(rows: Iterable[Row]) -> bytes:
    return b"".join(csv_parts(CLASS_COLUMNS, rows))


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    if isnan(value):
        return None
    rounded = float(f"{value:.{_DIGITS}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
