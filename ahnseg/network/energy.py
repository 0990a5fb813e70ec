"""The energy of a labelling, and whether a hierarchy is consistent. No solver is used here."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.errors import AhnsegError
from ahnseg.network.network import FREE, Distances, HasPairs, Network, distances_of
from ahnseg.network.storage import as_network
from ahnseg.network.validation import integers
from ahnseg.runtime.compiled import kernel


@dataclass(frozen=True)
class LayerEnergy:
    """One layer's share of the energy. A link counts towards its parent's layer."""

    nodes: int
    free_nodes: int
    unary: float
    edge: float
    link: float


def energy(network: Network | str | Path, labels: ArrayLike) -> float:
    """Compute the energy of a labelling.

    Args:
        network: A Network, or the path of a network file.
        labels: One label for each node. FREE (-1) is allowed above the base layer.

    Returns:
        The sum of all unary, edge and link costs. It is infinite if a label is forbidden.

    Example:
        >>> grid = ahnseg.potts_grid([[[0, 5], [1, 0]]], weight=2)  # two pixels, two labels
        >>> ahnseg.energy(grid, [0, 1])
        2.0
    """
    layers = energy_by_layer(as_network(network), labels)
    return sum(layer.unary + layer.edge + layer.link for layer in layers)


def energy_by_layer(network: Network, labels: ArrayLike) -> list[LayerEnergy]:
    labels = check_labels(network, labels)
    base = network.layer_sizes[0]
    free = labels == FREE
    own = network.unary[np.arange(len(labels)), labels].astype(np.float64)
    own[free] = network.free_cost[free[base:]]
    edge, link = pair_costs(network, labels)
    return [
        LayerEnergy(len(flags), int(flags.sum()), *(float(term.sum()) for term in terms))
        for flags, *terms in zip(*map(network.split, (free, own, edge, link)), strict=True)
    ]


def pair_costs(network: HasPairs, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the edge and link costs of checked labels, each booked to its pair's second node."""
    edge, link = np.zeros(len(labels)), np.zeros(len(labels))
    pairs = network.edges, network.edge_weights, network.links, network.link_weights
    _add_pair_costs(labels, *pairs, distances_of(network), edge, link)
    return edge, link


def check_labels(network: Network, labels: ArrayLike, base_only: bool = False) -> np.ndarray:
    """Check that `labels` suit all nodes, or just the base layer, and return a flat int32 copy."""
    base = network.layer_sizes[0]
    count = base if base_only else network.node_count
    values = integers("labels", labels).ravel()
    if len(values) != count:
        raise AhnsegError(f"labels has {len(values)} entries; give {count}, one a node")
    if values.max() >= network.label_count or values.min() < FREE or values[:base].min() < 0:
        raise AhnsegError(
            f"labels must be 0 to {network.label_count - 1}; "
            "-1 (free) is allowed only above the base layer"
        )
    return values.astype(np.int32)


@kernel
def _add_pair_costs(
    labels: np.ndarray,
    edges: np.ndarray,
    edge_weights: np.ndarray,
    links: np.ndarray,
    link_weights: np.ndarray,
    distances: Distances,
    edge_costs: np.ndarray,
    link_costs: np.ndarray,
) -> None:
    """Add a Network's pair costs to the last two arrays, which have an entry a node."""
    for index in range(len(edges)):
        one, other = labels[np.uint32(edges[index, 0])], labels[np.uint32(edges[index, 1])]
        if one != other:
            share = 0.5 if one == FREE or other == FREE else 1.0
            if max(edges[index, 0], edges[index, 1]) < distances.nodes:
                share = distances.matrix[one, other]
            edge_costs[edges[index, 1]] += share * edge_weights[index]
    for index in range(len(links)):
        child, parent = labels[np.uint32(links[index, 0])], labels[np.uint32(links[index, 1])]
        if parent != FREE and child != parent:
            link_costs[links[index, 1]] += link_weights[index]


def is_consistent(network: Network) -> bool:
    """Tell whether every auxiliary node meets the sufficient condition (the corrected eq. 23)."""
    base, nodes = network.layer_sizes[0], network.node_count
    preference = network.free_cost.astype(np.float64) - network.unary[base:].min(axis=1)
    sideways, vertical = np.zeros((2, 2, nodes - base))
    _add_weights(network.edges, network.edge_weights, base, sideways)
    _add_weights(network.links, network.link_weights, base, vertical)
    to_parents, from_children = vertical
    return bool(np.all(preference + (sideways.sum(axis=0) / 2 + to_parents) < from_children / 2))


@kernel
def _add_weights(pairs: np.ndarray, weights: np.ndarray, base: int, sums: np.ndarray) -> None:
    """Add to `sums[end, node]` the weight of each pair that has that auxiliary node at that end."""
    for index in range(len(pairs)):
        for end in range(2):
            if pairs[index, end] >= base:
                sums[end, pairs[index, end] - base] += weights[index]
