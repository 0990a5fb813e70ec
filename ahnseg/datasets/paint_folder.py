"""The files of the folder that `ahnseg paint` writes. docs/formats.md describes them."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ahnseg.annotations.shapes import class_name
from ahnseg.errors import AhnsegError, about
from ahnseg.files.atomic import write_atomically
from ahnseg.files.identity import digest
from ahnseg.files.reading import read_text
from ahnseg.imaging.classes import VOID, ClassTable, Colour, hex_colour
from ahnseg.masks.brush import Stroke, stroke_from_json

FORMAT_VERSION = 1
# One class number is kept free, to stand for a model's own answer.
MOST_CLASSES = 254


@dataclass(frozen=True)
class Palette:
    """The classes. `models` has the number of each class of a model, by its fingerprint."""

    names: tuple[str, ...]
    colours: tuple[Colour, ...]
    revision: int = 0
    models: dict[str, list[int]] = field(default_factory=dict)

    def table(self) -> ClassTable:
        return ClassTable(self.names, self.colours, tuple(range(len(self.names))), (VOID,))

    def rows(self) -> list[dict[str, str]]:
        pairs = zip(self.names, self.colours, strict=True)
        return [{"name": name, "color": hex_colour(colour)} for name, colour in pairs]


@dataclass(frozen=True)
class History:
    """One photo's strokes. Every change raises the `revision`.

    `undone` are the strokes that redo brings back, last first. `accepted` is the `digest` that the
    strokes had when the mask was stored.
    """

    strokes: tuple[Stroke, ...] = ()
    undone: tuple[Stroke, ...] = ()
    revision: int = 0
    accepted: str | None = None

    def digest(self) -> str:
        return digest(json.dumps([vars(stroke) for stroke in self.strokes]).encode())


@dataclass(frozen=True)
class PaintFolder:
    """A photo's `name` is its path below images/, with its extension."""

    root: Path

    @property
    def palette_file(self) -> Path:
        return self.root / "paint.json"

    def photo_file(self, name: Path) -> Path:
        return self.root / "images" / name

    def history_file(self, name: Path) -> Path:
        return self.root / "strokes" / name.parent / f"{name.stem}.json"

    def mask_file(self, name: Path) -> Path:
        return self.root / "masks" / name.parent / f"{name.stem}.png"

    def read_palette(self) -> Palette:
        with _stored_record(self.palette_file) as record:
            names, colours = classes_from_json(record["classes"])
            models = {
                key: [range(len(names))[number] for number in numbers]
                for key, numbers in record["models"].items()
            }
            return Palette(names, colours, int(record["revision"]), models)

    def write_palette(self, palette: Palette) -> None:
        record = {"revision": palette.revision, "classes": palette.rows(), "models": palette.models}
        _store_record(self.palette_file, record)

    def read_history(self, name: Path, classes: int) -> History:
        if not self.history_file(name).exists():
            return History()
        with _stored_record(self.history_file(name)) as record:
            return History(
                strokes=tuple(stroke_from_json(each, classes) for each in record["strokes"]),
                undone=tuple(stroke_from_json(each, classes) for each in record["undone"]),
                revision=int(record["revision"]),
                accepted=record["accepted"],
            )

    def write_history(self, name: Path, history: History) -> None:
        _store_record(self.history_file(name), asdict(history))


def classes_from_json(rows: Any) -> tuple[tuple[str, ...], tuple[Colour, ...]]:
    """The names and the colours."""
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
    return tuple(names), tuple(colours)


def _store_record(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION} | record).encode())


@contextmanager
def _stored_record(path: Path) -> Iterator[dict[str, Any]]:
    """The file's JSON. If the block cannot make sense of it, the file is called damaged."""
    with about(path):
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
