"""Range expansion on a picture's network, in memory that does not grow with the picture.

Pixels that are certain are fixed, which is exact. If too many are left, overlapping tiles are
solved one after another, and nearly certain pixels are fixed too. That is not exact, though the
energy only falls.
"""

from dataclasses import replace
from math import ceil

import numpy as np

from ahnseg.inference.moves.methods import range_expansion
from ahnseg.inference.problem import costs_by_label, fold
from ahnseg.inference.run import CONVERGED, TIME_LIMIT, Run, Step
from ahnseg.inference.solve import Solution, warm_up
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
    """Run range expansion tile by tile.

    The network must have a `shape`. The time limit is for all tiles together.
    """
    assert network.shape
    if time_limit is not None:
        warm_up("range-expansion", maxflow)
    started, (cheapest, certain) = clock(), persistent_nodes(network)
    labels = np.append(cheapest, np.full(network.node_count - len(cheapest), FREE, np.int32))
    history = [Step("start", clock() - started, energy(network, labels))]
    most = TILE_BYTES // (_BYTES_A_PIXEL + 8 * network.label_count)
    boxes = cut_tiles(~certain.reshape(network.shape), most, _OVERLAP)
    if len(boxes) > 1:
        certain = persistent_nodes(network, _AGREEING_SHARE)[1]
    stopped, iterations = CONVERGED, 0
    for tile in boxes:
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
        tiles=len(boxes),
    )


def _open_nodes(network: Network, tile: tuple[slice, ...], certain: np.ndarray) -> np.ndarray:
    """List the tile's doubtful pixels, and every region above any of its pixels."""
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


def persistent_nodes(
    network: Network, agreeing_share: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return each base node's cheapest label, and whether an optimum is sure to have it.

    A link to a parent with the same cheapest label seldom pulls a node away. Counting only
    `agreeing_share` of such links passes more nodes, but is not exact.
    """
    base, nodes = network.layer_sizes[0], len(network.unary)
    cheapest, margins = np.zeros(nodes, np.int32), np.empty(nodes)
    _find_margins(network.unary, cheapest, margins)
    slack = margins[:base]
    _take_links(network.links, network.link_weights, cheapest, agreeing_share, slack)
    newest, waiting = np.full((2, base), -1, np.int32)
    earlier = np.empty(network.edges.size, np.int32)
    _peel(network.edges, network.edge_weights, cheapest, slack, slack < 0, newest, earlier, waiting)
    return cheapest[:base], slack >= 0


@kernel
def _find_margins(unary: np.ndarray, cheapest: np.ndarray, margins: np.ndarray) -> None:
    """Find each node's cheapest label in (nodes, labels) costs, and its margin over the next."""
    for node in range(len(unary)):
        lowest = second = np.inf
        best = 0
        for label in range(unary.shape[1]):
            cost = unary[node, label]
            best = label if cost < lowest else best
            lowest, second = min(lowest, cost), min(second, max(lowest, cost))
        cheapest[node], margins[node] = best, second - lowest


@kernel
def _take_links(
    links: np.ndarray,
    weights: np.ndarray,
    cheapest: np.ndarray,
    agreeing_share: float,
    slack: np.ndarray,
) -> None:
    """Take from each base node's `slack` the weight of its links."""
    for index in range(len(links)):
        child, parent = links[index, 0], links[index, 1]
        if child < len(slack):
            share = agreeing_share if cheapest[child] == cheapest[parent] else 1.0
            slack[child] -= share * weights[index]


@kernel
def _peel(
    edges: np.ndarray,
    edge_weights: np.ndarray,
    cheapest: np.ndarray,
    slack: np.ndarray,
    out: np.ndarray,
    newest: np.ndarray,
    earlier: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """Take from each base node's `slack` the edges that leave the set. Below 0, it is `out`.

    `newest` and `earlier` link each node's edges in the set, as 2 × edge + the other end's column.
    """
    base = len(slack)
    for index in range(len(edges)):
        one, other = edges[index, 0], edges[index, 1]
        if one >= base or (out[one] and out[other]):
            continue
        if cheapest[one] != cheapest[other] or out[one] or out[other]:
            slack[one] -= edge_weights[index]
            slack[other] -= edge_weights[index]
        else:
            earlier[2 * index + 1], newest[one] = newest[one], 2 * index + 1
            earlier[2 * index], newest[other] = newest[other], 2 * index
    count = 0
    for node in range(base):
        if slack[node] < 0 and not out[node]:
            waiting[count] = node
            count += 1
    while count:
        count -= 1
        entry = newest[waiting[count]]
        while entry >= 0:
            other = edges[entry >> 1, entry & 1]
            if slack[other] >= 0:
                slack[other] -= edge_weights[entry >> 1]
                if slack[other] < 0:
                    waiting[count] = other
                    count += 1
            entry = earlier[entry]


def cut_tiles(marked: np.ndarray, most: int, overlap: int) -> list[tuple[slice, ...]]:
    """Cut a grid into boxes with at most `most` marked pixels each, and grow them by `overlap`."""

    def halve(box: tuple[slice, ...]) -> list[tuple[slice, ...]]:
        if np.count_nonzero(marked[box]) <= most:
            return [tuple(slice(side.start, side.stop + overlap) for side in box)]
        sides = marked[box].shape
        axis = max(reversed(range(len(box))), key=lambda axis: sides[axis])
        middle = box[axis].start + ceil(sides[axis] / 2)
        halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
        return [tile for half in halves for tile in halve((*box[:axis], half, *box[axis + 1 :]))]

    return halve(tuple(slice(0, side) for side in marked.shape))
