"""Segmenting a large photo window by window, in memory that depends on the window alone."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from ahnseg.imaging.scaling import resize_nearest
from ahnseg.imaging.windows import Stitcher, Window
from ahnseg.inference.energy_report import summed_reports
from ahnseg.pipeline.preparing import base_labels
from ahnseg.pipeline.task import Setup, Subject, Task
from ahnseg.pipeline.whole import Whole, solve_whole
from ahnseg.runtime.progress import progress_bar
from ahnseg.runtime.timing import Stopwatch, cpu_clock
from ahnseg.workers.tasks import Failure, InProcess, Workers

# Confidence is averaged over this many working pixels, so that windows take whole patches.
_PATCH = 9


@dataclass(frozen=True)
class Spread:
    """Where a photo's windows are worked, and whether a progress bar is shown for them."""

    workers: Workers = field(default_factory=InProcess)
    progress: bool = False


HERE = Spread()


@dataclass(frozen=True, eq=False)
class Windowed:
    """`reports` has each window's energy report. `remote_cpu_seconds` were spent by workers."""

    numbers: np.ndarray
    unary_numbers: np.ndarray
    reports: list[dict[str, Any]]
    remote_cpu_seconds: float

    def energy_report(self) -> dict[str, Any]:
        return summed_reports(self.reports)


@dataclass(frozen=True, eq=False)
class _Piece:
    photo_name: str
    window: Window
    subject: Subject

    def __str__(self) -> str:
        return f"{self.photo_name}: {self.window}"

    def packed(self) -> "_Piece":
        return self


@dataclass(frozen=True)
class _Answer:
    """`maps` are the labels, and the unaries' own."""

    maps: list[np.ndarray]
    claim: np.ndarray
    report: dict[str, Any]
    seconds: dict[str, float]
    cpu_seconds: float


def solve_windows(task: Task, spread: Spread, watch: Stopwatch) -> Windowed:
    windows = _with_data(task)
    stitcher, reports, cpu_seconds = Stitcher(task.subject.photo.shape, maps=2), {}, 0.0
    answers = spread.workers.map(_solve, task.setup, _pieces(task, windows))
    with progress_bar("windows", len(windows), spread.progress) as bar, closing(answers):
        for piece, answer in answers:
            if isinstance(answer, Failure):
                answer.raise_error()
            stitcher.add(piece.window, answer.claim, answer.maps)
            reports[piece.window] = answer.report
            watch.add(answer.seconds)
            cpu_seconds += answer.cpu_seconds
            bar.update()
    remote = 0.0 if isinstance(spread.workers, InProcess) else cpu_seconds
    numbers, unary_numbers = stitcher.maps
    return Windowed(numbers, unary_numbers, [reports[window] for window in windows], remote)


def _with_data(task: Task) -> list[Window]:
    windows, missing = task.scaling.windows, task.no_data
    if missing is None:
        return windows
    return [window for window in windows if not missing[window.slices].all()] or windows[:1]


def _pieces(task: Task, windows: list[Window]) -> Iterator[_Piece]:
    """Cut only when a worker is ready for one."""
    return (_Piece(task.name, window, task.subject.crop(window)) for window in windows)


def _solve(setup: Setup, piece: _Piece) -> _Answer:
    started, watch = cpu_clock(), Stopwatch()
    whole = solve_whole(setup, piece.subject, watch)
    with watch("stitching"):
        claim = piece.window.claim(resize_nearest(_confidence(whole), piece.window.shape))
        maps, report = [whole.numbers, whole.unary_numbers], whole.energy_report()
    del report["history"]
    return _Answer(maps, claim, report, watch.seconds, cpu_clock() - started)


def _confidence(whole: Whole) -> np.ndarray:
    """From 0 to 1: how probable the unaries find the labels that were chosen near each pixel."""
    scores = whole.prepared.evidence.pixel_scores
    chosen = base_labels(whole.solution.labels, scores.shape)
    probability = np.exp(np.take_along_axis(scores, chosen[..., None], axis=2)[..., 0])
    return np.asarray(np.clip(ndimage.uniform_filter(probability, _PATCH), 0.3, 1) ** 2)
