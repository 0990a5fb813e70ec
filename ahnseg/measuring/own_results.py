"""What ahnseg knows of its own label maps, from the report that lies beside each."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ahnseg.files.outputs import EVERY_LABELS, LABELS, MAP_LABELS, REPORT, STACK_LABELS
from ahnseg.files.stacks.axes import Arranging
from ahnseg.imaging.classes import TRANSPARENT, VOID, ClassTable, Colour
from ahnseg.imaging.label_images import LARGEST_VALUE
from ahnseg.masks.values import MaskValues

_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError


@dataclass(frozen=True)
class OwnResult:
    """A PNG has no scale, but its `twin` does. An array needs the `arranging` for that."""

    classes: ClassTable
    has_no_data: bool
    twin: Path | None
    arranging: Arranging

    def table_for(self, values: MaskValues) -> ClassTable:
        """As `LabelEncoding` wrote them."""
        indices = self.classes.indices
        top = VOID if max(indices) <= VOID else LARGEST_VALUE
        no_data = next(value for value in range(top, -1, -1) if value not in indices)
        table = replace(self.classes, ignored_indices=(no_data,))
        if values.form != "rgb":
            return table
        table = replace(table, colours_identify=True, beside_coloured_masks=True)
        if self.has_no_data:
            return replace(table, ignored_indices=(TRANSPARENT,))
        return replace(table, indices=(TRANSPARENT, *indices[1:])) if any(values.clear) else table


def labels_suffix(path: Path) -> str | None:
    """If it is named as `segment` names its labels."""
    return next((suffix for suffix in EVERY_LABELS if path.name.endswith(f".{suffix}")), None)


def twin_of(path: Path) -> Path | None:
    """The TIFF that `segment` may have written beside this PNG."""
    is_png = labels_suffix(path) == LABELS
    return path.with_name(path.name.removesuffix(LABELS) + MAP_LABELS) if is_png else None


def photos_of(report_file: Path) -> list[str]:
    """The real paths at which the photo of a report may lie. Any other file has none."""
    if report_file.name.endswith(f".{REPORT}"):
        with suppress(*_UNREADABLE):
            report = json.loads(report_file.read_bytes())
            links = report["input_path"], report.get("photo_link") or Path(report["input"]).name
            return [os.path.realpath(report_file.parent / link) for link in links]
    return []


def own_result(path: Path) -> OwnResult | None:
    if not (suffix := labels_suffix(path)):
        return None
    with suppress(*_UNREADABLE):
        report = json.loads(path.with_name(path.name.removesuffix(suffix) + REPORT).read_bytes())
        if suffix in report["outputs"] and report["classes"]:
            twin = twin_of(path) if MAP_LABELS in report["outputs"] else None
            arranging = _arranging(report) if suffix == STACK_LABELS["npy"] else Arranging()
            has_no_data = bool(report.get("no_data_share"))
            return OwnResult(_classes(report["classes"]), has_no_data, twin, arranging)
    return None


def _classes(entries: list[dict[str, Any]]) -> ClassTable:
    return ClassTable(
        tuple(str(entry["name"]) for entry in entries),
        tuple(_colour(entry["color"]) for entry in entries),
        tuple(int(entry.get("index", number)) for number, entry in enumerate(entries)),
    )


def _colour(text: str) -> Colour:
    red, green, blue = bytes.fromhex(text[1:])
    return red, green, blue


def _arranging(report: dict[str, Any]) -> Arranging:
    pairs = zip(report["axes"], report["spacing"], strict=True)
    steps = tuple(float(step or 0) for axis, step in pairs if axis != "T")
    return Arranging(str(report["axes"]), steps if all(steps) else (), report["unit"])
