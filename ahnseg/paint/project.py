"""Keep the user's strokes and accepted masks. Each change is on the disk before it is in force."""

import os
import shutil
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np

from ahnseg.datasets.paint_folder import (
    MOST_CLASSES,
    Earlier,
    History,
    PaintFolder,
    Palette,
    Sheet,
)
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import complete_colours
from ahnseg.image.label_maps import plain_encoding
from ahnseg.io.digests import digest, file_digest, fold_name, input_digest
from ahnseg.io.listing import folder_entries, natural_order, stem_of
from ahnseg.io.source import Source
from ahnseg.io.write import atomic_path, atomic_writer, write_atomically
from ahnseg.labels.brush import Stroke
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import log

_GLIMPSE_BYTES = 1 << 14
_FIRST_CLASSES = Palette(("background", "object"), ((47, 125, 246), (255, 138, 30)))


@dataclass(frozen=True)
class ListedImage:
    """An image of the project.

    `name` is its path below the folder of images. Its work is `stored_as` that, or another.
    """

    path: Path
    name: Path
    stored_as: Path = Path()
    note: str = ""


def match_images(
    images: Sequence[ListedImage], folder: PaintFolder
) -> tuple[list[ListedImage], list[ListedImage]]:
    """List the images to show, with all that the folder has work on, and those left out."""
    copies, contents = folder.copies(), _Contents()
    for copy in copies:
        contents.add(folder.images / copy, copy)
    taken = {_stem(copy) for copy in copies}
    listed: dict[Path, ListedImage] = {}
    left_out = []
    for image in sorted(images, key=lambda image: natural_order(image.name.as_posix())):
        same = contents.names_of(image.path)
        if unclaimed := [name for name in same if name not in listed]:
            stored_as = image.name if image.name in unclaimed else unclaimed[0]
        elif same:
            left_out.append(replace(image, note=f"the same image as {listed[same[0]].name}"))
            continue
        else:
            stored_as = _free_name(image.name, taken)
            taken.add(_stem(stored_as))
            contents.add(image.path, stored_as)
        note = "" if stored_as == image.name else f"stored as {stored_as}"
        listed[stored_as] = replace(image, stored_as=stored_as, note=note)
    for copy in sorted(set(copies) - set(listed), key=lambda copy: natural_order(copy.as_posix())):
        listed[copy] = ListedImage(folder.images / copy, copy, copy, "only in the output folder")
    return list(listed.values()), left_out


class _Contents:
    """Files by their content. Only those that look alike at a glimpse are read whole."""

    def __init__(self) -> None:
        self._by_glimpse: dict[object, list[tuple[Path, Path]]] = defaultdict(list)
        self._glimpse, self._digest = cache(_glimpse), cache(_digest)

    def add(self, path: Path, name: Path) -> None:
        self._by_glimpse[self._glimpse(path)].append((path, name))

    def names_of(self, path: Path) -> list[Path]:
        alike = self._by_glimpse[self._glimpse(path)]
        return [name for other, name in alike if self._digest(other) == self._digest(path)]


def _glimpse(path: Path) -> object:
    """Return a file's size and a hash of its middle, for a quick comparison.

    What cannot be read is like nothing else.
    """
    source = Source(path)
    try:
        with (max(source.sidecars(), key=str) if source.is_folder else source).open() as stream:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(size // 2)
            return size, hash(stream.read(_GLIMPSE_BYTES))
    except (AhnsegError, ValueError):
        return path


def _digest(path: Path) -> str:
    """Hash an image's content.

    Sidecars do not count, as GIS programs add them to a file that they merely open.
    """
    source = Source(path)
    try:
        return input_digest(source) if source.is_folder else file_digest(source)
    except AhnsegError:
        return str(path)


def _free_name(name: Path, taken: set[str]) -> Path:
    """Find a name that is not taken.

    No two images may share a file of strokes, in this run or with an earlier one.
    """
    if _stem(name) not in taken:
        return name
    stem = name.stem if name.stem == name.name else stem_of(name)
    names = (name.with_name(f"{stem}-{n}{name.name.removeprefix(stem)}") for n in count(2))
    return next(each for each in names if _stem(each) not in taken)


def _stem(name: Path) -> str:
    return fold_name((name.parent / name.stem).as_posix())


class Outdated(Exception):
    """The change was made in a tab that had not seen the latest one."""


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
        # How many slices each image has, once it has been read.
        self.slices: dict[Path, int] = {}
        # Only a summary of each sheet with work stays in memory.
        self._states: dict[Path, dict[int, str]] = {name: {} for name in self._paths}
        self._versions: dict[Sheet, str] = {}
        for name in self._paths:
            for sheet in self.folder.sheets(name):
                self._summarise(sheet, self.history(sheet))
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

    def mask(self, sheet: Sheet) -> Source | None:
        file = self.folder.mask_file(sheet)
        return Source(file) if file.exists() else None

    def unsettled(self, sheet: Sheet, history: History) -> tuple[Stroke, ...]:
        """Return the strokes that no accepted mask holds."""
        return history.since_accepted() if self.mask(sheet) else history.strokes

    def can_undo(self, sheet: Sheet, history: History) -> bool:
        return bool(_earlier_to_undo(history) or self.unsettled(sheet, history))

    def versions(self) -> dict[Sheet, str]:
        """Map each sheet with work to a text that changes whenever that work does."""
        with self.lock:
            return dict(self._versions)

    def slice_states(self, name: Path) -> dict[int, str]:
        """Return the state of each slice with work.

        One is "changed" if it has strokes that its mask lacks.
        """
        with self.lock:
            return dict(self._states[name])

    def image_state(self, name: Path) -> str:
        states = self.slice_states(name).values()
        return next((each for each in ("changed", "painted", "accepted") if each in states), "new")

    def set_classes(self, revision: int, classes: Palette) -> None:
        with self.lock:
            if revision != self.palette.revision:
                raise Outdated
            if len(classes.names) < len(self.palette.names):
                raise AhnsegError("a class cannot be left out of the list; mark it as removed")
            palette = replace(classes, revision=revision + 1, models=self.palette.models)
            self.folder.write_palette(palette)
            self.palette = palette

    def paint(self, sheet: Sheet, revision: int, stroke: Stroke) -> None:
        """Store a stroke. A stroke overwrites no work, so it is kept even if it raises Outdated."""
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
                kept = Source(self.folder.earlier_mask_file(sheet))
                self._write_mask(sheet, kept.read() if earlier.had_mask else None)
                before = replace(history, strokes=earlier.strokes, accepted=earlier.accepted)
                self._store(sheet, replace(before, earlier=None))
            elif self.unsettled(sheet, history):
                undone = history.undone + history.strokes[-1:]
                self._store(sheet, replace(history, strokes=history.strokes[:-1], undone=undone))

    def redo(self, sheet: Sheet, revision: int) -> None:
        with self.lock:
            history = self.history_at(sheet, revision)
            strokes = history.strokes + history.undone[-1:]
            self._store(sheet, replace(history, strokes=strokes, undone=history.undone[:-1]))

    def accept(self, sheet: Sheet, revision: int, numbers: np.ndarray) -> None:
        classes = self.palette.table()
        content = plain_encoding(classes).png(numbers, classes)
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(sheet, history, replace(history, accepted=history.digest()), content)

    def withdraw(self, sheet: Sheet, revision: int) -> None:
        """Take an accepted mask back. The strokes stay."""
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(sheet, history, replace(history, accepted=None), None)

    def clear(self, sheet: Sheet, revision: int) -> None:
        """Remove the mask and the strokes."""
        with self.lock:
            history = self.history_at(sheet, revision)
            self._replace_mask(sheet, history, replace(history, strokes=(), accepted=None), None)

    def _replace_mask(
        self, sheet: Sheet, before: History, after: History, content: bytes | None
    ) -> None:
        """Keep what undo needs."""
        self._keep_copy(sheet.name)
        if mask := self.mask(sheet):
            write_atomically(self.folder.earlier_mask_file(sheet), mask.read())
        self._write_mask(sheet, content)
        earlier = Earlier(before.strokes, before.accepted, mask is not None, after.digest())
        self._store(sheet, replace(after, earlier=earlier))

    def _write_mask(self, sheet: Sheet, content: bytes | None) -> None:
        if content is None:
            self.folder.mask_file(sheet).unlink(missing_ok=True)
        else:
            write_atomically(self.folder.mask_file(sheet), content)

    def _store(self, sheet: Sheet, history: History) -> None:
        self._keep_copy(sheet.name)
        slices = self.slices.get(sheet.name, history.slices)
        history = replace(history, revision=history.revision + 1, slices=slices)
        self.folder.write_history(sheet, history)
        self._summarise(sheet, history)

    def _summarise(self, sheet: Sheet, history: History) -> None:
        states, strokes = self._states[sheet.name], history.digest()
        if mask := self.mask(sheet):
            states[sheet.slice] = "accepted" if history.accepted == strokes else "changed"
            self._versions[sheet] = f"{strokes} {digest(mask.read())}"
        elif history.strokes:
            states[sheet.slice], self._versions[sheet] = "painted", strokes
        else:
            states.pop(sheet.slice, None)
            self._versions.pop(sheet, None)

    def _keep_copy(self, name: Path) -> None:
        """Copy an image into the folder, which is then a whole data set wherever the images go."""
        copy, own = self.folder.images / name, Source(self._paths[name])
        if copy.exists():
            return
        if own.is_folder:
            with atomic_path(copy) as partial:
                shutil.copytree(own.path, partial, copy_function=shutil.copyfile)
            return
        for file in (*own.sidecars(), own):
            target = copy.with_name(copy.stem + file.path.name[len(own.path.stem) :])
            with file.open() as original, atomic_writer(target) as stream:
                shutil.copyfileobj(original, stream)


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
    return Palette(tuple(names), tuple(colours), palette.revision + 1, models, palette.removed)
