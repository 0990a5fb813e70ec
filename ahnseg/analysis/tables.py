"""Turn tables of measurements into rows, and into CSV files."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from math import isnan
from typing import Any

import numpy as np

from ahnseg.io.text import csv_bytes

Row = dict[str, Any]
Columns = dict[str, np.ndarray]
CLASS_COLUMNS = ("image", "class", "pixels", "share", "size", "unit", "objects")
_ROWS_AT_ONCE, _DIGITS = 10_000, 10


def columns_to_rows(columns: Columns) -> Iterator[Row]:
    """Turn columns of NumPy values into rows of Python's own types."""
    for start in range(0, len(columns["image"]), _ROWS_AT_ONCE):
        lists = [values[start : start + _ROWS_AT_ONCE].tolist() for values in columns.values()]
        yield from (dict(zip(columns, cells, strict=True)) for cells in zip(*lists, strict=True))


def stream_csv(header: Iterable[str], rows: Iterable[Row]) -> Iterator[bytes]:
    """Yield a CSV file piece by piece. A cell that a row lacks, or that is NaN, is empty."""
    header, rows = list(header), iter(rows)
    yield csv_bytes([header])
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        yield csv_bytes([_cell(row.get(name)) for name in header] for row in some)


def class_csv(rows: Sequence[Row]) -> bytes:
    """Encode the table of classes. It has a column for regions only if there are any."""
    of_regions = ["region"] if any("region" in row for row in rows) else []
    return b"".join(stream_csv([CLASS_COLUMNS[0], *of_regions, *CLASS_COLUMNS[1:]], rows))


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    if isnan(value):
        return None
    rounded = float(f"{value:.{_DIGITS}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
