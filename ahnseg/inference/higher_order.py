"""The higher-order energy (eq. 7): a base labelling with the best auxiliary labels for it."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.inference.maxflow import BinaryProblem, cut_by_push_relabel
from ahnseg.network.energy import check_labels, energy, is_consistent
from ahnseg.network.network import FREE, Network
from ahnseg.network.storage import as_network
from ahnseg.runtime.compiled import kernel


@dataclass(frozen=True)
class HigherOrderEnergy:
    """A higher-order `energy`: exact if the network is `consistent`, else an upper bound."""

    energy: float
    consistent: bool


def higher_order_energy(network: Network | str | Path, base_labels: ArrayLike) -> HigherOrderEnergy:
    """Compute the lowest energy over the auxiliary labels, given the base layer's.

    Args:
        network: A Network, or the path of a network file.
        base_labels: One label for each base node.

    Returns:
        A record with `energy` and `consistent`. If that is false, the energy is an upper bound.

    Example:
        >>> grid = ahnseg.potts_grid(np.zeros((1, 4, 2)), weight=0)
        >>> network = ahnseg.robust_pn(grid, [range(4)], gamma_max=5, k=3)
        >>> ahnseg.higher_order_energy(network, [0, 0, 1, 1])
        HigherOrderEnergy(energy=5.0, consistent=True)
    """
    network = as_network(network)
    labels = with_best_auxiliary_labels(network, base_labels)
    return HigherOrderEnergy(energy(network, labels), is_consistent(network))


def with_best_auxiliary_labels(network: Network, base_labels: ArrayLike) -> np.ndarray:
    """Extend the base layer's labels to every node, with the best auxiliary labels for them."""
    base = network.layer_sizes[0]
    labels = np.full(network.node_count, FREE, np.int32)
    labels[:base] = check_labels(network, base_labels, base_only=True)
    if network.node_count > base:
        _assign_candidates(network, labels)
        labels[base:][cut_by_push_relabel(_who_goes_free(network, labels))] = FREE
    return labels


def _assign_candidates(network: Network, labels: np.ndarray) -> None:
    """Give each auxiliary node the one label that it could prefer to FREE, layer by layer."""
    for start, end in pairwise(np.cumsum(network.layer_sizes).tolist()):
        support = np.zeros((end - start, network.label_count))
        _add_support(network.links, network.link_weights, labels, start, support)
        labels[start:end] = (network.unary[start:end] - support).argmin(axis=1)


def _who_goes_free(network: Network, labels: np.ndarray) -> BinaryProblem:
    """Build a binary problem with a bit for each auxiliary node: 1 for FREE, 0 for its label."""
    base = network.layer_sizes[0]
    nodes = np.arange(base, network.node_count)
    gain = network.unary[nodes, labels[base:]].astype(np.float64) - network.free_cost
    upper = (network.edges[:, 0] >= base) & (network.edges[:, 0] != network.edges[:, 1])
    edges, halves = network.edges[upper], network.edge_weights[upper] / 2
    alike = labels[edges[:, 0]] == labels[edges[:, 1]]
    gain += np.bincount(edges[~alike].ravel() - base, halves[~alike].repeat(2), len(nodes))
    links, weights = network.links, network.link_weights
    held = np.zeros(len(links), np.bool_)
    _add_dissent(links, weights, labels, base, gain, held)
    capacities = [np.outer(halves[alike], [1, 1]), np.outer(weights[held], [1, 0])]
    pairs = np.concatenate([edges[alike], links[held]]) - base
    return BinaryProblem(gain, pairs.astype(np.int32), np.concatenate(capacities))


@kernel
def _add_support(
    links: np.ndarray, weights: np.ndarray, labels: np.ndarray, start: int, support: np.ndarray
) -> None:
    """Add up links by parent and child's label. `support` has a row a parent, from `start`."""
    for index in range(len(links)):
        row = links[index, 1] - start
        if 0 <= row < len(support):
            support[row, labels[links[index, 0]]] += weights[index]


@kernel
def _add_dissent(
    links: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    base: int,
    gain: np.ndarray,
    held: np.ndarray,
) -> None:
    """Add links that disagree to their parents' `gain`. Upper ones that agree are `fixed`."""
    for index in range(len(links)):
        child, parent = links[index, 0], links[index, 1]
        if labels[child] != labels[parent]:
            gain[parent - base] += weights[index]
        else:
            held[index] = child >= base
