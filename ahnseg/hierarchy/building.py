"""From evidence and weights to a network that is hierarchically consistent by construction."""

from typing import NamedTuple

import numpy as np

from ahnseg.config import Weights
from ahnseg.hierarchy import potentials
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import auxiliary_layers
from ahnseg.hierarchy.potentials import FREE_COST, NO_PAIRS, Pairs, joined
from ahnseg.imaging.layer import Layer
from ahnseg.network.network import Network


class _Terms(NamedTuple):
    """One layer's part of eq. 8. `links` come from the layer below."""

    unary: np.ndarray
    free_cost: np.ndarray
    edges: Pairs
    links: Pairs


def build_network(evidence: Evidence, structure: str, weights: Weights) -> Network:
    # Top down, because a node's links to its children must outweigh those to its parents.
    layers: list[_Terms] = []
    for depth in reversed(range(auxiliary_layers(structure))):
        above = layers[0].links if layers else NO_PAIRS
        layers.insert(0, _region_terms(evidence, depth, structure, weights, above))
    return _stacked([_pixel_terms(evidence, structure, weights), *layers], evidence.picture.shape)


def _pixel_terms(evidence: Evidence, structure: str, weights: Weights) -> _Terms:
    edges = NO_PAIRS
    if structure != "unaries":
        edges = potentials.pixel_edges(evidence.picture.lab, weights.pairwise, weights.contrast)
    unary = potentials.pixel_unaries(evidence, weights.class_balance)
    return _Terms(unary, np.zeros(0, np.float32), edges, NO_PAIRS)


def _region_terms(
    evidence: Evidence, depth: int, structure: str, weights: Weights, links_above: Pairs
) -> _Terms:
    layer, below = evidence.layers[depth], evidence.layers[depth - 1] if depth else None
    mass, truncation, edge_weight = _region_settings(layer, depth, weights)
    scores, emphasis = evidence.layer_scores[depth], evidence.emphasis**weights.emphasis
    gains = potentials.label_gains(scores, emphasis, weights.region_evidence)
    if structure == "robust-pn":
        gains, edge_weight = np.full(gains.shape, FREE_COST), 0.0
    gamma, gamma_max = potentials.region_unaries(mass, gains)
    edges = potentials.region_edges(layer, evidence, edge_weight)
    reward = np.maximum(gamma_max.astype(np.float64) - gamma.min(axis=1), 0)
    totals = potentials.consistent_link_totals(reward, truncation, edges, links_above)
    return _Terms(gamma, gamma_max, edges, potentials.links(below, layer, totals))


def _region_settings(
    layer: Layer, depth: int, weights: Weights
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each region's mass and truncation, and the layer's edge weight."""
    strength, edge_weight, truncation = (
        (weights.segment, weights.segment_edge, weights.segment_truncation),
        (weights.super_segment, weights.super_segment_edge, weights.super_segment_truncation),
    )[depth]
    is_cell = np.arange(len(layer)) >= layer.starts[len(layer.connected)]
    partitions = np.where(is_cell, layer.scattered, len(layer.connected))
    mass = np.where(is_cell, weights.colour_cell, strength) * layer.areas / partitions
    return mass, np.where(is_cell, weights.colour_cell_truncation, truncation), edge_weight


def _stacked(layers: list[_Terms], shape: tuple[int, int]) -> Network:
    """Number the nodes layer by layer, and join the layers' terms."""
    sizes = [len(layer.unary) for layer in layers]
    starts = np.cumsum([0, *sizes], dtype=np.int32)
    edges, links = [layers[0].edges], [NO_PAIRS]
    for depth, layer in enumerate(layers[1:], 1):
        edges.append(_shifted(layer.edges, starts[[depth, depth]]))
        links.append(_shifted(layer.links, starts[[depth - 1, depth]]))
    unary = np.concatenate([layer.unary for layer in layers])
    free_cost = np.concatenate([layer.free_cost for layer in layers])
    return Network(sizes, unary, free_cost, *joined(edges), *joined(links), shape=shape)


def _shifted(pairs: Pairs, starts: np.ndarray) -> Pairs:
    ends = pairs.ends.astype(np.int32)
    for column, start in enumerate(starts):
        ends[:, column] += start
    return Pairs(ends, pairs.weights)
