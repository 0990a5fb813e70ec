"""The potentials of the energy. Equation numbers are the paper's; see docs/model.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ahnseg.image.image import Image
from ahnseg.image.partition import Layer
from ahnseg.runtime.cached import cached_property

# A free region pays as if its label had this probability.
FREE_COST = -np.log(0.02)
_MARGIN = 2.002


@dataclass(frozen=True)
class Evidence:
    """An image's log-probabilities: of its pixels, and of the regions of each layer above.

    `emphasis` scales, by class, what a region gains by taking a label. Any `mask_scores` are what
    SAM's masks add to the pixels' own.
    """

    image: Image
    pixel_scores: np.ndarray
    layers: tuple[Layer, ...] = ()
    layer_scores: tuple[np.ndarray, ...] = ()
    emphasis: np.ndarray | float = 1.0
    mask_scores: np.ndarray | None = None

    @cached_property
    def colour_bins(self) -> np.ndarray:
        """Each pixel's cell in a 5×5×5 division of Lab."""
        bins = np.clip(
            (self.image.lab + np.array([0, 30, 30], np.float32))
            / np.array([20, 12, 12], np.float32),
            0,
            4,
        )
        return bins.astype(np.int32) @ np.array([25, 5, 1], np.int32)


def mean_scores(probabilities: np.ndarray, layers: tuple[Layer, ...]) -> tuple[np.ndarray, ...]:
    """Compute each region's log-probabilities, from the mean of its pixels' probabilities."""
    return tuple(np.log(np.maximum(layer.means(probabilities), 1e-30)) for layer in layers)


class Pairs(NamedTuple):
    """Edges or links: (count, 2) node numbers within their layers, and a weight for each row."""

    ends: np.ndarray
    weights: np.ndarray


NO_PAIRS = Pairs(np.zeros((0, 2), np.int32), np.zeros(0))


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    ends, weights = zip(*parts, strict=True)
    return Pairs(np.concatenate(ends, dtype=np.int32), np.concatenate(weights))


def pixel_unaries(
    evidence: Evidence, class_balance: float, out: np.ndarray | None = None
) -> np.ndarray:
    """Compute the pixels' unary costs, ψ_i of eq. 3, as (pixels, labels).

    A balance above 1 favours rare classes.
    """
    favour = 2 * (class_balance - 1) * np.log(evidence.emphasis)
    handicap = np.asarray(np.max(favour) - favour, np.float32)
    scores = evidence.pixel_scores
    if (added := evidence.mask_scores) is not None:  # shifted, so that no cost falls below 0
        scores = scores + (added - added.max(axis=-1, keepdims=True))
    return np.subtract(handicap, scores.reshape(-1, scores.shape[-1]), out=out)


def pixel_edges(image: Image, pairwise: float, contrast: float, across_slices: float = 1) -> Pairs:
    """Compute ψ_ij of eq. 3: Potts costs between neighbours, which fall with their contrast."""
    differences = (a - b for a, b in image.grid.neighbours(image.lab, diagonals=True))
    steps = [np.einsum("...c,...c->...", each, each).ravel() for each in differences]
    # Thick slices differ far more than neighbouring pixels do, so they have their own usual step.
    usual = [_usual_step(steps[:4])] * 4 + [_usual_step([each]) for each in steps[4:]]
    distances = image.grid.distances(diagonals=True)
    strengths = [
        (pairwise + contrast * np.exp(-step / typical)) / distance
        for step, typical, distance in zip(steps, usual, distances, strict=True)
    ]
    for across in strengths[4:]:
        across *= across_slices
    return Pairs(image.grid.edges(diagonals=True), np.concatenate(strengths))


def _usual_step(steps: list[np.ndarray]) -> float:
    return 2 * sum(float(step.sum()) for step in steps) / max(sum(map(len, steps)), 1) + 1e-3


def label_gains(scores: np.ndarray, emphasis: np.ndarray | float, trust: float) -> np.ndarray:
    """Compute what each region gains by each label over being free, per unit of its mass.

    With no trust in its log-probabilities, a region gains alike by every label that is plausible.
    """
    return emphasis * np.clip((FREE_COST + scores) / max(trust, 1e-6), 0, FREE_COST)


def region_unaries(mass: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute φ_c of eq. 5: γ_l as (regions, labels), and γmax, the cost of being free."""
    # Raised where needed to keep every cost, and so every energy, at 0 or above.
    free = np.maximum(gains.max(axis=1), FREE_COST)
    gamma = mass[:, None] * (free[:, None] - gains)
    return gamma.astype(np.float32), (mass * free).astype(np.float32)


def region_edges(layer: Layer, evidence: Evidence, weights: list[float]) -> Pairs:
    """Compute ψ_cd of eq. 8: the shared boundary's length, times the similarity in colour."""
    parts = [NO_PAIRS]
    for start, partition, weight in zip(layer.starts, layer.partitions, weights, strict=False):
        if not weight:
            continue
        pairs, lengths = partition.borders
        slots = (partition.ids * 125 + evidence.colour_bins).ravel()[partition.covered]
        counts = np.bincount(slots, minlength=125 * len(partition)).reshape(-1, 125)
        roots = np.sqrt(counts / partition.areas[:, None])
        overlap = np.einsum("pb,pb->p", roots[pairs[:, 0]], roots[pairs[:, 1]])
        parts.append(Pairs(pairs + start, weight * (lengths * overlap**2)))
    return join_pairs(parts)


def consistent_link_totals(
    reward: np.ndarray, truncation: np.ndarray, edges: Pairs, links_above: Pairs
) -> np.ndarray:
    """Compute Σ_i k_c^i for each region: enough for eq. 23, as `truncation` is below one half."""
    sideways = np.bincount(edges.ends.ravel(), edges.weights.repeat(2), len(reward))
    upwards = np.bincount(links_above.ends[:, 0], links_above.weights, len(reward))
    return reward / truncation + _MARGIN * (upwards + sideways / 2)


def links(below: Layer | None, layer: Layer, totals: np.ndarray) -> list[Pairs]:
    """Compute φ_ic of eq. 6 by partition: a region's total, shared among children by area."""
    per_pixel, parts = totals / layer.weighted_areas + 1e-9, []
    for index, partition in enumerate(layer.partitions):
        parent = partition.ids.ravel() + int(layer.starts[index])
        child = np.arange(len(parent), dtype=np.int32)
        if below:
            source = partition.merged_from
            united, covered = below.partitions[source], below.partitions[source].covered
            a_pixel_in = np.empty(len(united), np.int32)
            a_pixel_in[united.ids.ravel()[covered]] = child[covered]
            child, parent = np.arange(len(united)) + below.starts[source], parent[a_pixel_in]
            weights = per_pixel[parent] * below.areas[child]
        else:
            child, parent = child[partition.covered], parent[partition.covered]
            weights = per_pixel.take(parent)
            if partition.pixel_weights is not None:
                weights *= partition.pixel_weights.ravel()[partition.covered]
        parts.append(Pairs(np.column_stack([child, parent]), weights))
    return parts
