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
from ahnseg.pipeline.confidence import WHITE, confidence_levels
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
    """Where a photo's windows are worked, and whether a progress bar is shown for them.

    The picture of confidence costs a byte a pixel, so it is stitched only if it `keeps_confidence`.
    """

    workers: Workers = field(default_factory=InProcess)
    progress: bool = False
    keeps_confidence: bool = False


HERE = Spread()


@dataclass(frozen=True, eq=False)
class Windowed:
    """`reports` has each window's energy report. `remote_cpu_seconds` were spent by workers."""

    numbers: np.ndarray
    unary_numbers: np.ndarray
    reports: list[dict[str, Any]]
    remote_cpu_seconds: float
    mean_confidence: float
    confidence: np.ndarray | None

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
    """`maps` are the labels, the unaries' own, and the confidence."""

    maps: list[np.ndarray]
    claim: np.ndarray
    report: dict[str, Any]
    seconds: dict[str, float]
    cpu_seconds: float


def solve_windows(task: Task, spread: Spread, watch: Stopwatch) -> Windowed:
    windows = _with_data(task)
    stitcher = Stitcher(task.subject.photo.shape, maps=3 if spread.keeps_confidence else 2)
    reports, confidences, cpu_seconds = {}, {}, 0.0
    answers = spread.workers.map(_solve, task.setup, _pieces(task, windows))
    with progress_bar("windows", len(windows), spread.progress) as bar, closing(answers):
        for piece, answer in answers:
            if isinstance(answer, Failure):
                answer.raise_error()
            stitcher.add(piece.window, answer.claim, answer.maps[: len(stitcher.maps)])
            confidences[piece.window] = _weighed(answer.maps[2], piece.window, task.no_data)
            reports[piece.window] = answer.report
            watch.add(answer.seconds)
            cpu_seconds += answer.cpu_seconds
            bar.update()
    remote = 0.0 if isinstance(spread.workers, InProcess) else cpu_seconds
    total, weight = np.sum([confidences[window] for window in windows], axis=0)
    return Windowed(
        numbers=stitcher.maps[0],
        unary_numbers=stitcher.maps[1],
        reports=[reports[window] for window in windows],
        remote_cpu_seconds=remote,
        mean_confidence=float(total / max(weight, 1e-9) / WHITE),
        confidence=stitcher.maps[2] if spread.keeps_confidence else None,
    )


def _weighed(levels: np.ndarray, window: Window, no_data: np.ndarray | None) -> tuple[float, float]:
    """The window's weighted sum and its weight, in which overlaps count once in all."""
    weights = window.feather()
    if no_data is not None:
        weights = weights * ~no_data[window.slices]
    return float((weights * levels).sum()), float(weights.sum())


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
        claim = piece.window.claim(resize_nearest(_strength_of_claim(whole), piece.window.shape))
        maps, report = (
            [whole.numbers, whole.unary_numbers, confidence_levels(whole)],
            whole.energy_report(),
        )
    del report["history"]
    return _Answer(maps, claim, report, watch.seconds, cpu_clock() - started)


def _strength_of_claim(whole: Whole) -> np.ndarray:
    """From 0 to 1: how probable the unaries find the labels that were chosen near each pixel."""
    scores = whole.prepared.evidence.pixel_scores
    chosen = base_labels(whole.solution.labels, scores.shape)
    probability = np.exp(np.take_along_axis(scores, chosen[..., None], axis=2)[..., 0])
    return np.asarray(np.clip(ndimage.uniform_filter(probability, _PATCH), 0.3, 1) ** 2)
