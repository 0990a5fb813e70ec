"""Keep the user's edits and accepted masks. Each change is on the disk before it is in force."""

import shutil
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ahnseg.datasets.paint_folder import (
    MOST_CLASSES,
    Accepted,
    Earlier,
    History,
    PaintFolder,
    Palette,
    Sheet,
)
from ahnseg.errors import AhnsegError
from ahnseg.geometry import Grid
from ahnseg.image.classes import complete_colours
from ahnseg.io.digests import digest
from ahnseg.io.listing import folder_entries
from ahnseg.io.source import Source
from ahnseg.io.write import atomic_path, atomic_writer, remove, write_atomically
from ahnseg.labels.edits import Edit
from ahnseg.paint.image_list import ListedImage, match_images, stamp_of
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import log

_FIRST_CLASSES = Palette(("background", "object"), ((47, 125, 246), (255, 138, 30)))
Contents = Accepted[bytes | None]
_NO_FILES: Contents = Accepted(None, None, None)


class Outdated(Exception):
    """The change was made in a tab that had not seen the latest one."""


class Replaced(Outdated):
    """The image's file was overwritten after it was shown."""


class Project:
    """The stored work of a painted folder.

    Any thread may call any method. One that holds the `lock` sees no change meanwhile.
    """

    def __init__(self, root: Path, images: Sequence[ListedImage], model: Model | None) -> None:
        self.folder, self.lock = PaintFolder(root), threading.RLock()
        self.palette = _open_palette(self.folder, model)
        listed, self.left_out = match_images(images, self.folder)
        for image in self.left_out:
            log.warning("%s: left out, as it is %s", image.path, image.note)
        self._paths = {image.stored_as: image.path for image in listed}
        # Each image's edition and grid when it was last read, and the edition of each new copy.
        self.opened: dict[Path, tuple[str, Grid]] = {}
        self._copied: dict[Path, str] = {}
        # How each image with work was read. These histories have no edits.
        self.painted_as: dict[Path, History] = {}
        # Only a summary of each sheet with work stays in memory.
        self._states: dict[Path, dict[int, str]] = {name: {} for name in self._paths}
        self._versions: dict[Sheet, str] = {}
        self._summarise_all()
        given = {image.path for image in images}
        self.images = [p for p in listed if p.path in given or self._states[p.stored_as]]

    def history(self, sheet: Sheet) -> History:
        return self.folder.read_history(sheet, len(self.palette.names))

    def history_at(self, sheet: Sheet, revision: int) -> History:
        history = self.history(sheet)
        if history.revision != revision:
            raise Outdated
        return history

    def image_file(self, name: Path) -> Path:
        """Return the copy that its labels belong to, once there is one."""
        copy = self.folder.images / name
        return copy if copy.exists() else self._paths[name]

    def edition(self, name: Path) -> str:
        """Return a text that changes when the image is overwritten. Its copy never is."""
        with self.lock:
            if (self.folder.images / name).exists():
                return self._copied.get(name, "copy")
            return stamp_of(self._paths[name])

    def require_edition(self, name: Path, edition: str) -> None:
        if edition != self.edition(name):
            raise Replaced

    def mask(self, sheet: Sheet) -> Source | None:
        file = self.folder.mask_file(sheet)
        return Source(file) if file.exists() else None

    def unsettled(self, sheet: Sheet, history: History) -> tuple[Edit, ...]:
        """Return the edits that no accepted mask holds."""
        return history.since_accepted() if self.mask(sheet) else history.strokes

    def can_undo(self, sheet: Sheet, history: History) -> bool:
        return bool(_earlier_to_undo(history) or self.unsettled(sheet, history))

    def versions(self) -> dict[Sheet, str]:
        """Map each sheet with work to a text that changes whenever that work does."""
        with self.lock:
            return dict(self._versions)

    def slice_states(self, name: Path) -> dict[int, str]:
        """Return the state of each slice with work.

        One is "changed" if it has edits that its mask lacks.
        """
        with self.lock:
            return dict(self._states[name])

    def image_state(self, name: Path) -> str:
        """Sum up its slices' states. A stack that has only some of them accepted is "partial"."""
        states = list(self.slice_states(name).values())
        if set(states) == {"accepted"} and len(states) < (self.painted_as[name].slices or 1):
            return "partial"
        return next((each for each in ("changed", "painted", "accepted") if each in states), "new")

    def set_classes(self, revision: int, classes: Palette) -> None:
        with self.lock:
            if revision != self.palette.revision:
                raise Outdated
            if len(classes.names) < len(self.palette.names):
                raise AhnsegError("a class cannot be left out of the list; mark it as removed")
            before = self.palette
            palette = replace(classes, revision=revision + 1, models=before.models)
            self._store_palette(replace(palette, reading=before.reading))
            if palette.removed != before.removed:
                self._summarise_all()

    def set_reading(self, reading: dict[str, Any]) -> None:
        with self.lock:
            if reading != self.palette.reading:
                self._store_palette(replace(self.palette, reading=reading))

    def _store_palette(self, palette: Palette) -> None:
        self.folder.write_palette(palette)
        self.palette = palette

    def paint(self, sheet: Sheet, revision: int, stroke: Edit) -> None:
        """Store an edit. An edit overwrites no work, so it is kept even if it raises Outdated."""
        with self.lock:
            history = self.history(sheet)
            if revision + 1 == history.revision and history.strokes[-1:] == (stroke,):
                return  # it was sent again, as the reply was lost
            self._store(sheet, replace(history, strokes=(*history.strokes, stroke), undone=()))
            if revision != history.revision:
                raise Outdated

    def undo(self, sheet: Sheet, revision: int) -> None:
        with self.lock:
            history = self.history_at(sheet, revision)
            if earlier := _earlier_to_undo(history):
                kept = [self.folder.earlier_file(f) for f in self.folder.accepted_files(sheet)]
                contents = _read_files(kept) if earlier.had_mask else _NO_FILES
                _write_files(self.folder.accepted_files(sheet), contents)
                before = replace(history, strokes=earlier.strokes, accepted=earlier.accepted)
                self._store(sheet, replace(before, earlier=None))
            elif self.unsettled(sheet, history):
                undone = history.undone + history.strokes[-1:]
                self._store(sheet, replace(history, strokes=history.strokes[:-1], undone=undone))

    def redo(self, sheet: Sheet, revision: int) -> None:
        with self.lock:
            history = self.history_at(sheet, revision)
            if history.undone:
                strokes = history.strokes + history.undone[-1:]
                self._store(sheet, replace(history, strokes=strokes, undone=history.undone[:-1]))

    def accept(self, sheet: Sheet, revision: int, content: Contents) -> None:
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(sheet, history, replace(history, accepted=history.digest()), content)

    def withdraw(self, sheet: Sheet, revision: int) -> None:
        """Take an accepted mask back. The strokes stay."""
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(sheet, history, replace(history, accepted=None), _NO_FILES)

    def clear(self, sheet: Sheet, revision: int) -> None:
        """Remove the mask and the strokes."""
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(
                sheet, history, replace(history, strokes=(), accepted=None), _NO_FILES
            )

    def _replace_mask(
        self, sheet: Sheet, before: History, after: History, content: Contents
    ) -> None:
        """Replace the accepted files, and keep what undo needs."""
        self._keep_copy(sheet.name)
        files, had_mask = self.folder.accepted_files(sheet), self.mask(sheet) is not None
        if had_mask:
            _write_files([self.folder.earlier_file(file) for file in files], _read_files(files))
        _write_files(files, content)
        earlier = Earlier(before.strokes, before.accepted, had_mask, after.digest())
        self._store(sheet, replace(after, earlier=earlier))

    def _store(self, sheet: Sheet, history: History) -> None:
        self._keep_copy(sheet.name)
        if sheet.name in self.opened:
            history = history.on(self.opened[sheet.name][1])
        history = replace(history, revision=history.revision + 1)
        self.folder.write_history(sheet, history)
        self._summarise(sheet, history)

    def _summarise_all(self) -> None:
        for name in self._paths:
            for sheet in self.folder.sheets(name):
                self._summarise(sheet, self.history(sheet))

    def _summarise(self, sheet: Sheet, history: History) -> None:
        states, mask = self._states[sheet.name], self.mask(sheet)
        states.pop(sheet.slice, None)
        self._versions.pop(sheet, None)
        if (state := history.state(mask is not None, self.palette)) != "new":
            states[sheet.slice] = state
        if mask or history.strokes:
            self._versions[sheet] = f"{history.digest()} {mask and digest(mask.read())}"
        if history.shape or sheet.name not in self.painted_as:
            self.painted_as[sheet.name] = history.without_edits()

    def _keep_copy(self, name: Path) -> None:
        """Copy an image into the folder, which is then a whole data set wherever the images go."""
        copy, own = self.folder.images / name, Source(self._paths[name])
        if copy.exists():
            return
        edition = self.opened.get(name, ["unread"])[0]
        self.require_edition(name, edition)
        if own.is_folder:
            with atomic_path(copy) as partial:
                shutil.copytree(own.path, partial, copy_function=shutil.copyfile)
        else:
            for file in (*own.sidecars(), own):
                target = copy.with_name(copy.stem + file.path.name[len(own.path.stem) :])
                with file.open() as original, atomic_writer(target) as stream:
                    shutil.copyfileobj(original, stream)
        if stamp_of(own.path) != edition:  # it changed while it was copied
            remove(copy)
            raise Replaced
        self._copied[name] = edition


def _read_files(files: Sequence[Path]) -> Contents:
    others = (Source(file).read() if file.exists() else None for file in files[1:])
    return Accepted(Source(files[0]).read(), *others)


def _write_files(files: Sequence[Path], contents: Contents) -> None:
    """Write or remove each accepted file. The mask comes last, as it makes the others count."""
    for file, content in zip(files[::-1], contents[::-1], strict=True):
        if content is None:
            file.unlink(missing_ok=True)
        else:
            write_atomically(file, content)


def _earlier_to_undo(history: History) -> Earlier | None:
    """Return the earlier state that Undo would restore, if no stroke has come since."""
    earlier = history.earlier
    return earlier if earlier and earlier.until == history.digest() else None


def _open_palette(folder: PaintFolder, model: Model | None) -> Palette:
    if folder.palette_file.exists():
        palette = folder.read_palette()
    elif folder_entries(folder.root):
        raise AhnsegError(
            f"{folder.root}: holds other files, which might be overwritten; give -o a new folder"
        )
    else:
        palette = Palette((), ()) if model else _FIRST_CLASSES
    if model and model.fingerprint not in palette.models:
        palette = _with_classes_of(model, palette)
    folder.write_palette(palette)
    return palette


def _with_classes_of(model: Model, palette: Palette) -> Palette:
    """Add a model's classes to the palette.

    Classes are matched by name, once, so that they can be renamed afterwards.
    """
    names, colours, numbers = list(palette.names), list(palette.colours), []
    for name, colour in zip(model.class_names, model.colours, strict=True):
        known = [each.casefold() for each in names]
        if name.casefold() in known:
            numbers.append(known.index(name.casefold()))
        else:
            numbers.append(len(names))
            names.append(name)
            colours.append(complete_colours([None], colours)[0] if colour in colours else colour)
    if len(names) > MOST_CLASSES:
        raise AhnsegError(
            f"{model.name}: brings the classes to {len(names)}, and painting allows "
            f"{MOST_CLASSES}; leave --model out"
        )
    models = palette.models | {model.fingerprint: numbers}
    palette = replace(palette, names=tuple(names), colours=tuple(colours), models=models)
    return replace(palette, revision=palette.revision + 1)
