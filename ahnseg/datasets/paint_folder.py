"""The files of the folder that `ahnseg paint` writes. docs/formats.md describes them."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.image.classes import VOID, ClassTable, Colour, hex_colour
from ahnseg.io.digests import digest
from ahnseg.io.listing import image_tree
from ahnseg.io.text import read_text
from ahnseg.io.write import write_atomically
from ahnseg.labels.annotations import class_name
from ahnseg.labels.brush import Stroke, stroke_from_json

FORMAT_VERSION = 2
# One class number is kept free, to stand for a model's own answer.
MOST_CLASSES = 254


@dataclass(frozen=True)
class Palette:
    """The classes of a painted folder.

    `models` has the number of each class of a model, by its fingerprint. A `removed` class maps to
    the one that it was merged into, or to None. It keeps its number, so no stroke or mask is
    rewritten, and it can be brought back.
    """

    names: tuple[str, ...]
    colours: tuple[Colour, ...]
    revision: int = 0
    models: dict[str, list[int]] = field(default_factory=dict)
    removed: dict[int, int | None] = field(default_factory=dict)

    def table(self) -> ClassTable:
        """Return the table of all the classes, by which masks are stored."""
        return self._table_of(range(len(self.names)))

    def table_in_use(self) -> ClassTable:
        return self._table_of([n for n in range(len(self.names)) if n not in self.removed])

    def _table_of(self, numbers: Sequence[int]) -> ClassTable:
        names = tuple(self.names[n] for n in numbers)
        colours = tuple(self.colours[n] for n in numbers)
        return ClassTable(names, colours, tuple(numbers), (VOID,))

    def rows(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            {"name": name, "color": hex_colour(colour)}
            for name, colour in zip(self.names, self.colours, strict=True)
        ]
        for number, target in self.removed.items():
            rows[number] |= {"removed": True, "into": target}
        return rows

    def merge_table(self) -> np.ndarray:
        """Return the merge table: the class that each stored number now counts as, or VOID."""
        merge_table = np.arange(VOID + 1, dtype=np.uint8)
        for number in self.removed:
            target: int | None = number
            for _ in range(len(self.removed)):
                target = None if target is None else self.removed.get(target, target)
            merge_table[number] = VOID if target is None or target in self.removed else target
        return merge_table

    def in_force(self, strokes: Sequence[Stroke]) -> tuple[Stroke, ...]:
        """Apply the merge table to strokes, and leave out those of removed classes."""
        merge_table = self.merge_table().tolist()
        return tuple(
            stroke if stroke.label is None else replace(stroke, label=merge_table[stroke.label])
            for stroke in strokes
            if stroke.label is None or merge_table[stroke.label] != VOID
        )


@dataclass(frozen=True)
class Earlier:
    """How a sheet stood before its mask was stored or taken back, or its work was removed.

    Undo goes back to it once the strokes have the digest `until` again.
    """

    strokes: tuple[Stroke, ...]
    accepted: str | None
    had_mask: bool
    until: str


@dataclass(frozen=True)
class History:
    """One sheet's strokes. Every change raises the `revision`.

    `undone` are the strokes that redo brings back, last first. `accepted` is the `digest` that the
    strokes had when the mask was stored. `slices` is how many the image was read with. Without
    it, only a TIFF's first page was read.
    """

    strokes: tuple[Stroke, ...] = ()
    undone: tuple[Stroke, ...] = ()
    revision: int = 0
    accepted: str | None = None
    earlier: Earlier | None = None
    slices: int | None = None

    def digest(self) -> str:
        return strokes_digest(self.strokes)

    def since_accepted(self) -> tuple[Stroke, ...]:
        """Return the strokes that the mask does not hold yet."""
        for count in range(len(self.strokes), 0, -1) if self.accepted else ():
            if strokes_digest(self.strokes[:count]) == self.accepted:
                return self.strokes[count:]
        return self.strokes


def strokes_digest(strokes: Sequence[Stroke]) -> str:
    return digest(json.dumps([stroke.to_json() for stroke in strokes]).encode())


@dataclass(frozen=True)
class Sheet:
    """What is painted on: an image, or one slice of a stack. `name` is its path below images/."""

    name: Path
    slice: int = 0


@dataclass(frozen=True)
class PaintFolder:
    """The paths of the files in a painted folder."""

    root: Path

    @property
    def palette_file(self) -> Path:
        return self.root / "paint.json"

    @property
    def images(self) -> Path:
        return self.root / "images"

    def history_file(self, sheet: Sheet) -> Path:
        return self._file(sheet, "strokes", ".json")

    def mask_file(self, sheet: Sheet) -> Path:
        return self._file(sheet, "masks", ".png")

    def earlier_mask_file(self, sheet: Sheet) -> Path:
        return self.root / ".earlier" / self.mask_file(sheet).relative_to(self.root)

    def _file(self, sheet: Sheet, kind: str, suffix: str) -> Path:
        if sheet.slice:
            return self._slices(sheet.name) / f"{sheet.slice}{suffix}"
        return self.root / kind / sheet.name.parent / f"{sheet.name.stem}{suffix}"

    def _slices(self, name: Path) -> Path:
        return self.root / "slices" / name.parent / name.stem

    def sheets(self, name: Path) -> list[Sheet]:
        """List the slices of one image that have files."""
        stems = {path.stem for path in self._slices(name).glob("*.*") if path.stem.isdecimal()}
        sheets = [Sheet(name, number) for number in sorted({0, *map(int, stems)})]
        return [s for s in sheets if self.history_file(s).exists() or self.mask_file(s).exists()]

    def copies(self) -> list[Path]:
        """List the names of the images that the folder holds. One may be a folder of slices."""
        files = image_tree(self.images) if self.images.is_dir() else []
        names = [file.relative_to(self.images) for file in files]
        own = {name.parent / name.stem for name in names}
        parents = {name.parent for name in names} - own - {Path()}
        stacks = {parent for parent in parents if self.sheets(parent)}
        return sorted(stacks | {name for name in names if name.parent not in stacks})

    def read_palette(self) -> Palette:
        with _stored_record(self.palette_file) as record:
            palette = palette_from_json(record["classes"])
            models = {
                key: [range(len(palette.names))[number] for number in numbers]
                for key, numbers in record["models"].items()
            }
            return replace(palette, revision=int(record["revision"]), models=models)

    def write_palette(self, palette: Palette) -> None:
        record = {"revision": palette.revision, "classes": palette.rows(), "models": palette.models}
        _store_record(self.palette_file, record)

    def read_history(self, sheet: Sheet, classes: int) -> History:
        def strokes(records: Any) -> tuple[Stroke, ...]:
            return tuple(stroke_from_json(each, classes) for each in records)

        if not self.history_file(sheet).exists():
            return History()
        with _stored_record(self.history_file(sheet)) as record:
            earlier = record.get("earlier")
            return History(
                strokes=strokes(record["strokes"]),
                undone=strokes(record["undone"]),
                revision=int(record["revision"]),
                accepted=record["accepted"],
                earlier=earlier and Earlier(**earlier | {"strokes": strokes(earlier["strokes"])}),
                slices=record.get("slices") and int(record["slices"]),
            )

    def write_history(self, sheet: Sheet, history: History) -> None:
        _store_record(self.history_file(sheet), vars(history))


def palette_from_json(rows: Any) -> Palette:
    if not (isinstance(rows, list) and 2 <= len(rows) <= MOST_CLASSES):
        raise AhnsegError(f"there must be 2 to {MOST_CLASSES} classes")
    names: list[str] = []
    colours: list[Colour] = []
    for row in rows:
        name, colour = (row.get("name"), row.get("color")) if isinstance(row, dict) else ("", "")
        name = class_name(name)
        if name.casefold() in map(str.casefold, names):
            raise AhnsegError(f"two classes are named {name!r}; choose another name")
        if not (isinstance(colour, str) and re.fullmatch("#[0-9a-fA-F]{6}", colour)):
            raise AhnsegError(f"the class {name!r} needs a colour such as #33aa55")
        red, green, blue = bytes.fromhex(colour[1:])
        if (red, green, blue) in colours:
            raise AhnsegError(f"two classes have the colour {colour}; choose another colour")
        names.append(name)
        colours.append((red, green, blue))
    removed = {number: row.get("into") for number, row in enumerate(rows) if row.get("removed")}
    if len(rows) - len(removed) < 2:
        raise AhnsegError("at least two classes must stay; add another first")
    for into in removed.values():
        if into is not None and not (type(into) is int and 0 <= into < len(rows)):
            raise AhnsegError("a class can only be merged into another of the classes")
    return Palette(tuple(names), tuple(colours), removed=removed)


def _store_record(path: Path, record: dict[str, Any]) -> None:
    def to_json(part: Stroke | Earlier) -> dict[str, Any]:
        return part.to_json() if isinstance(part, Stroke) else vars(part)

    text = json.dumps({"format_version": FORMAT_VERSION} | record, default=to_json)
    write_atomically(path, text.encode())


@contextmanager
def _stored_record(path: Path) -> Iterator[dict[str, Any]]:
    """Read the file's JSON. If the block cannot make sense of it, the file is called damaged."""
    with error_context(path):
        text = read_text(path)
        try:
            record = json.loads(text)
            if record["format_version"] > FORMAT_VERSION:
                raise AhnsegError("was written by a later release; upgrade ahnseg")
            yield record
        except AhnsegError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
            raise AhnsegError("is damaged; restore it from a backup, or move it away") from None
