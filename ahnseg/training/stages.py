"""Run each stage of training piece by piece, in any workers and through any cache."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ahnseg.io.npz import flatten, read_arrays, unflatten
from ahnseg.io.source import Source
from ahnseg.io.write import atomic_writer
from ahnseg.workers.tasks import InProcess, Workers, every_result

Arrays = tuple[np.ndarray, ...]
Value = TypeVar("Value")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Pieces(Generic[Value]):
    """Numbered values. Each is read or made when it is asked for, so they need not all fit."""

    loaders: dict[int, Callable[[], Value]]

    @classmethod
    def of(cls, values: Iterable[Value]) -> "Pieces[Value]":
        return cls({number: partial(_itself, value) for number, value in enumerate(values)})

    def __getitem__(self, number: int) -> Value:
        return self.loaders[number]()

    def __iter__(self) -> Iterator[Value]:
        return (load() for load in self.loaders.values())

    def only(self, numbers: Iterable[int]) -> "Pieces[Value]":
        return Pieces({number: self.loaders[number] for number in numbers})

    def then(self, change: Callable[[Value], Other]) -> "Pieces[Other]":
        return Pieces({n: partial(_apply, change, load) for n, load in self.loaders.items()})


@dataclass(frozen=True)
class Stages:
    """Runs the stages of a training.

    Finished pieces stay in memory, or in `cache`, from which an interrupted run resumes.
    """

    workers: Workers = field(default_factory=InProcess)
    progress: bool = False
    cache: Path | None = None

    def run(
        self,
        stage: str,
        work: Callable[..., Value],
        kind: type[Value],
        numbers: Iterable[int],
        *inputs: Pieces[Any],
    ) -> Pieces[Value]:
        """Call `work(number, *values)` for each number, with that number's value of each input.

        It returns a `kind` of array, or of tuple or dataclass that holds arrays.
        """
        paths = {number: self._path(stage, number) for number in numbers}
        tasks = [
            _Task(number, [each.loaders[number] for each in inputs], path)
            for number, path in paths.items()
            if not (path and path.exists())
        ]
        title = stage.partition(",")[0] if self.progress else None
        done = {t.number: value for t, value in every_result(self.workers, title, _do, work, tasks)}
        return Pieces({n: _loader(done.get(n), path, kind) for n, path in paths.items()})

    def once(
        self, stage: str, piece: object, work: Callable[[], Value], kind: type[Value]
    ) -> Callable[[], Value]:
        """Work one piece in this process, and return the function that loads it."""
        path = self._path(stage, piece)
        return _loader(None if path and path.exists() else _kept(work(), path), path, kind)

    def within(self, name: str) -> "Stages":
        """Return stages with a cache of their own, so that the same ones can run again."""
        return replace(self, cache=self.cache and self.cache / name)

    def _path(self, stage: str, piece: object) -> Path | None:
        return self.cache and self.cache / stage.replace(",", "").replace(" ", "-") / f"{piece}.npz"


@dataclass(frozen=True)
class _Task:
    """One piece of a stage: how to load its inputs, and where to cache its result."""

    number: int
    inputs: list[Callable[[], Any]]
    path: Path | None

    def __str__(self) -> str:
        return "training"


def _do(work: Callable[..., Any], task: _Task) -> Any:
    return _kept(work(task.number, *(load() for load in task.inputs)), task.path)


def _kept(value: Any, path: Path | None) -> Any:
    """Write a value to any `path`. Return the value itself if there is none."""
    if path is None:
        return value
    arrays: dict[str, Any] = flatten(value, "record") or {"nothing": np.zeros(0)}
    with atomic_writer(path) as stream:
        np.savez(stream, **arrays)
    return None


def _loader(value: Any, path: Path | None, kind: type[Value]) -> Callable[[], Value]:
    return partial(_read, path, kind) if path else partial(_itself, value)


def _read(path: Path, kind: type[Value]) -> Value:
    return unflatten(kind, read_arrays(Source(path), "a training stage (delete it)"), "record")


def _itself(value: Value) -> Value:
    return value


def _apply(change: Callable[[Value], Other], load: Callable[[], Value]) -> Other:
    return change(load())
