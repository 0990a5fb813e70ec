"""Label a large image in overlapping windows, and stitch their labels together."""

import json
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ahnseg.geometry import Shape, Window
from ahnseg.image.image import Image
from ahnseg.image.resample import resize_nearest
from ahnseg.io.lazy import block_by_block, copy_window, large_zeros
from ahnseg.io.npz import npz_bytes, read_arrays
from ahnseg.io.source import Source
from ahnseg.io.write import write_atomically
from ahnseg.pipeline.result import WHITE, Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.scorers import Scorer
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.runtime.timing import Stopwatch, cpu_clock
from ahnseg.workers.tasks import Failure, InProcess, Result, Task, Workers

# Confidence is averaged over this many working pixels, so that windows take whole patches.
_PATCH = 9
_STORED = ("labels", "unaries", "confidence", "claim")
LabelWindow = Callable[[Image, Scorer, Stopwatch], Segmentation]


@dataclass(frozen=True)
class Executor:
    """Where an image's windows are worked, and whether a progress bar is shown for them.

    The picture of confidence costs a byte a pixel, so it is stitched only if it `keeps_confidence`.
    A stack's finished blocks are kept in any `folder`, from which an interrupted run resumes.
    """

    workers: Workers = field(default_factory=InProcess)
    progress: bool = False
    keeps_confidence: bool = False
    folder: Path | None = None


HERE = Executor()


@dataclass(frozen=True, eq=False)
class Piece:
    """One window of an image, with the scorer's inputs in it, as it is sent to a worker."""

    window: Window
    image: Image
    inputs: Any

    def __str__(self) -> str:
        return f"{self.image.name}: {self.window}"

    def packed(self) -> "Piece":
        return self


@dataclass(frozen=True)
class _WindowResult:
    """One window's result, as a worker sends it back.

    `maps` are the labels, the unaries' own, and the confidence. `weighed` is the sum of that
    confidence, and the weight of the sum.
    """

    maps: list[np.ndarray]
    claim: np.ndarray
    reports: list[dict[str, Any]]
    weighed: tuple[float, float]
    seconds: dict[str, float]
    cpu_seconds: float

    def save(self, path: Path) -> None:
        record = json.dumps([self.reports, self.weighed, self.seconds, self.cpu_seconds])
        arrays = dict(zip(_STORED, [*self.maps, self.claim], strict=True))
        write_atomically(path, npz_bytes(arrays | {"record": np.array(record)}))

    @classmethod
    def load(cls, path: Path) -> "_WindowResult | None":
        """Load a window's stored labels, or return None if the file is missing or damaged."""
        with suppress(ValueError, LookupError):
            arrays = read_arrays(Source(path), "a window")
            *maps, claim = (arrays[name] for name in _STORED)
            return cls(maps, claim, *json.loads(str(arrays["record"])))
        return None


class Stitcher:
    """Joins windows' uint8 maps, in any order. Each pixel goes to the strongest claim."""

    def __init__(self, shape: Shape, maps: int) -> None:
        self.maps = [large_zeros(shape, np.uint8) for _ in range(maps)]
        self._claims = large_zeros(shape, np.uint8)

    def add(self, window: Window, claim: np.ndarray, maps: list[np.ndarray]) -> None:
        wins = claim > self._claims[window.slices]
        for whole, part in block_by_block(
            zip([self._claims, *self.maps], [claim, *maps], strict=True)
        ):
            np.copyto(whole[window.slices], part, where=wins)


def claim_of(window: Window, confidence: np.ndarray | float) -> np.ndarray:
    """Rate how strongly a window claims each pixel, as bytes above 0. `confidence` is from 0 to 1.

    Where windows disagree, the join follows their confidence, and so is no straight line.
    """
    # Windows that overlap differ in a low bit for some axis, so none tie, and their order is free.
    bits = sum(span.number % 2 << axis for axis, span in enumerate(reversed(window.spans)))
    step = 2 ** len(window.spans)
    levels = 1 + (window.feather() * confidence * (256 // step - 2)).astype(np.uint8)
    return np.asarray(step * levels + bits)


def label_windows(
    image: Image,
    scorer: Scorer,
    scaling: Scaling,
    label_window: LabelWindow,
    executor: Executor,
    watch: Stopwatch,
) -> Segmentation:
    """Label each window that has any data, and stitch the results."""
    windows = scaling.windows
    if image.valid is not None:
        with_data = [window for window in windows if copy_window(image.valid, window.slices).any()]
        windows = with_data or windows[:1]
    stitcher = Stitcher(image.shape, maps=3 if executor.keeps_confidence else 2)
    reports, confidences, cpu_seconds = {}, {}, 0.0
    answers = _solve_windows(image, scorer, windows, label_window, executor)
    title = "blocks" if len(windows[0].shape) == 3 else "windows"
    with progress_bar(title, len(windows), executor.progress) as bar, closing(answers):
        for window, answer in answers:
            stitcher.add(window, answer.claim, answer.maps[: len(stitcher.maps)])
            confidences[window], reports[window] = answer.weighed, answer.reports
            watch.add(answer.seconds)
            cpu_seconds += answer.cpu_seconds
            bar.update()
    total, weight = np.sum([confidences[window] for window in windows], axis=0)
    result = Segmentation(image, scorer, scaling, stitcher.maps[0])
    result.unary_numbers = stitcher.maps[1]
    result.energy_reports = [report for window in windows for report in reports[window]]
    result.mean_confidence = float(total / max(weight, 1e-9) / WHITE)
    if executor.keeps_confidence:
        result.confidence = stitcher.maps[2]
    if not isinstance(executor.workers, InProcess):
        result.remote_cpu_seconds = cpu_seconds
    return result


def _solve_windows(
    image: Image,
    scorer: Scorer,
    windows: list[Window],
    label_window: LabelWindow,
    executor: Executor,
) -> Generator[tuple[Window, _WindowResult], None, None]:
    """Yield each window with its labels. Those that an earlier run left come first."""
    folder = executor.folder if image.grid.is_stack else None
    paths = {w: folder and folder / f"{n}-of-{len(windows)}.npz" for n, w in enumerate(windows)}
    waiting = []
    for window, path in paths.items():
        if path and (earlier := _WindowResult.load(path)) and earlier.claim.shape == window.shape:
            yield window, earlier
        else:
            waiting.append(window)
    if done := len(windows) - len(waiting):
        log.info("%s: resuming, with %d of %d blocks done", image.name, done, len(windows))
    work = partial(_solve_window, label_window)
    with closing(map_windows(work, image, scorer, waiting, executor.workers)) as answers:
        for window, answer in answers:
            if path := paths[window]:
                answer.save(path)
            yield window, answer


def map_windows(
    work: Task[Piece, Result], image: Image, scorer: Scorer, windows: list[Window], workers: Workers
) -> Generator[tuple[Window, Result], None, None]:
    """Run `work` on every window, and yield the results in any order.

    `work` gets the part of the scorer that all windows share, and a piece.
    """
    # Each is cut only when a worker is ready for it.
    pieces = (Piece(window, image.crop(window), scorer.inputs_in(window)) for window in windows)
    with closing(workers.map(work, scorer.with_inputs(None), pieces)) as results:
        for piece, result in results:
            if isinstance(result, Failure):
                result.raise_error()
            yield piece.window, result


def _weighted_sum(levels: np.ndarray, piece: Piece) -> tuple[float, float]:
    """Return a window's weighted sum and its weight, in which overlaps count once in all."""
    weights = piece.window.feather()
    if piece.image.valid is not None:
        weights = weights * piece.image.valid
    return float((weights * levels).sum()), float(weights.sum())


def _solve_window(label_window: LabelWindow, scorer: Scorer, piece: Piece) -> _WindowResult:
    started, watch = cpu_clock(), Stopwatch()
    result = label_window(piece.image, scorer.with_inputs(piece.inputs), watch)
    with watch("stitching"):
        claim, levels = claim_of(piece.window, _strength_of_claim(result)), result.confidence
        maps, reports = [result.numbers, result.unary_numbers, levels], result.energy_reports
    for report in reports:
        report.pop("history", None)
    weighed = _weighted_sum(levels, piece)
    return _WindowResult(maps, claim, reports, weighed, watch.seconds, cpu_clock() - started)


def _strength_of_claim(result: Segmentation) -> np.ndarray | float:
    """Rate from 0 to 1 how probable the unaries find the labels chosen near each pixel.

    Blocks overlap too little for that to matter, and simply meet half way.
    """
    if not result.ahn or result.numbers.ndim == 3:
        return 1.0
    scores = result.ahn.evidence.pixel_scores
    chosen = result.ahn.pixel_labels(result.solution.labels)
    probability = np.exp(np.take_along_axis(scores, chosen[..., None], axis=-1)[..., 0])
    strength = np.clip(ndimage.uniform_filter(probability, _PATCH), 0.3, 1) ** 2
    return resize_nearest(strength, result.numbers.shape)
