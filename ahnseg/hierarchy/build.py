"""Build a hierarchically consistent network from an image's scores, layers and weights."""

from itertools import chain
from math import prod
from typing import NamedTuple

import numpy as np

from ahnseg.config import Weights
from ahnseg.hierarchy import potentials
from ahnseg.hierarchy.layers import count_auxiliary_layers
from ahnseg.hierarchy.potentials import FREE_COST, NO_PAIRS, Evidence, Pairs, join_pairs
from ahnseg.image.partition import GIVEN, Layer, Strength
from ahnseg.network.network import Network, adopt_arrays


class _Regions(NamedTuple):
    """One auxiliary layer's part of eq. 8. `links` come from the layer below."""

    unary: np.ndarray
    free_cost: np.ndarray
    edges: Pairs
    links: list[Pairs]


def build_network(evidence: Evidence, structure: str, weights: Weights) -> Network:
    """Build the network of pixels and regions that a `structure` asks for.

    Each array is finished before the next is begun, as a large image's fill the memory.
    """
    sizes, regions = _region_layers(evidence, structure, weights)
    edges = regions.edges
    if structure != "unaries":
        between_pixels = potentials.pixel_edges(
            evidence.image, weights.pairwise, weights.contrast, weights.across_slices
        )
        edges = join_pairs([between_pixels, edges])
        del between_pixels
    unary = np.empty((sum(sizes), regions.unary.shape[1]), np.float32)
    potentials.pixel_unaries(evidence, weights.class_balance, out=unary[: sizes[0]])
    unary[sizes[0] :] = regions.unary
    costs = unary, regions.free_cost
    return adopt_arrays(sizes, costs, edges, regions.links[0], evidence.image.shape)


def _region_layers(
    evidence: Evidence, structure: str, weights: Weights
) -> tuple[list[int], _Regions]:
    """Return every layer's size, and the auxiliary layers' terms, numbered layer by layer."""
    # Top down, because a node's links to its children must outweigh those to its parents.
    layers: list[_Regions] = []
    has_given = any(each.kind == GIVEN for layer in evidence.layers for each in layer.partitions)
    for depth in reversed(range(max(count_auxiliary_layers(structure), has_given))):
        above = join_pairs(layers[0].links) if layers else NO_PAIRS
        layers.insert(0, _region_terms(evidence, depth, structure, weights, above))
    labels = evidence.pixel_scores.shape[-1]
    sizes = [prod(evidence.image.shape), *(len(layer.unary) for layer in layers)]
    starts = np.cumsum([0, *sizes]).tolist()
    for depth, layer in enumerate(layers, 1):
        layer.edges.ends[:] += starts[depth]
        for part in layer.links:
            part.ends[:, 0] += starts[depth - 1]
            part.ends[:, 1] += starts[depth]
    none = _Regions(np.zeros((0, labels), np.float32), np.zeros(0, np.float32), NO_PAIRS, [])
    unary, free_cost, edges, links = zip(none, *layers, strict=True)
    every_link = [join_pairs([NO_PAIRS, *chain(*links)])]
    return sizes, _Regions(np.vstack(unary), np.hstack(free_cost), join_pairs(edges), every_link)


def _region_terms(
    evidence: Evidence, depth: int, structure: str, weights: Weights, links_above: Pairs
) -> _Regions:
    layer, below = evidence.layers[depth], evidence.layers[depth - 1] if depth else None
    strengths = [each.strength or _share_of(weights, each.kind, layer) for each in layer.partitions]
    weight, truncation, _ = np.repeat(strengths, np.diff(layer.starts), axis=0).T
    edge_weights = [strength.edge_weight for strength in strengths]
    scores, emphasis = evidence.layer_scores[depth], evidence.emphasis**weights.emphasis
    gains = potentials.label_gains(scores, emphasis, weights.region_evidence)
    if structure == "robust-pn":
        gains, edge_weights = np.full(gains.shape, FREE_COST), []
    # The weights were tuned without the user's regions, and do not apply to them.
    is_given = np.repeat([each.kind == GIVEN for each in layer.partitions], np.diff(layer.starts))
    gains[is_given] = potentials.label_gains(scores[is_given], emphasis=1.0, trust=1.0)
    gamma, gamma_max = potentials.region_unaries(weight * layer.weighted_areas, gains)
    edges = potentials.region_edges(layer, evidence, edge_weights)
    reward = np.maximum(gamma_max.astype(np.float64) - gamma.min(axis=1), 0)
    totals = potentials.consistent_link_totals(reward, truncation, edges, links_above)
    return _Regions(gamma, gamma_max, edges, potentials.links(below, layer, totals))


def _share_of(weights: Weights, kind: str, layer: Layer) -> Strength:
    """Return the strength of one partition of this `kind`.

    The partitions of one kind share its weights equally. Colour cells have no edges.
    """
    count = sum(each.kind == kind and not each.strength for each in layer.partitions)
    named = vars(weights)
    edge_weight = named.get(f"{kind}_edge", 0.0)
    return Strength(named[kind] / count, named[f"{kind}_truncation"], edge_weight / count)
