"""The files of the folder that `ahnseg paint` writes. docs/formats.md describes them."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ahnseg.errors import AhnsegError, count_of, error_context, param
from ahnseg.geometry import Grid, size_text
from ahnseg.image.bands import BandChoice, pack_band_choice
from ahnseg.image.classes import VOID, ClassTable, Colour, hex_colour
from ahnseg.io.digests import digest
from ahnseg.io.listing import images_and_arrays, is_plain_folder
from ahnseg.io.text import read_text
from ahnseg.io.write import write_atomically
from ahnseg.labels.annotations import class_name
from ahnseg.labels.brush import Stroke
from ahnseg.labels.edits import Edit, edit_from_json, leave_a_trace

FORMAT_VERSION = 3
# One class number is kept free, to stand for a model's own answer.
MOST_CLASSES = 254
# For a history that does not state its image's shape.
_LARGE_IMAGE = (2**14, 2**14)
File = TypeVar("File")


@dataclass(frozen=True)
class Palette:
    """The classes of a painted folder.

    `models` has the number of each class of a model, by its fingerprint. A `removed` class maps to
    the one that it was merged into, or to None. It keeps its number, so no stroke or mask is
    rewritten, and it can be brought back. `reading` has the options with which the images are read,
    as arguments of `pack_band_choice`.
    """

    names: tuple[str, ...]
    colours: tuple[Colour, ...]
    revision: int = 0
    models: dict[str, list[int]] = field(default_factory=dict)
    removed: dict[int, int | None] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def in_use(self) -> list[int]:
        return [number for number in range(len(self.names)) if number not in self.removed]

    def table(self) -> ClassTable:
        """Return the table of all the classes, by which masks are stored."""
        return self._table_of(range(len(self.names)))

    def table_in_use(self) -> ClassTable:
        return self._table_of(self.in_use)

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

    def unmerged(self) -> "Palette":
        """Return the palette without its merges. Only the classes that are gone stay removed."""
        is_gone = self.merge_table() == VOID
        return replace(self, removed={number: None for number in self.removed if is_gone[number]})

    def in_force(self, edits: Sequence[Edit]) -> tuple[Edit, ...]:
        """Apply the merge table to edits, and leave out those of removed classes."""
        merge_table = self.merge_table().tolist()
        return tuple(
            edit if edit.label is None else replace(edit, label=merge_table[edit.label])
            for edit in edits
            if edit.label is None or merge_table[edit.label] != VOID
        )


@dataclass(frozen=True)
class Earlier:
    """How a sheet stood before its mask was stored or taken back, or its work was removed.

    Undo goes back to it once the strokes have the digest `until` again.
    """

    strokes: tuple[Edit, ...]
    accepted: str | None
    had_mask: bool
    until: str


@dataclass(frozen=True)
class History:
    """One sheet's edits. Every change raises the `revision`.

    Attributes:
        strokes: The edits, in order, those of objects included.
        undone: The edits that redo brings back, last first.
        accepted: The `digest` that the edits had when the mask was stored.
        slices: How many the image was read with. Without it, only a TIFF's first page was read.
        shape: The sheet's (height, width).
        lengths: Those of the file's axes in space and time, as it was read.
        cut: For a stack, the file's axes, and then those that the slices' axes run along.
    """

    strokes: tuple[Edit, ...] = ()
    undone: tuple[Edit, ...] = ()
    revision: int = 0
    accepted: str | None = None
    earlier: Earlier | None = None
    slices: int | None = None
    shape: tuple[int, ...] | None = None
    lengths: tuple[int, ...] | None = None
    cut: str | None = None

    def on(self, grid: Grid) -> "History":
        """Record the grid that the sheet is painted on."""
        layout, slices = grid.layout, grid.shape[0] if grid.is_stack else 1
        cut = f"{layout.axes} {layout.order}" if grid.is_stack else None
        return replace(self, slices=slices, shape=grid.shape[-2:], lengths=layout.shape, cut=cut)

    def without_edits(self) -> "History":
        return replace(self, strokes=(), undone=(), earlier=None)

    def require_fit(self, grid: Grid) -> None:
        """Refuse a grid on which the edits would mean other pixels."""
        now = self.on(grid)
        pairs = (self.slices, now.slices), (self.shape, now.shape), (self.cut, now.cut)
        if any(then and then != own for then, own in pairs):
            raise AhnsegError(
                f"was painted as {count_of(self.slices or 1, 'slice')}, but is now cut "
                f"differently, as {size_text(grid.shape)}; give {param('axes')} and "
                f"{param('spacing')} as they were when it was painted"
            )

    def digest(self) -> str:
        return _digest_of([json.dumps(edit.to_json()) for edit in self.strokes])

    def since_accepted(self) -> tuple[Edit, ...]:
        """Return the edits that the mask does not hold yet."""
        texts = [json.dumps(edit.to_json()) for edit in self.strokes] if self.accepted else []
        for count in range(len(texts), 0, -1):
            if _digest_of(texts[:count]) == self.accepted:
                return self.strokes[count:]
        return self.strokes

    def state(self, has_mask: bool, palette: Palette) -> str:
        """Say what the sheet gives training: it is "new", "painted", "accepted" or "changed"."""
        edits = palette.in_force(self.since_accepted() if has_mask else self.strokes)
        shows = leave_a_trace(edits, self.shape or _LARGE_IMAGE)
        if not has_mask:
            return "painted" if shows else "new"
        has_only_strokes = all(isinstance(edit, Stroke) for edit in edits)
        return "accepted" if has_only_strokes and not shows else "changed"

    def as_painted(self, choice: BandChoice) -> BandChoice:
        """Make a choice read the file's unnamed axes as they were read for painting."""
        is_stack = (self.slices or 1) > 1
        how = replace(choice.read_options, partner=self.lengths, wants_volume=is_stack)
        return replace(choice, read_options=how)


def _digest_of(texts: Sequence[str]) -> str:
    return digest(f"[{', '.join(texts)}]".encode())


class Accepted(NamedTuple, Generic[File]):
    """The files of an accepted sheet.

    Only the `mask` must exist. `instances` numbers its objects, and `removed` has the pixels of
    the classes that were removed or merged at the time.
    """

    mask: File
    instances: File
    removed: File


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

    def accepted_files(self, sheet: Sheet) -> Accepted[Path]:
        removed = self._file(sheet, "removed", ".removed.png" if sheet.slice else ".png")
        return Accepted(self.mask_file(sheet), self._file(sheet, "instances", ".tif"), removed)

    def earlier_file(self, file: Path) -> Path:
        """Return where an accepted file is kept for undo, once it has been replaced."""
        return self.root / ".earlier" / file.relative_to(self.root)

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
        files = images_and_arrays(self.images) if self.images.is_dir() else []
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
            palette = replace(palette, reading=dict(record.get("reading", {})))
            choice_from(palette.reading)
            return replace(palette, revision=int(record["revision"]), models=models)

    def stored_reading(self) -> dict[str, Any]:
        """Return the options that the work was painted with. A copy that is a folder is a stack."""
        if not (self.palette_file.exists() and (copies := self.copies())):
            return {}
        has_stacks = any(is_plain_folder(self.images / name) for name in copies)
        return self.read_palette().reading | ({"stack": True} if has_stacks else {})

    def write_palette(self, palette: Palette) -> None:
        record = {"revision": palette.revision, "classes": palette.rows(), "models": palette.models}
        _store_record(self.palette_file, record | {"reading": palette.reading})

    def read_history(self, sheet: Sheet, classes: int) -> History:
        def strokes(records: Any) -> tuple[Edit, ...]:
            return tuple(edit_from_json(each, classes, shape) for each in records)

        if not self.history_file(sheet).exists():
            return History()
        with _stored_record(self.history_file(sheet)) as record:
            earlier = record.get("earlier")
            shape, lengths = (
                record.get(key) and tuple(map(int, record[key])) for key in ("shape", "lengths")
            )
            return History(
                strokes=strokes(record["strokes"]),
                undone=strokes(record["undone"]),
                revision=int(record["revision"]),
                accepted=record["accepted"],
                earlier=earlier and Earlier(**earlier | {"strokes": strokes(earlier["strokes"])}),
                slices=record.get("slices") and int(record["slices"]),
                shape=shape,
                lengths=lengths,
                cut=record.get("cut"),
            )

    def write_history(self, sheet: Sheet, history: History) -> None:
        _store_record(self.history_file(sheet), vars(history))


def choice_from(reading: dict[str, Any]) -> BandChoice:
    arguments: dict[str, Any] = {"bands": None} | reading
    return pack_band_choice(**arguments)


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
    def to_json(part: Edit | Earlier) -> dict[str, Any]:
        return vars(part) if isinstance(part, Earlier) else part.to_json()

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
