"""The classes of another system's score channels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ahnseg.errors import AhnsegError, param
from ahnseg.imaging.classes import ClassTable, complete_colours, numbered_classes
from ahnseg.masks.class_file import ClassRow, read_class_file
from ahnseg.runtime.messages import log

Classes = str | Path | Sequence[str]
Rows = tuple[ClassRow, ...]


def class_rows(classes: Classes | None) -> Rows | None:
    """From the path of a class table, or from names in order."""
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
    """A row for each channel, in order of index. Ignored rows count only if they must."""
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
    """The rows as they are. One with no index has its position."""
    numbered = [replace(r, index=n) if r.index is None else r for n, r in enumerate(rows)]
    kept = [row for row in numbered if not row.ignore]
    return ClassTable(
        tuple(row.name for row in kept),
        complete_colours([row.colour for row in kept]),
        tuple(row.index or 0 for row in kept),
        tuple(row.index or 0 for row in numbered if row.ignore),
    )
