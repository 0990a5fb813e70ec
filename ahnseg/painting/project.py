"""What the user has painted and accepted. A change is on the disk before it is in force."""

import filecmp
import shutil
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.paint_folder import MOST_CLASSES, History, PaintFolder, Palette
from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import atomic_writer, write_atomically
from ahnseg.files.identity import folded
from ahnseg.files.listing import folder_entries
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import Colour, complete_colours
from ahnseg.imaging.label_images import plain_encoding
from ahnseg.masks.brush import Stroke
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import log

_FIRST_CLASSES = Palette(("background", "object"), ((47, 125, 246), (255, 138, 30)))


@dataclass(frozen=True)
class ListedPhoto:
    """`name` is its path below the folder of photos."""

    path: Path
    name: Path


class Outdated(Exception):
    """The change was made in a tab that had not seen the latest one."""


class Project:
    """Photos are known by their position in `photos`. Any thread may call any method."""

    def __init__(self, root: Path, photos: Sequence[ListedPhoto], model: Model | None) -> None:
        self.folder = PaintFolder(root)
        self.palette = _open_palette(self.folder, model)
        self.photos = _usable_photos(photos, self.folder)
        self._lock = threading.RLock()
        # Only a summary of each photo stays in memory.
        self.states: dict[int, str] = {}
        self.stroke_digests: dict[int, str] = {}
        for photo in range(len(self.photos)):
            self._summarise(photo, self.history(photo))

    def history(self, photo: int) -> History:
        return self.folder.read_history(self.photos[photo].name, len(self.palette.names))

    def photo_file(self, photo: int) -> Path:
        """The copy that its labels belong to, once there is one."""
        copy = self.folder.photo_file(self.photos[photo].name)
        return copy if copy.exists() else self.photos[photo].path

    def mask_file(self, photo: int) -> Path:
        return self.folder.mask_file(self.photos[photo].name)

    def set_classes(
        self, revision: int, names: tuple[str, ...], colours: tuple[Colour, ...]
    ) -> None:
        with self._lock:
            if revision != self.palette.revision:
                raise Outdated
            if len(names) < len(self.palette.names):
                raise AhnsegError("classes cannot be removed, as strokes may use them")
            palette = replace(self.palette, names=names, colours=colours, revision=revision + 1)
            self.folder.write_palette(palette)
            self.palette = palette

    def paint(self, photo: int, revision: int, stroke: Stroke) -> None:
        """A stroke overwrites no work, so it is kept even if it raises Outdated."""
        with self._lock:
            history = self.history(photo)
            self._store(photo, replace(history, strokes=(*history.strokes, stroke), undone=()))
            if revision != history.revision:
                raise Outdated

    def undo(self, photo: int, revision: int) -> None:
        with self._lock:
            history = self.history_at(photo, revision)
            undone = history.undone + history.strokes[-1:]
            self._store(photo, replace(history, strokes=history.strokes[:-1], undone=undone))

    def redo(self, photo: int, revision: int) -> None:
        with self._lock:
            history = self.history_at(photo, revision)
            strokes = history.strokes + history.undone[-1:]
            self._store(photo, replace(history, strokes=strokes, undone=history.undone[:-1]))

    def accept(self, photo: int, revision: int, numbers: np.ndarray) -> None:
        classes = self.palette.table()
        content = plain_encoding(classes).png(numbers, classes)
        with self._lock:
            history = self.history_at(photo, revision)
            self._keep_copy(photo)
            write_atomically(self.mask_file(photo), content)
            self._store(photo, replace(history, accepted=history.digest()))

    def withdraw(self, photo: int, revision: int) -> None:
        """Take an accepted mask back. The strokes stay."""
        with self._lock:
            history = self.history_at(photo, revision)
            self.mask_file(photo).unlink(missing_ok=True)
            self._store(photo, replace(history, accepted=None))

    def history_at(self, photo: int, revision: int) -> History:
        history = self.history(photo)
        if history.revision != revision:
            raise Outdated
        return history

    def state_of(self, photo: int, history: History) -> str:
        """It is "changed" if its strokes differ from those that its mask was accepted with."""
        if self.mask_file(photo).exists():
            return "accepted" if history.accepted == history.digest() else "changed"
        return "painted" if history.strokes else "new"

    def _store(self, photo: int, history: History) -> None:
        self._keep_copy(photo)
        history = replace(history, revision=history.revision + 1)
        self.folder.write_history(self.photos[photo].name, history)
        self._summarise(photo, history)

    def _summarise(self, photo: int, history: History) -> None:
        self.states[photo] = self.state_of(photo, history)
        if history.strokes:
            self.stroke_digests[photo] = history.digest()
        else:
            self.stroke_digests.pop(photo, None)

    def _keep_copy(self, photo: int) -> None:
        """So the folder is a whole data set, wherever the photos go later."""
        copy = self.folder.photo_file(self.photos[photo].name)
        if not copy.exists():
            own = Source(self.photos[photo].path)
            for file in (*own.sidecars(), own):
                target = copy.with_name(file.path.name)
                with file.open() as original, atomic_writer(target) as stream:
                    shutil.copyfileobj(original, stream)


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
    """Classes are matched by name, once, so that they can be renamed afterwards."""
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
    return Palette(tuple(names), tuple(colours), palette.revision + 1, models)


def _usable_photos(photos: Sequence[ListedPhoto], folder: PaintFolder) -> list[ListedPhoto]:
    """No two may share a file of strokes, in this run or with an earlier one."""
    images = folder.photo_file(Path())
    owners = {
        _stem(copy.relative_to(images)): copy for copy in images.rglob("[!.]*") if copy.is_file()
    }
    usable: dict[str, ListedPhoto] = {}
    for photo in photos:
        stem = _stem(photo.name)
        owner = owners.setdefault(stem, photo.path)
        is_own_copy = owner == folder.photo_file(photo.name) and _same_content(owner, photo.path)
        if stem not in usable and (owner == photo.path or is_own_copy):
            usable[stem] = photo
        else:
            log.warning("%s: left out, as %s has its name; rename it", photo.path, owner)
    if not usable:
        raise AhnsegError(f"{folder.root}: was painted on other photos; give -o a new folder")
    return list(usable.values())


def _stem(name: Path) -> str:
    return folded((name.parent / name.stem).as_posix())


def _same_content(first: Path, second: Path) -> bool:
    return filecmp.cmp(first, second, shallow=False)
