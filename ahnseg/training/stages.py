"""Running a stage's pieces in parallel, skipping those that are cached."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ahnseg.files.records import Record
from ahnseg.training.job import Job
from ahnseg.workers.tasks import Workers, every_result

Piece = Callable[[Job, Any, int], Any]


@dataclass(frozen=True)
class Stages:
    job: Job
    workers: Workers
    progress: bool

    def run(
        self, stage: str, piece: Piece, given: Any, numbers: Iterable[int], title: str = ""
    ) -> None:
        """Leave `piece(job, given, number)` in the cache for each number."""
        missing = [number for number in numbers if not self.job.cache.has(stage, number)]
        shared, shown = (self.job, stage, piece, given), (title or stage) if self.progress else None
        for _ in every_result(self.workers, shown, _compute, shared, missing):
            pass

    def collect(
        self, stage: str, piece: Piece, given: Any, count: int, kind: type[Record]
    ) -> tuple[Record, ...]:
        self.run(stage, piece, given, range(count))
        return tuple(self.job.cache.load(stage, number, kind) for number in range(count))


def _compute(shared: tuple[Job, str, Piece, Any], number: int) -> None:
    job, stage, piece, given = shared
    job.cache.save(stage, number, piece(job, given, number))
