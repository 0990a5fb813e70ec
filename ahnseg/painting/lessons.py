"""What each painted photo teaches about the others: the features of some of its painted pixels."""

import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import atomic_writer
from ahnseg.imaging.classes import VOID
from ahnseg.unaries.fitting import Examples

# The label of pixels at which a model's answer was left as it was.
KEPT = VOID - 1
# Examples of a class are shared out between the photos, so that memory does not grow with them.
_EXAMPLES_A_CLASS, _LEAST_A_PHOTO = 2400, 2


@dataclass(frozen=True)
class Lesson(Examples):
    """Examples, as `examples_from` orders them.

    `overruled` lists the classes of a model's answer that were painted over.
    """

    overruled: np.ndarray


def joined(lessons: Iterable[Lesson]) -> Lesson | None:
    """None if they hold no examples."""
    parts = [(each.features, each.labels, each.overruled) for each in lessons if len(each.labels)]
    return Lesson(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


class Lessons:
    """The latest lesson of each photo. Files in `folder` spare a resumed run the features.

    A lesson's `key` must change with everything that the lesson depends on.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: dict[Path, tuple[str, Lesson]] = {}

    def find(self, name: Path, key: str) -> Lesson | None:
        if name in self._held and self._held[name][0] == key:
            return self._held[name][1]
        unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with suppress(*unreadable), np.load(self._file(name), allow_pickle=False) as stored:
            if stored["key"] == key:
                lesson = Lesson(stored["features"], stored["labels"], stored["overruled"])
                self._hold(name, key, lesson)
                return self._held[name][1]
        return None

    def add(self, name: Path, key: str, lesson: Lesson) -> None:
        self._hold(name, key, lesson)
        with suppress(AhnsegError), atomic_writer(self._file(name)) as stream:  # it is only a cache
            np.savez(stream, key=key, **vars(lesson))

    def _file(self, name: Path) -> Path:
        return self._folder / f"{name}.npz"

    def _hold(self, name: Path, key: str, lesson: Lesson) -> None:
        self._held[name] = key, lesson
        teachers = Counter(n for _, each in self._held.values() for n in set(each.labels.tolist()))
        quotas = np.full(VOID + 1, _LEAST_A_PHOTO)
        for label, photos in teachers.items():
            quotas[label] = max(_EXAMPLES_A_CLASS // photos, _LEAST_A_PHOTO)
        for other, (its_key, each) in self._held.items():
            self._held[other] = its_key, _cut_to(quotas, each)


def _cut_to(quotas: np.ndarray, lesson: Lesson) -> Lesson:
    # The examples are sorted by label, so this is each one's position within its class.
    positions = np.arange(len(lesson.labels)) - np.searchsorted(lesson.labels, lesson.labels)
    kept = positions < quotas[lesson.labels]
    if kept.all():
        return lesson
    return Lesson(lesson.features[kept], lesson.labels[kept], lesson.overruled)
