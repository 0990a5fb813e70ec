"""Kernel regression, one stroke at a time. scripts/tune_spreading.py fits its constants.

Each stroke adds just what the scores still lack at it, and holds them at the earlier strokes. So
it mends its own error, and leaves the rest alone. No array is changed in place, as tuning
differentiates this code.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ahnseg.paint.features import GROUPS

TUNING_FILE = Path(__file__).parent.parent / "bundled/spreading.json"
# Of the marked pixels, only those most like the new stroke's are held, which bounds the work.
_MOST_HELD = 120
# Facts are measured from a usual stroke, and go no further than those that were tuned on.
_USUAL_LENGTH, _SHORTEST, _LONGEST = 0.04, 0.005, 0.3
_USUAL_STROKES, _MOST_STROKES = 6, 24


@dataclass(frozen=True)
class Tuning:
    """The fitted constants. Most are logarithms, so that any value is allowed.

    scales: (kernels, GROUPS). How much a difference in each group parts two pixels.
    mixture: (kernels, covariates). How much each kernel counts, given the covariates of a stroke.
    everywhere, noise, target: (covariates). The constant kernel, the tolerance, and the score to
    reach.
    alignment: how far kernels that tell the strokes' classes apart are preferred.
    older_noise: the tolerance at earlier strokes, beside that at the new one.
    typicality: how much more a first stroke counts if many pixels are like it.
    start: the score of a class that the start is sure of.
    The rest is for the second look, and is explained there.
    """

    scales: np.ndarray
    mixture: np.ndarray
    everywhere: np.ndarray
    noise: np.ndarray
    target: np.ndarray
    alignment: np.ndarray
    older_noise: np.ndarray
    typicality: np.ndarray
    start: np.ndarray
    ridge: np.ndarray
    sharpness: np.ndarray
    gain: np.ndarray
    rarity: np.ndarray
    prior: np.ndarray


@cache
def bundled_tuning() -> Tuning:
    record = json.loads(TUNING_FILE.read_text())
    return Tuning(**{name: np.array(values, np.float32) for name, values in record.items()})


def group_numbers(groups: np.ndarray) -> np.ndarray:
    """Return each descriptor's place in GROUPS. An image's own bands count as lightness does."""
    return np.array([GROUPS.index("lightness" if name == "bands" else name) for name in groups])


@dataclass(frozen=True)
class Step:
    """One stroke, or all that came before there were two classes. Its pixels are `first:end`."""

    first: int
    end: int
    strokes: int
    length: float
    brings_class: bool

    @property
    def lateness(self) -> float:
        return float(np.log(min(self.strokes, _MOST_STROKES) / _USUAL_STROKES))


@dataclass(frozen=True)
class Marked:
    """The marked pixels, in order. `labels` and the start's `chances` are (pixels, classes)."""

    descriptors: np.ndarray
    labels: np.ndarray
    chances: np.ndarray
    steps: Sequence[Step]


def similarity(descriptors: np.ndarray, others: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Evaluate the kernels 1 / (1 + d²)², as (descriptors, kernels × others).

    Each row of `scales` gives a distance d.
    """
    return apply_kernels(descriptors, kernel_matrix(others, scales), scales)


def kernel_matrix(others: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Build the matrix with which one product gives every 1 + d²."""
    scaled = (scales[:, None] * others).reshape(-1, others.shape[1])
    own_kernel = np.repeat(np.eye(len(scales), dtype=np.float32), len(others), axis=0)
    constant = 1 + (scales @ (others**2).T).reshape(-1, 1)
    return np.concatenate([-2 * scaled, own_kernel, constant], axis=1).T


def apply_kernels(descriptors: np.ndarray, matrix: np.ndarray, scales: np.ndarray) -> np.ndarray:
    ones = np.ones((len(descriptors), 1), np.float32)
    distances = np.concatenate([descriptors, descriptors**2 @ scales.T, ones], axis=1) @ matrix
    return 1 / (distances * distances)


def regressions(
    marked: Marked, scales: np.ndarray, typical: np.ndarray, tuning: Tuning
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the weights of `similarity` after each stroke, and a constant score for each class.

    `typical` is each marked pixel's mean likeness to the image's pixels.
    """
    count, has_start = len(marked.descriptors), bool(marked.chances.any())
    alike = similarity(marked.descriptors, marked.descriptors, scales).reshape(
        count, len(scales), count
    )
    scores, targets = np.exp(tuning.start) * marked.chances, np.zeros(0, np.float32)
    weights, constant = np.zeros((len(scales), *scores.shape)), np.zeros(scores.shape[1])
    for step in marked.steps:
        is_first = step.first == 0 and not has_start
        own_typical = np.log(typical[step.first : step.end] + 1e-6) + 1
        covariates = _covariates(step, own_typical.mean(), is_first, has_start)
        favour = tuning.typicality * own_typical * is_first
        targets = np.concatenate([targets, np.exp(tuning.target @ covariates + favour)])
        held = _held_pixels(step, alike)
        to_held = alike[:, :, held]
        aligned = 0 if is_first else _alignments(to_held[held], marked.labels[held])
        mixture = np.exp(tuning.mixture @ covariates + tuning.alignment * aligned)
        mixture = mixture / mixture.sum()
        everywhere = np.exp(tuning.everywhere @ covariates)
        kernel = (to_held * mixture[:, None]).sum(axis=1) + everywhere
        noise = np.exp(tuning.noise @ covariates + tuning.older_noise * (held < step.first)) + 1e-3
        lacking = marked.labels[held] * targets[held, None] - scores[held]
        added = np.linalg.solve(kernel[held] + np.diag(noise), lacking)
        scores = scores + kernel @ added
        of_all = (np.arange(count)[:, None] == held) @ added
        weights = weights + mixture[:, None, None] * of_all
        constant = constant + everywhere * added.sum(axis=0)
        yield weights.reshape(-1, scores.shape[1]), constant


def _covariates(step: Step, typical: float, is_first: bool, has_start: bool) -> np.ndarray:
    """List the covariates that the `Tuning` may make a stroke's reach depend on."""
    length = np.log((min(step.length, _LONGEST) + _SHORTEST) / _USUAL_LENGTH)
    length, typical = (0.0, 0.0) if is_first else (length, typical)
    of_start = [has_start, has_start and step.brings_class]
    return np.array([1, length, step.lateness, step.brings_class, typical, is_first, *of_start])


def _held_pixels(step: Step, alike: np.ndarray) -> np.ndarray:
    nearness = alike[step.first : step.end, :, : step.first].sum(axis=(0, 1))
    return np.concatenate([np.argsort(-nearness)[:_MOST_HELD], np.arange(step.first, step.end)])


def _alignments(alike: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Compute the correlation of each kernel with having the same class (Cortes et al., 2012)."""
    alike = alike - alike.mean(axis=0, keepdims=True)
    alike = alike - alike.mean(axis=2, keepdims=True)
    centred = labels - labels.mean(axis=0)
    same = (centred @ centred.T)[:, None]
    norms = np.sqrt((alike**2).sum(axis=(0, 2)) * (same**2).sum() + 1e-12)
    return (alike * same).sum(axis=(0, 2)) / norms
