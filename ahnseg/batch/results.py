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

from ahnseg.batch.exports import remove_joined, set_aside_if_edited
from ahnseg.batch.inputs import PhotoInput, identity, possible_names
from ahnseg.batch.outcome import Outcome
from ahnseg.batch.photo_task import BatchSettings, Products
from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import remove, require_writable, write_atomically
from ahnseg.files.identity import digest, file_digest, input_digest
from ahnseg.files.locking import locked
from ahnseg.files.outputs import (
    EDITABLE,
    EVERY_LABELS,
    EXTRAS,
    LABELS,
    LINKED,
    REPORT,
    VARIANTS,
)
from ahnseg.files.reading import Source
from ahnseg.files.stacks.described import ResultImage
from ahnseg.files.stacks.formats import write_result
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
            known = report["outputs"]
            labels = [suffix for suffix in EVERY_LABELS if suffix in known] or [LABELS]
            suffixes = (*labels, *(_variant(suffix, known) for suffix in settings.extras))
            if self._is_current(report, made_from) and all(
                known[suffix] == _digest_of(self._path(name, suffix)) for suffix in suffixes
            ):
                return self._outcome("skipped", name, suffixes, report)
        return None

    def store(self, products: Products) -> Outcome:
        path = self.photo.image.path
        report = {"input": str(path), "input_path": identity(path), **products.report}
        require_writable(self.folder)
        with locked(self.folder):
            try:
                name, earlier = self._own(report["made_from"]["photo"])
            except LookupError:
                vacant = (name for name in self.names if not self._read_report(name))
                name, earlier = next(vacant, self.names[-1]), {}
            self._require_no_input_replaced(name, products)
            known = earlier.get("outputs", {})
            is_same = self._is_current(earlier, report["made_from"])
            if not is_same:
                remove_joined(self.folder)
                self._remove_stale(name, known, set(known) - set(products.files))
            report["outputs"] = {
                suffix: self._write(name, suffix, data, known.get(suffix))
                for suffix, data in products.files.items()
            }
            if is_same:
                report["outputs"] = known | report["outputs"]
            write_atomically(self._path(name, REPORT), json.dumps(report, indent=1).encode())
        if products.blocks:
            remove(products.blocks)
        return self._outcome("done", name, tuple(products.files), report)

    def _write(self, name: str, suffix: str, data: bytes | ResultImage, known: str | None) -> str:
        """Returns its digest."""
        path = self._path(name, suffix)
        if isinstance(data, ResultImage):
            write_result(data, path)
            return _digest_of(path)
        if suffix in EDITABLE:
            set_aside_if_edited(path, known, digest(data))
        write_atomically(path, data)
        return digest(data)

    def _is_current(self, report: dict[str, Any], made_from: dict[str, str | None]) -> bool:
        """An export that names its photo is also stale once that path has changed."""
        names_photo = any(suffix in report.get("outputs", ()) for suffix in LINKED)
        has_moved = names_photo and report.get("photo_link") != self.photo.link
        return report.get("made_from") == made_from and not has_moved

    def _require_no_input_replaced(self, name: str, products: Products) -> None:
        written = [self._path(name, suffix).resolve() for suffix in products.files]
        for given in self.photo.companions:
            if given.path.resolve() in written:
                raise AhnsegError(f"{given}: the result would replace it; pass -o, another folder")

    def _remove_stale(self, name: str, known: dict[str, str], suffixes: set[str]) -> None:
        """Earlier extras would show another result than the labels beside them."""
        inputs = [given.path.resolve() for given in self.photo.companions]
        for suffix in (each for each in (*EVERY_LABELS, *EXTRAS) if each in suffixes):
            path = self._path(name, suffix)
            if path.resolve() in inputs:
                continue
            if suffix in EDITABLE:
                set_aside_if_edited(path, known[suffix])
            if path.exists():
                remove(path)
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


def _variant(suffix: str, written: dict[str, str]) -> str:
    return next((each for each in VARIANTS.get(suffix, ()) if each in written), suffix)


def _digest_of(output: Path) -> str:
    return (input_digest if output.is_dir() else file_digest)(Source(output))
