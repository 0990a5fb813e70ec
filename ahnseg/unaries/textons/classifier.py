"""The TextonBoost-like classifier: windows and the scene, then boosted layout, then fine detail.

A feature is the density of one channel in a rectangle placed relative to a cell. Channels are the
textons and, as context, the class probabilities of the earlier learners.
"""

from dataclasses import dataclass

import numpy as np

from ahnseg.image.feature_maps import enlarge
from ahnseg.image.image import Image
from ahnseg.image.partition import partition_from
from ahnseg.image.resample import interpolate
from ahnseg.unaries.classifiers import MLP, Stacker, log_softmax, softmax
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.textons.encoding import (
    CELL,
    POINTS_PER_CELL,
    WINDOW_RADII,
    Dictionary,
    Textons,
    cell_sums,
    encode_both_ways,
    integral_image,
    scene_vector,
    window_features,
)


@dataclass(frozen=True)
class Stumps:
    """Boosted decision stumps.

    Round r adds `votes[r, 1]` where its feature exceeds `thresholds[r]`, else `votes[r, 0]`. A row
    of `features` is (channel, top, left, bottom, right), in cells from the cell in question.
    """

    features: np.ndarray
    thresholds: np.ndarray
    votes: np.ndarray

    def scores(self, integral: np.ndarray) -> np.ndarray:
        height, width = integral.shape[0] - 1, integral.shape[1] - 1
        above = (
            layout_features(integral, self.features, np.arange(height * width)) > self.thresholds
        )
        scores = above.astype(np.float32) @ (self.votes[:, 1] - self.votes[:, 0])
        return (scores + self.votes[:, 0].sum(axis=0)).reshape(height, width, -1)


def layout_integral(probabilities: np.ndarray, word_counts: np.ndarray) -> np.ndarray:
    """Compute the integral image of all channels: classes first, then textons."""
    densities = word_counts.astype(np.float32) / POINTS_PER_CELL**2
    return integral_image(np.concatenate([probabilities, densities], axis=-1))


def layout_features(integral: np.ndarray, features: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Compute texture-layout features, as (cells, features).

    What lies outside the image counts as empty.
    """
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    channel, top, left, bottom, right = features.T
    area = ((bottom - top) * (right - left)).astype(np.float32)
    top, bottom = (np.clip(cells[:, None] // width + side, 0, height) for side in (top, bottom))
    left, right = (np.clip(cells[:, None] % width + side, 0, width) for side in (left, right))
    total = integral[bottom, right, channel] - integral[top, right, channel]
    total -= integral[bottom, left, channel] - integral[top, left, channel]
    return total / area


@dataclass(frozen=True)
class Logits:
    """The first learners' (learners, rows, columns, classes) scores on the cell grid."""

    scores: np.ndarray
    scene: np.ndarray
    word_counts: np.ndarray


@dataclass(frozen=True)
class FirstLearners:
    """An MLP for each window size, and a linear model of which classes the scene holds.

    Each window is classified at every `strides`-th cell, or with no mirror image `brief_strides`.
    """

    windows: tuple[MLP, ...]
    scene_weights: np.ndarray
    scene_bias: np.ndarray
    strides: np.ndarray
    brief_strides: np.ndarray

    def logits(self, textons: Textons, mirrored: Textons | None) -> Logits:
        strides = self.strides if mirrored else self.brief_strides
        windows, presence, word_counts = self._look(textons, strides)
        if mirrored:
            other_windows, other_presence, _ = self._look(mirrored, strides)
            height, width = word_counts.shape[:2]
            columns = _to_cells(textons.lab.shape[1] - 1 - (np.arange(width) * CELL + CELL // 2))
            windows += np.stack([interpolate(s, np.arange(height), columns) for s in other_windows])
            windows, presence = windows / 2, (presence + other_presence) / 2
        scene = np.log(np.maximum(presence, 0) + 0.1)
        shares = np.log(softmax(windows.mean(axis=0)).mean(axis=(0, 1)) + 0.01)
        whole = np.broadcast_to(np.stack([scene, shares])[:, None, None], (2, *windows.shape[1:]))
        return Logits(np.concatenate([windows, whole]), scene, word_counts)

    def _look(
        self, textons: Textons, strides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums = cell_sums(textons)
        integral, windows = integral_image(sums), []
        for window, radius, stride in zip(self.windows, WINDOW_RADII, strides, strict=True):
            rows, columns = (_every(stride, side) for side in sums.shape[:2])
            cells = (rows[:, None] * sums.shape[1] + columns).ravel()
            scores = window.scores(window_features(textons, integral, radius, cells))
            windows.append(_fill_in(log_softmax(scores), rows, columns))
        presence = scene_vector(textons) @ self.scene_weights + self.scene_bias
        word_counts = sums[..., : sum(code.word_count for code in textons.codes)].astype(np.float16)
        return np.stack(windows), presence, word_counts


@dataclass(frozen=True)
class Stack:
    """The learners that were fitted on the first learners' out-of-fold logits."""

    stacker: Stacker
    stumps: Stumps
    detail: MLP
    detail_stacker: Stacker

    def log_probabilities(self, logits: Logits, filters: np.ndarray) -> np.ndarray:
        """Score the image whose filter responses are given, as (height, width, classes)."""
        coarse = to_pixels(cell_scores(self.stacker, self.stumps, logits), filters.shape)
        return self.detail_stacker.log_probabilities(pixel_logits(coarse, self.detail, filters))


def cell_scores(stacker: Stacker, stumps: Stumps, logits: Logits) -> np.ndarray:
    blended = stacker.log_probabilities(logits.scores)
    integral = layout_integral(np.exp(blended), logits.word_counts)
    return log_softmax(blended + stumps.scores(integral))


def to_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return interpolate(cells, _to_cells(np.arange(shape[0])), _to_cells(np.arange(shape[1])))


def pixel_logits(coarse: np.ndarray, detail: MLP, filters: np.ndarray) -> np.ndarray:
    """Stack each pixel's logits from its surroundings, from its own filters and from its colour.

    The last two find what is thinner than a cell.
    """
    own = detail.scores(filters.reshape(-1, filters.shape[-1])).reshape(coarse.shape)
    return np.stack([coarse, own, _colour_evidence(coarse, filters[..., :3])])


def _colour_evidence(coarse: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Apply textonBoost's per-image colour model: log p(colour | class) / p(colour)."""
    steps = np.clip(colours * np.array([1.6, 3, 3], np.float32) + 16, 0, 31).astype(np.int32)
    bins = partition_from(steps @ np.array([1024, 32, 1], np.int32))
    by_colour = bins.means(np.exp(coarse))
    overall = bins.areas @ by_colour / bins.ids.size
    trust = (bins.areas / (bins.areas + 20))[:, None]
    ratio = (trust * by_colour + (1 - trust) * overall + 0.003) / (overall + 0.003)
    return np.log(ratio, dtype=np.float32)[bins.ids]


def _to_cells(pixels: np.ndarray) -> np.ndarray:
    return (pixels - CELL // 2) / CELL


def _every(stride: int, count: int) -> np.ndarray:
    return np.unique(np.append(np.arange(0, count, stride), count - 1))


def _fill_in(scores: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate scores to the whole cell grid, from those at `rows` × `columns`."""
    down, across = (np.interp(range(at[-1] + 1), at, range(len(at))) for at in (rows, columns))
    return interpolate(scores.reshape(len(rows), len(columns), -1), down, across)


@dataclass(frozen=True)
class Features:
    """The textons of an image's overview. `shape` is that of the image itself."""

    shape: tuple[int, ...]
    textons: Textons
    mirrored: Textons | None
    logits: Logits


@dataclass(frozen=True)
class TextonSource(EvidenceSource):
    """The texton classifier.

    It reads an overview of the image, with a long side of at most `long_side` pixels.
    """

    long_side: np.ndarray
    dictionaries: tuple[Dictionary, ...]
    first: FirstLearners
    stack: Stack

    def parts(self, mirror: bool) -> list[str]:
        return ["textons", "mirror image"] if mirror else ["textons"]

    def describe(self, image: Image, extent: float, mirror: bool, dinov2: object) -> Features:
        overview = image.at_most(round(int(self.long_side) * extent))
        if overview.rendering:
            overview = Image.of(overview.guide)
        textons, mirrored = encode_both_ways(overview, self.dictionaries, mirror)
        return Features(image.shape, textons, mirrored, self.first.logits(textons, mirrored))

    def pixel_scores(self, description: Features) -> np.ndarray:
        scores = self.stack.log_probabilities(description.logits, description.textons.filters)
        return enlarge(scores, description.shape)
