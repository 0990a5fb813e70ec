"""Finished pieces of training, kept on disk so that an interrupted run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.files.arrays import read_arrays
from ahnseg.files.atomic import atomic_writer
from ahnseg.files.reading import Source
from ahnseg.files.records import Record, flatten, unflatten


@dataclass(frozen=True)
class StageCache:
    folder: Path

    def has(self, stage: str, piece: object) -> bool:
        return self._path(stage, piece).exists()

    def save(self, stage: str, piece: object, record: Any) -> None:
        arrays: dict[str, Any] = flatten(record, "record")
        with atomic_writer(self._path(stage, piece)) as stream:
            np.savez(stream, **arrays)

    def load(self, stage: str, piece: object, kind: type[Record], part: str = "") -> Record:
        """The record; or with `part`, a path of fields such as ".windows.0", only that part."""
        source, prefix = Source(self._path(stage, piece)), f"record{part}"
        arrays = read_arrays(
            source,
            "a training stage (delete it)",
            lambda names: [name for name in names if name.startswith(prefix)],
        )
        return unflatten(kind, arrays, prefix)

    def _path(self, stage: str, piece: object) -> Path:
        return self.folder / stage.replace(" ", "-") / f"{piece}.npz"
