"""Hierarchical consistency: a node takes a label only if most of its children have it."""

import numpy as np

from ahnseg.network.network import Network
from ahnseg.runtime.compiled import kernel


def is_consistent(network: Network) -> bool:
    """Whether every auxiliary node meets the sufficient condition (the corrected eq. 23)."""
    base, nodes = network.layer_sizes[0], network.node_count
    preference = network.free_cost.astype(np.float64) - network.unary[base:].min(axis=1)
    sideways, vertical = np.zeros((2, 2, nodes - base))
    _add_weights(network.edges, network.edge_weights, base, sideways)
    _add_weights(network.links, network.link_weights, base, vertical)
    to_parents, from_children = vertical
    return bool(np.all(preference + (sideways.sum(axis=0) / 2 + to_parents) < from_children / 2))


@kernel
def _add_weights(pairs: np.ndarray, weights: np.ndarray, base: int, sums: np.ndarray) -> None:
    """`sums[end, node]` gains the weight of each pair that has that auxiliary node at that end."""
    for index in range(len(pairs)):
        for end in range(2):
            if pairs[index, end] >= base:
                sums[end, pairs[index, end] - base] += weights[index]
