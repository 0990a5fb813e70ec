"""Results on disk: whose they are, and whether they are up to date.

A report names its input, which claims the output name, and holds digests of the other outputs,
which shows whether they are whole and belong to it.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ahnseg.batch.inputs import PhotoInput, identity
from ahnseg.batch.naming import possible_names
from ahnseg.batch.outcome import Outcome
from ahnseg.batch.photo_task import BatchSettings, Products
from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import require_writable, write_atomically
from ahnseg.files.identity import digest
from ahnseg.files.locking import locked
from ahnseg.files.outputs import LABELS, MAP_LABELS, OPTIONAL, REPORT
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class Destination:
    """Where one photo's results may go: the names that no other photo of this batch wants."""

    photo: PhotoInput
    folder: Path
    names: list[str]

    def up_to_date(self, settings: BatchSettings) -> Outcome | None:
        with suppress(AhnsegError, OSError, LookupError, TypeError):
            made_from = settings.made_from(self.photo)
            name, report = self._own(made_from["photo"])
            on_map = [MAP_LABELS] if MAP_LABELS in report["outputs"] else []
            suffixes = (LABELS, *on_map, *settings.extras)
            if report["made_from"] == made_from and all(
                report["outputs"][suffix] == digest(self._path(name, suffix).read_bytes())
                for suffix in suffixes
            ):
                return self._outcome("skipped", name, suffixes, report)
        return None

    def store(self, products: Products) -> Outcome:
        path = self.photo.image.path
        report = {"input": str(path), "input_path": identity(path), **products.report}
        report["outputs"] = {suffix: digest(data) for suffix, data in products.files.items()}
        require_writable(self.folder)
        with locked(self.folder):
            try:
                name, earlier = self._own(report["made_from"]["photo"])
            except LookupError:
                vacant = (name for name in self.names if not self._read_report(name))
                name, earlier = next(vacant, self.names[-1]), {}
            given = self.photo.scores
            written = [self._path(name, suffix).resolve() for suffix in products.files]
            if given and given.path.resolve() in written:
                raise AhnsegError(f"{given}: the result would replace it; pass -o, another folder")
            for suffix, data in products.files.items():
                write_atomically(self._path(name, suffix), data)
            if earlier.get("made_from") == report["made_from"]:
                report["outputs"] = earlier.get("outputs", {}) | report["outputs"]
            else:
                self._remove_stale(name, set(earlier.get("outputs", ())) - set(products.files))
            write_atomically(self._path(name, REPORT), json.dumps(report, indent=1).encode())
        return self._outcome("done", name, tuple(products.files), report)

    def _remove_stale(self, name: str, suffixes: set[str]) -> None:
        """Earlier extras would show another result than the labels beside them."""
        extras = [suffix for suffix in (MAP_LABELS, *OPTIONAL.values()) if suffix in suffixes]
        for path in (self._path(name, suffix) for suffix in extras):
            with suppress(OSError):
                path.unlink()
                log.info("%s: removed, as it showed an earlier result", path)

    def _own(self, photo_digest: str | None) -> tuple[str, dict[str, Any]]:
        """The name and report that this photo already has, even if it has moved since."""
        path = self.photo.image.path
        for name in possible_names(path):
            report = self._read_report(name)
            owner = str(report.get("input_path", ""))
            moved = (
                Path(owner).name == path.name
                and not os.path.lexists(owner)
                and report.get("made_from", {}).get("photo") == photo_digest
            )
            if owner == identity(path) or moved:
                return name, report
        raise LookupError

    def _read_report(self, name: str) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            report = json.loads(self._path(name, REPORT).read_bytes())
            if isinstance(report, dict):
                return report
        return {}

    def _path(self, name: str, suffix: str) -> Path:
        return self.folder / f"{name}.{suffix}"

    def _outcome(
        self, status: str, name: str, suffixes: tuple[str, ...], report: dict[str, Any]
    ) -> Outcome:
        files = tuple(self._path(name, suffix) for suffix in (*suffixes, REPORT))
        return Outcome(self.photo.image.path, status, files, report)
