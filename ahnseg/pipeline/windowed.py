"""Labelling a large image window by window, in memory that depends on the window alone."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from ahnseg.grid import Shape, Window
from ahnseg.imaging.image import Image
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.pipeline.scorers import Scorer
from ahnseg.pipeline.solved import WHITE, Whole, Windowed
from ahnseg.runtime.messages import progress_bar
from ahnseg.runtime.timing import Stopwatch, cpu_clock
from ahnseg.workers.tasks import Failure, InProcess, Workers

# Confidence is averaged over this many working pixels, so that windows take whole patches.
_PATCH = 9
LabelWindow = Callable[[Image, Scorer, Stopwatch], Whole]


@dataclass(frozen=True)
class Spread:
    """Where an image's windows are worked, and whether a progress bar is shown for them.

    The picture of confidence costs a byte a pixel, so it is stitched only if it `keeps_confidence`.
    """

    workers: Workers = field(default_factory=InProcess)
    progress: bool = False
    keeps_confidence: bool = False


HERE = Spread()


@dataclass(frozen=True, eq=False)
class _Piece:
    window: Window
    image: Image
    inputs: Any

    def __str__(self) -> str:
        return f"{self.image.name}: {self.window}"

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


class Stitcher:
    """Joins windows' uint8 maps, in any order. Each pixel goes to the strongest claim."""

    def __init__(self, shape: Shape, maps: int) -> None:
        self.maps = [np.zeros(shape, np.uint8) for _ in range(maps)]
        self._claims = np.zeros(shape, np.uint8)

    def add(self, window: Window, claim: np.ndarray, maps: list[np.ndarray]) -> None:
        wins = claim > self._claims[window.slices]
        for whole, part in zip([self._claims, *self.maps], [claim, *maps], strict=True):
            np.copyto(whole[window.slices], part, where=wins)


def claim_of(window: Window, confidence: np.ndarray) -> np.ndarray:
    """How strongly it claims each pixel, as bytes above 0. `confidence` is from 0 to 1.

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
    windows: list[Window],
    label_window: LabelWindow,
    spread: Spread,
    watch: Stopwatch,
) -> Windowed:
    if (valid := image.valid) is not None:
        windows = [window for window in windows if valid[window.slices].any()] or windows[:1]
    stitcher = Stitcher(image.shape, maps=3 if spread.keeps_confidence else 2)
    reports, confidences, cpu_seconds = {}, {}, 0.0
    # Each is cut only when a worker is ready for it.
    pieces = (_Piece(window, image.crop(window), scorer.inputs_in(window)) for window in windows)
    answers = spread.workers.map(_answer, (label_window, scorer.with_inputs(None)), pieces)
    with progress_bar("windows", len(windows), spread.progress) as bar, closing(answers):
        for piece, answer in answers:
            if isinstance(answer, Failure):
                answer.raise_error()
            stitcher.add(piece.window, answer.claim, answer.maps[: len(stitcher.maps)])
            confidences[piece.window] = _weighed(answer.maps[2], piece)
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


def _weighed(levels: np.ndarray, piece: _Piece) -> tuple[float, float]:
    """The window's weighted sum and its weight, in which overlaps count once in all."""
    weights = piece.window.feather()
    if piece.image.valid is not None:
        weights = weights * piece.image.valid
    return float((weights * levels).sum()), float(weights.sum())


def _answer(shared: tuple[LabelWindow, Scorer], piece: _Piece) -> _Answer:
    (label_window, scorer), started, watch = shared, cpu_clock(), Stopwatch()
    whole = label_window(piece.image, scorer.with_inputs(piece.inputs), watch)
    with watch("stitching"):
        claim = claim_of(
            piece.window, resize_nearest(_strength_of_claim(whole), piece.window.shape)
        )
        maps, report = [whole.numbers, whole.unary_numbers, whole.confidence], whole.energy_report()
    del report["history"]
    return _Answer(maps, claim, report, watch.seconds, cpu_clock() - started)


def _strength_of_claim(whole: Whole) -> np.ndarray:
    """From 0 to 1: how probable the unaries find the labels that were chosen near each pixel."""
    scores = whole.prepared.evidence.pixel_scores
    chosen = whole.prepared.pixel_labels(whole.solution.labels)
    probability = np.exp(np.take_along_axis(scores, chosen[..., None], axis=-1)[..., 0])
    return np.asarray(np.clip(ndimage.uniform_filter(probability, _PATCH), 0.3, 1) ** 2)
