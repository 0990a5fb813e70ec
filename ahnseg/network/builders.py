"""Build networks by hand: a grid of pixels, and layers of higher-order cliques above it."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from math import comb, prod
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Grid, edges_by_steps
from ahnseg.network import validation
from ahnseg.network.network import Network
from ahnseg.network.storage import as_network
from ahnseg.network.validation import integers, numbers, spread


def potts_grid(unary: ArrayLike, weight: ArrayLike = 1.0, *, connectivity: int = 4) -> Network:
    """Build a one-layer network in which neighbouring pixels pay for having different labels.

    Args:
        unary: (height, width, labels) costs.
        weight: One number, or one for each edge in the order of the result's `edges`.
        connectivity: 4 or 8 neighbours.

    Returns:
        A Network with height × width nodes.

    Example:
        >>> ahnseg.potts_grid(np.zeros((2, 3, 4)))
        Network(layer_sizes=(6,), labels=4, edges=7, links=0)
    """
    costs = numbers("unary", unary)
    if costs.ndim != 3:
        raise AhnsegError(f"unary has shape {costs.shape}; it must be (height, width, labels)")
    if connectivity not in (4, 8):
        raise AhnsegError(f"connectivity is {connectivity}; it must be 4 or 8")
    height, width, labels = costs.shape
    edges = Grid((height, width)).edges(diagonals=connectivity == 8)
    return Network(
        [height * width],
        costs.reshape(height * width, labels),
        edges=edges,
        edge_weights=spread("weight", weight, (len(edges),)),
        shape=(height, width),
    )


def grid_network(
    unary: ArrayLike,
    *,
    axis_weights: float | Sequence[ArrayLike] = 1.0,
    label_costs: ArrayLike | None = None,
    connectivity: int = 1,
) -> Network:
    """Build a one-layer network on a grid of any number of axes, with any costs between labels.

    Args:
        unary: Costs, with the labels on the last axis. Infinity forbids a label at that node.
        axis_weights: One number, or a number or an array for each axis. An array has the grid's
            shape, less one along its own axis, as `np.diff` gives. A diagonal edge takes the
            least weight on the sides of its square or cube.
        label_costs: (labels, labels) costs, which are symmetric and 0 on the diagonal. An edge
            costs its weight times the entry for its two labels. By default, every change costs 1.
        connectivity: How many axes one step may cross, as in scikit-image. Or the number of
            neighbours: 4 or 8 on two axes, and 6, 18 or 26 on three.

    Returns:
        A Network whose nodes are in row-major order, and whose `shape` is the grid's.

    Example:
        >>> steps = np.abs(np.arange(3)[:, None] - np.arange(3))
        >>> row = ahnseg.grid_network(np.zeros((2, 3)), axis_weights=[5], label_costs=steps)
        >>> ahnseg.energy(row, [0, 2])
        10.0
    """
    costs = numbers("unary", unary)
    if costs.ndim < 2 or not costs.size:
        raise AhnsegError(
            f"unary has shape {costs.shape}; it must have the grid's axes and then the labels, "
            "and none of them empty"
        )
    validation.allowed_costs(costs)  # while a fault can still be named by its place in the grid
    shape = costs.shape[:-1]
    along_axes = _weights_along_axes(axis_weights, shape)
    steps = _steps(len(shape), connectivity)
    return Network(
        [prod(shape)],
        costs.reshape(prod(shape), -1),
        edges=edges_by_steps(shape, steps),
        edge_weights=np.concatenate([_step_weights(step, along_axes).ravel() for step in steps]),
        shape=shape,
        label_costs=label_costs,
    )


def _weights_along_axes(given: object, shape: tuple[int, ...]) -> list[np.ndarray]:
    if isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim):
        by_axis = list(given)
    else:
        by_axis = [given] * len(shape)
    if len(by_axis) != len(shape):
        raise AhnsegError(
            f"axis_weights has {len(by_axis)} entries, and the grid {len(shape)} axes; give one "
            "number, or a list with a number or an array for each axis"
        )
    found = []
    for axis, own in enumerate(by_axis):
        name = f"axis_weights[{axis}]"
        wanted = tuple(side - (number == axis) for number, side in enumerate(shape))
        # With fewer axes, an array could be laid along the wrong one.
        if (values := numbers(name, own)).ndim not in (0, len(shape)):
            raise AhnsegError(f"{name} has shape {values.shape}; give one number or {wanted}")
        found.append(spread(name, validation.not_negative(name, values), wanted))
    return found


def _steps(axes: int, connectivity: int) -> list[tuple[int, ...]]:
    """List one of each two opposite steps to a neighbour.

    Those along the axes come first, in their order.
    """
    counts = np.cumsum([comb(axes, crossed) * 2**crossed for crossed in range(1, axes + 1)])
    most_crossed = {n: n for n in range(1, axes + 1)} | {n: k for k, n in enumerate(counts, 1)}
    if not isinstance(connectivity, int | np.integer) or connectivity not in most_crossed:
        raise AhnsegError(
            f"connectivity is {connectivity!r}; for this grid, give the axes that a step may "
            f"cross, up to {axes}, or the neighbours: {' or '.join(map(str, counts))}"
        )
    steps = [step for step in product((1, 0, -1), repeat=axes) if step > (0,) * axes]
    steps = [step for step in steps if np.count_nonzero(step) <= most_crossed[connectivity]]
    return sorted(steps, key=np.count_nonzero)


def _step_weights(step: tuple[int, ...], along_axes: list[np.ndarray]) -> np.ndarray:
    crossed, sides = np.flatnonzero(step).tolist(), []
    for axis in crossed:
        weights = along_axes[axis]
        for other in set(crossed) - {axis}:
            weights = np.minimum(np.delete(weights, 0, other), np.delete(weights, -1, other))
        sides.append(weights)
    return np.asarray(reduce(np.minimum, sides))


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
