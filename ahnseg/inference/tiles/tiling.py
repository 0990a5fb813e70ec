"""Range expansion on a picture's network, in memory that does not grow with the picture.

Pixels that are certain are held, which is exact. If too many are left, overlapping tiles are solved
one after another, and nearly certain pixels are held too. That is not exact, though the energy only
falls.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from ahnseg.inference.folding import fold
from ahnseg.inference.moves.methods import range_expansion
from ahnseg.inference.problem import costs_by_label
from ahnseg.inference.run import CONVERGED, TIME_LIMIT, Run, Step
from ahnseg.inference.solve import Solution, warm_up
from ahnseg.inference.tiles.certain import certain_nodes
from ahnseg.network.energy import energy
from ahnseg.network.network import FREE, Network
from ahnseg.runtime.compiled import kernel
from ahnseg.runtime.timing import clock

TILE_BYTES = 330 << 20
_BYTES_A_PIXEL, _OVERLAP = 1000, 16
_AGREEING_SHARE = 0.25


def solve_by_tiles(
    network: Network, maxflow: str, max_iterations: int, time_limit: float | None
) -> Solution:
    """The network must have a `shape`. The time limit is for all tiles together."""
    assert network.shape
    if time_limit is not None:
        warm_up("range-expansion", maxflow)
    started, (cheapest, certain) = clock(), certain_nodes(network)
    labels = np.append(cheapest, np.full(network.node_count - len(cheapest), FREE, np.int32))
    history = [Step("start", clock() - started, energy(network, labels))]
    most = TILE_BYTES // (_BYTES_A_PIXEL + 8 * network.label_count)
    tiles = list(_tiles(~certain.reshape(network.shape), most, 0, 0))
    if len(tiles) > 1:
        certain = certain_nodes(network, _AGREEING_SHARE)[1]
    stopped, iterations = CONVERGED, 0
    for tile in tiles:
        nodes = _open_nodes(network, tile, certain)
        if not len(nodes):
            continue
        part = fold(network, nodes, costs_by_label(network, nodes), labels)
        part = replace(part, offset=history[-1].energy - part.measure(labels[nodes]))
        run = Run(part, labels[nodes], maxflow, max_iterations, time_limit, started)
        ended = range_expansion(run)
        labels[nodes], iterations = run.labels, max(iterations, run.iterations)
        history += run.history[1:]
        stopped = stopped if ended == CONVERGED else ended
        del part, run  # before the next tile's are made
        if ended == TIME_LIMIT:
            break
    seconds, final = clock() - started, energy(network, labels)
    return Solution(
        labels,
        final,
        "range-expansion",
        stopped,
        iterations,
        seconds,
        None,
        (*history,),
        tiles=len(tiles),
    )


def _tiles(doubtful: np.ndarray, most: int, top: int, left: int) -> Iterator[tuple[slice, slice]]:
    """Cut across the longer side until no tile has more than `most` doubtful pixels."""
    height, width = doubtful.shape
    if np.count_nonzero(doubtful) <= most:
        yield np.s_[top : top + height + _OVERLAP, left : left + width + _OVERLAP]
    elif height > width:
        half = ceil(height / 2)
        yield from _tiles(doubtful[:half], most, top, left)
        yield from _tiles(doubtful[half:], most, top + half, left)
    else:
        half = ceil(width / 2)
        yield from _tiles(doubtful[:, :half], most, top, left)
        yield from _tiles(doubtful[:, half:], most, top, left + half)


def _open_nodes(network: Network, tile: tuple[slice, slice], certain: np.ndarray) -> np.ndarray:
    """The tile's doubtful pixels, and every region above any of its pixels."""
    assert network.shape
    chosen = np.zeros(network.node_count, np.bool_)
    chosen[: len(certain)].reshape(network.shape)[tile] = True
    _add_ancestors(network.links, len(network.layer_sizes) - 1, chosen)
    chosen[: len(certain)] &= ~certain
    return np.flatnonzero(chosen)


@kernel
def _add_ancestors(links: np.ndarray, depth: int, chosen: np.ndarray) -> None:
    """Mark in `chosen` the parents of marked nodes, `depth` times over."""
    for _ in range(depth):
        for index in range(len(links)):
            if chosen[links[index, 0]]:
                chosen[links[index, 1]] = True
