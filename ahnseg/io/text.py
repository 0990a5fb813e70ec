"""Read text files, lists and CSV however they were saved, and write CSV that stays text."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ahnseg.errors import AhnsegError
from ahnseg.io.source import Source
from ahnseg.runtime.messages import tell_choice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_text(path: Path) -> str:
    return decode(Source(path).read(), path)


def list_entries(path: Path) -> list[tuple[int, str]]:
    """Read each line's number and text, without blank lines and comments."""
    lines = [(n, line.strip(" \t\"',;")) for n, line in enumerate(read_text(path).split("\n"), 1)]
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def decode(content: bytes, name: object) -> str:
    """Decode text, whatever its encoding, and give it plain newlines and spaces."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise AhnsegError(f"{name}: not readable as text; save it as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
        line = content[: error.start].count(b"\n") + 1
        tell_choice(
            f"{name}: line {line} is not UTF-8, so it was read as Windows-1252; "
            "if names look wrong, save the file as UTF-8"
        )
    if "\0" in text:
        raise AhnsegError(f"{name}: not a text file; save it as UTF-8 text")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", ""), ("\xa0", " ")):
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


def csv_readings(text: str, skip_spaces: bool = False) -> Iterator[list[tuple[int, list[str]]]]:
    """Split CSV by each usual delimiter in turn, and yield its rows with their line numbers.

    The caller takes the reading that has its headings. `csv.Sniffer` cannot do that, and is
    misled by colours such as 128,0,0. Empty rows and Excel's `sep=` line are left out.
    """
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=skip_spaces)
        try:
            rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
        except csv.Error as error:
            raise AhnsegError(f"not readable as CSV ({error}); check its quotes") from None
        yield [(line, row) for line, row in rows if not row[0].startswith("sep=")]


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """Encode CSV in which no text cell can run as a spreadsheet formula."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([as_plain_cell(cell) for cell in row] for row in rows)
    return buffer.getvalue().encode("utf-8", errors="backslashreplace")


def as_plain_cell(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip(" \n").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
