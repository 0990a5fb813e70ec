"""From evidence and weights to a network that is hierarchically consistent by construction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ahnseg.config import Weights
from ahnseg.hierarchy.regions import Layer
from ahnseg.network.constructors import grid_edges, neighbours
from ahnseg.network.network import Network

# A free region pays as if its label had this probability.
_FREE_COST = -np.log(0.02)
_MARGIN = 2.002

Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Evidence:
    """An image's log-probabilities: of its pixels, and of the regions of each layer above.

    `emphasis` scales, by class, what a region gains by taking a label.
    """

    lab: np.ndarray
    pixel_scores: np.ndarray
    layers: tuple[Layer, ...] = ()
    layer_scores: tuple[np.ndarray, ...] = ()
    emphasis: np.ndarray | float = 1.0

    @cached_property
    def colour_bins(self) -> np.ndarray:
        """Each pixel's cell in a 5×5×5 division of Lab."""
        bins = np.clip(
            (self.lab + np.array([0, 30, 30], np.float32)) / np.array([20, 12, 12], np.float32),
            0,
            4,
        )
        return bins.astype(np.int32) @ np.array([25, 5, 1], np.int32)


def build_network(evidence: Evidence, structure: str, weights: Weights) -> Network:
    height, width, classes = evidence.pixel_scores.shape
    layers = evidence.layers[: auxiliary_layers(structure)]
    sizes = [height * width, *map(len, layers)]
    starts = np.cumsum([0, *sizes]).tolist()
    unaries = [-evidence.pixel_scores.reshape(-1, classes)]
    free_costs, links = [np.zeros(0, np.float32)], [_no_pairs()]
    edges = [_no_pairs() if structure == "unaries" else _pixel_edges(evidence.lab, weights)]
    settings = [
        (weights.segment, weights.segment_edge, weights.segment_truncation),
        (weights.super_segment, weights.super_segment_edge, weights.super_segment_truncation),
    ]
    # Top down, because a node's links to its children must outweigh those to its parents.
    pull_from_above: np.ndarray | float = 0.0
    for depth, layer in reversed(list(enumerate(layers))):
        strength, edge_weight, truncation = settings[depth]
        mass = strength * layer.areas[:, None] / len(layer.partitions)
        gains = evidence.emphasis * np.maximum(_FREE_COST + evidence.layer_scores[depth], 0)
        if structure == "robust-pn":
            gains, edge_weight = np.full(gains.shape, _FREE_COST), 0.0
        # Raised where needed to keep every cost, and so every energy, at 0 or above.
        free = np.maximum(gains.max(axis=1, keepdims=True), _FREE_COST)
        gamma = (mass * (free - gains)).astype(np.float32)
        gamma_max = (mass * free)[:, 0].astype(np.float32)
        pairs, likeness = _region_edges(layer, evidence) if edge_weight else _no_pairs()
        strengths = edge_weight * likeness / len(layer.partitions)
        pull = pull_from_above + np.bincount(pairs.ravel(), strengths.repeat(2), len(layer)) / 2
        reward = np.maximum(gamma_max.astype(np.float64) - gamma.min(axis=1), 0)
        per_pixel = (reward / truncation + _MARGIN * pull) / layer.areas + 1e-9
        child, parent, areas = _memberships(layers[depth - 1] if depth else None, layer)
        link_weights = per_pixel[parent] * areas
        if depth:
            pull_from_above = np.bincount(child, link_weights, sizes[depth])
        unaries.insert(1, gamma)
        free_costs.insert(1, gamma_max)
        edges.insert(1, ((pairs + starts[depth + 1]).astype(np.int32), strengths))
        ends = np.column_stack([child + starts[depth], parent + starts[depth + 1]])
        links.insert(1, (ends.astype(np.int32, copy=False), link_weights))
    return Network(
        sizes,
        np.concatenate(unaries),
        np.concatenate(free_costs),
        *_joined(edges),
        *_joined(links),
        shape=(height, width),
    )


def auxiliary_layers(structure: str) -> int:
    return {"full": 2, "two-layer": 1, "robust-pn": 1}.get(structure, 0)


def _no_pairs() -> Pairs:
    return np.zeros((0, 2), np.int32), np.zeros(0)


def _joined(parts: list[Pairs]) -> Pairs:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _pixel_edges(lab: np.ndarray, weights: Weights) -> Pairs:
    """Contrast-sensitive Potts on eight neighbours, relative to the image's own contrast."""
    steps = [np.einsum("yxc,yxc->yx", a - b, a - b).ravel() for a, b in neighbours(lab, 8)]
    typical = 2 * sum(float(step.sum()) for step in steps) / max(sum(map(len, steps)), 1) + 1e-3
    strengths = [
        (weights.pairwise + weights.contrast * np.exp(-step / typical)) / distance
        for step, distance in zip(steps, (1, 1, 2**0.5, 2**0.5), strict=True)
    ]
    return grid_edges(lab.shape[0], lab.shape[1], 8), np.concatenate(strengths)


def _region_edges(layer: Layer, evidence: Evidence) -> Pairs:
    """Adjacent regions, with shared boundary length times the likeness of their colours."""
    parts = []
    for start, partition in zip(layer.starts, layer.partitions, strict=False):
        pairs, lengths = partition.borders
        slots = (partition.ids * 125 + evidence.colour_bins).ravel()
        counts = np.bincount(slots, minlength=125 * len(partition)).reshape(-1, 125)
        roots = np.sqrt(counts / partition.areas[:, None])
        overlap = np.einsum("pb,pb->p", roots[pairs[:, 0]], roots[pairs[:, 1]])
        parts.append((pairs + start, lengths * overlap**2))
    return _joined(parts)


def _memberships(below: Layer | None, layer: Layer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link's child and parent, numbered within their layers, and the child's area."""
    children, parents = [], []
    for index, partition in enumerate(layer.partitions):
        parent = partition.ids.ravel() + int(layer.starts[index])
        child = np.arange(len(parent), dtype=np.int32)
        if below:
            source = layer.merged_from[index]
            a_pixel_in = np.empty(len(below.partitions[source]), np.int32)
            a_pixel_in[below.partitions[source].ids.ravel()] = child
            child, parent = np.arange(len(a_pixel_in)) + below.starts[source], parent[a_pixel_in]
        children.append(child)
        parents.append(parent)
    child = np.concatenate(children)
    return child, np.concatenate(parents), below.areas[child] if below else np.ones(1)
