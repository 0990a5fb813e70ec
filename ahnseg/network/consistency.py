"""Hierarchical consistency: a node takes a label only if most of its children have it."""

import numpy as np

from ahnseg.network.network import Network


def is_consistent(network: Network) -> bool:
    """Whether every auxiliary node meets the sufficient condition (the corrected eq. 23)."""
    base, nodes = network.layer_sizes[0], network.node_count
    preference = network.free_cost.astype(np.float64) - network.unary[base:].min(axis=1)
    upper = network.edges[:, 0] >= base
    neighbours = np.bincount(
        network.edges[upper].ravel(), network.edge_weights[upper].repeat(2), nodes
    )
    parents = np.bincount(network.links[:, 0], network.link_weights, nodes)
    children = np.bincount(network.links[:, 1], network.link_weights, nodes)
    return bool(np.all(preference + (neighbours / 2 + parents)[base:] < children[base:] / 2))
