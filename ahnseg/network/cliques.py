"""Adding a layer of higher-order cliques to a network."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.errors import AhnsegError
from ahnseg.network.network import Network
from ahnseg.network.storage import as_network
from ahnseg.network.validation import integers, spread


def robust_pn(
    base: Network | str | Path,
    cliques: Sequence[ArrayLike],
    *,
    gamma_max: ArrayLike,
    k: ArrayLike,
    gamma: ArrayLike = 0.0,
) -> Network:
    """Add a layer with one Robust P^n term a clique: min(gamma_max, gamma[l] + k × dissenters).

    Args:
        base: The network to add to. It is not changed.
        cliques: Lists of nodes of `base`'s top layer, counted from 0 within it. They may overlap.
        gamma_max: The most that a clique costs: one number, or one for each clique.
        k: The cost of each node that disagrees: one number, or one for each clique.
        gamma: The cost of a clique that agrees on a label. It broadcasts to (cliques, labels).

    Returns:
        A Network with one more layer, which has a node for each clique.

    Example:
        >>> grid = ahnseg.potts_grid(np.zeros((1, 4, 2)), weight=0)
        >>> network = ahnseg.robust_pn(grid, [range(4)], gamma_max=5, k=3)
        >>> ahnseg.higher_order_energy(network, [0, 0, 0, 1]).energy
        3.0
    """
    base = as_network(base)
    members = [integers("cliques", clique).ravel().astype(np.int64) for clique in cliques]
    count, top = len(members), base.layer_sizes[-1]
    children = np.concatenate([np.zeros(0, np.int64), *members])
    if children.size and (children.min() < 0 or children.max() >= top):
        raise AhnsegError(f"cliques must list nodes of the top layer, 0 to {top - 1}")
    parents = np.repeat(np.arange(count), [len(clique) for clique in members])
    links = np.column_stack([children + base.node_count - top, parents + base.node_count])
    return Network(
        [*base.layer_sizes, count],
        np.concatenate([base.unary, spread("gamma", gamma, (count, base.label_count))]),
        np.concatenate([base.free_cost, spread("gamma_max", gamma_max, (count,))]),
        base.edges,
        base.edge_weights,
        np.concatenate([base.links, links]),
        np.concatenate([base.link_weights, spread("k", k, (count,))[parents]]),
        base.shape,
        base.label_costs,
    )


def strict_pn(
    base: Network | str | Path,
    cliques: Sequence[ArrayLike],
    *,
    gamma_max: ArrayLike,
    gamma: ArrayLike = 0.0,
) -> Network:
    """Add a layer of strict P^n terms: gamma[l] if a whole clique takes l, else gamma_max.

    Args:
        base: The network to add to. It is not changed.
        cliques: Lists of nodes of `base`'s top layer, counted from 0 within it. They may overlap.
        gamma_max: The most that a clique costs: one number, or one for each clique.
        gamma: The cost of a clique that agrees on a label. It broadcasts to (cliques, labels).

    Returns:
        A Network with one more layer, which has a node for each clique.

    Example:
        >>> grid = ahnseg.potts_grid(np.zeros((1, 4, 2)), weight=0)
        >>> network = ahnseg.strict_pn(grid, [range(4)], gamma_max=5)
        >>> ahnseg.higher_order_energy(network, [0, 0, 0, 1]).energy
        5.0
    """
    base = as_network(base)
    per_label = spread("gamma", gamma, (len(cliques), base.label_count)).astype(np.float64)
    reward = spread("gamma_max", gamma_max, (len(cliques),))[:, None] - per_label
    if np.any(reward < 0):
        raise AhnsegError("gamma exceeds gamma_max; a uniform clique may not cost more")
    # One dissenter must cancel the reward; a margin also keeps the network consistent.
    return robust_pn(base, cliques, gamma_max=gamma_max, gamma=gamma, k=3 * reward.max(axis=1))
