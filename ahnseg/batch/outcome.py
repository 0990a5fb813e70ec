"""What became of one input of a batch."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """`status` is "done", "skipped" or "failed". `files` has the labels first, the report last."""

    input: Path
    status: str
    files: tuple[Path, ...] = ()
    report: dict[str, Any] = field(default_factory=dict)
    error: str | None = None

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"input": str(self.input), "status": self.status}
        if self.error:
            return record | {"error": self.error}
        figures = ("energy", "converged", "lower_bound", "gap", "seconds", "class_shares")
        record |= {"labels": str(self.files[0]), "report": str(self.files[-1])}
        return record | {key: self.report[key] for key in figures}
