"""The status of one input of a batch, and how it is printed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ahnseg.analysis.text_reports import (
    count_objects,
    describe_energy,
    describe_proof,
    describe_strokes,
    main_classes,
)
from ahnseg.runtime.messages import printable


@dataclass(frozen=True)
class Outcome:
    """What became of one input.

    `status` is "done", "skipped" or "failed". `files` has the labels first, the report last.
    """

    input: Path
    status: str
    files: tuple[Path, ...] = ()
    report: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    cause: BaseException | None = None

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"input": str(self.input), "status": self.status}
        if self.error:
            return record | {"error": self.error}
        figures = ("energy", "converged", "lower_bound", "gap", "seconds", "class_shares")
        record |= {"labels": str(self.files[0]), "report": str(self.files[-1])}
        record["optimal"] = self.report.get("optimal")
        record["mean_confidence"] = self.report["mean_confidence"]
        record["notes"] = list(self.report.get("notes", {}).values())
        if (self.report.get("model") or {}).get("fallback"):
            record["notes"].insert(0, "fallback: with no DINOv2, the textons alone labelled it")
        return record | {key: self.report[key] for key in figures}


def describe_outcome(outcome: Outcome, detailed: bool) -> str:
    report = outcome.report
    files = outcome.files if detailed else outcome.files[:1]
    heading = printable(f"{outcome.input} -> {', '.join(map(str, files))}")
    if outcome.status == "skipped":
        heading += " (up to date, skipped" + ("; --force redoes it)" if detailed else ")")
    strokes = [describe_strokes(report["scribbles"], detailed)] if report.get("scribbles") else []
    if not detailed:
        proof = [] if report["lower_bound"] is None else [describe_proof(report)]
        return "  ".join(
            [heading, main_classes(report, 3), *count_objects(report), *strokes, *proof]
        )
    lines = [heading, *strokes, main_classes(report, 8), *count_objects(report)]
    if regions := report.get("regions"):
        lines.append(f"{regions['of_one_class']:,} of {regions['count']:,} regions have one class")
    return "\n  ".join([*lines, *describe_energy(report)])
