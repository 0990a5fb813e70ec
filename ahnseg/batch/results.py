"""Store each image's result files, and tell whether earlier ones are up to date.

A report names its input, which claims the output name, and holds digests of the other outputs,
which shows whether they are whole and belong to it.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ahnseg.batch.exports import remove_joined
from ahnseg.batch.inputs import BatchImage, canonical_path, possible_names, series_ending
from ahnseg.batch.outcome import Outcome
from ahnseg.batch.task import Batch, EncodedResult
from ahnseg.errors import AhnsegError
from ahnseg.io.digests import digest
from ahnseg.io.file_types import writer_for
from ahnseg.io.image_file import Series
from ahnseg.io.result_image import ResultImage
from ahnseg.io.suffixes import (
    EVERY_LABELS,
    EXTRAS,
    LABELS,
    LINKED,
    OBJECTS,
    REPORT,
    VARIANTS,
)
from ahnseg.io.write import (
    InputFiles,
    lock_folder,
    output_digest,
    remove,
    remove_output,
    require_writable,
    write_output,
)
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class Destination:
    """Where one image's results may go: the names that no other image of this batch wants."""

    entry: BatchImage
    folder: Path
    names: list[str]
    inputs: InputFiles
    series: Series = None

    def up_to_date(self, batch: Batch) -> Outcome | None:
        with suppress(AhnsegError, OSError, LookupError, TypeError):
            made_from = batch.made_from(self.entry)
            name, report = self._own(made_from["photo"])
            known = report["outputs"]
            labels = [suffix for suffix in EVERY_LABELS if suffix in known] or [LABELS]
            labels += [suffix for suffix in OBJECTS.values() if suffix in known]
            suffixes = (*labels, *(_variant(suffix, known) for suffix in batch.extras))
            if self._is_current(report, made_from) and all(
                known[suffix] == output_digest(self._path(name, suffix)) for suffix in suffixes
            ):
                return self._outcome("skipped", name, suffixes, report)
        return None

    def store(self, products: EncodedResult) -> Outcome:
        path = self.entry.image.path
        report = {"input": str(path), "input_path": canonical_path(path), **products.report}
        require_writable(self.folder)
        with lock_folder(self.folder):
            try:
                name, earlier = self._own(report["made_from"]["photo"])
            except LookupError:
                vacant = (name for name in self.names if not self._read_report(name))
                name, earlier = next(vacant, self.names[-1]), {}
            self.inputs.refuse(self._path(name, suffix) for suffix in (*products.files, REPORT))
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
            content = _report_bytes(report | {"digest": digest(_report_bytes(report))})
            write_output(self._path(name, REPORT), content, _digests_if_unchanged(earlier))
        if blocks := products.blocks:  # with any that a killed run left under other settings
            for folder in blocks.parent.glob(blocks.name.rpartition("-")[0] + "-*"):
                remove(folder)
        return self._outcome("done", name, tuple(products.files), report)

    def _write(self, name: str, suffix: str, data: bytes | ResultImage, known: str | None) -> str:
        """Write one result file, and return its digest."""
        path = self._path(name, suffix)
        content = writer_for(data, path) if isinstance(data, ResultImage) else data
        return write_output(path, content, [known])

    def _is_current(self, report: dict[str, Any], made_from: dict[str, str | None]) -> bool:
        """Tell whether a report was made from the same inputs and settings.

        An export that names its image is also stale once that path has changed.
        """
        names_image = any(suffix in report.get("outputs", ()) for suffix in LINKED)
        has_moved = names_image and report.get("photo_link") != self.entry.link
        return report.get("made_from") == made_from and not has_moved

    def _remove_stale(self, name: str, known: dict[str, str], suffixes: set[str]) -> None:
        """Remove the earlier outputs that this run has not written again.

        Earlier extras would show another result than the labels beside them.
        """
        for suffix in (
            each for each in (*EVERY_LABELS, *OBJECTS.values(), *EXTRAS) if each in suffixes
        ):
            path = self._path(name, suffix)
            if path.exists() and path not in self.inputs:
                remove_output(path, [known[suffix]])
                log.info("%s: removed, as it showed an earlier result", path)

    def _own(self, image_digest: str | None) -> tuple[str, dict[str, Any]]:
        """Find the name and report that this image already has, even if it has moved since."""
        path = self.entry.image.path
        for name in possible_names(path):
            report = self._read_report(name)
            owner = str(report.get("input_path", ""))
            moved = (
                Path(owner).name == path.name
                and not os.path.lexists(owner)
                and report.get("made_from", {}).get("photo") == image_digest
            )
            if owner == canonical_path(path) or moved:
                return name, report
        raise LookupError

    def _read_report(self, name: str) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            report = json.loads(self._path(name, REPORT).read_bytes())
            if isinstance(report, dict):
                return report
        return {}

    def _path(self, name: str, suffix: str) -> Path:
        return self.folder / f"{name}{series_ending(self.series)}.{suffix}"

    def _outcome(
        self, status: str, name: str, suffixes: tuple[str, ...], report: dict[str, Any]
    ) -> Outcome:
        files = tuple(self._path(name, suffix) for suffix in (*suffixes, REPORT))
        return Outcome(self.entry.image.path, status, files, report)


def _variant(suffix: str, written: dict[str, str]) -> str:
    return next((each for each in VARIANTS.get(suffix, ()) if each in written), suffix)


def _report_bytes(report: dict[str, Any]) -> bytes:
    return json.dumps(report, indent=1).encode()


def _digests_if_unchanged(report: dict[str, Any]) -> list[str]:
    """Return the digest of a report's file as ahnseg wrote it, unless it has been edited.

    A report holds a digest of its other keys, if any.
    """
    own = digest(_report_bytes({key: value for key, value in report.items() if key != "digest"}))
    return [digest(_report_bytes(report))] if report and report.get("digest", own) == own else []
