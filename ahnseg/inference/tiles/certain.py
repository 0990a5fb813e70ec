"""An exact test for base nodes at which every label but the cheapest is hopeless.

Take a set of nodes in which each one's cheapest label leads its next by at least the weight of its
links, and of its edges to anything but a member with the same cheapest label. Giving all members
that label raises no labelling's energy, so some optimum has it there. The largest such set is found
by peeling away the nodes that fail.
"""

import numpy as np

from ahnseg.network.network import Network
from ahnseg.runtime.compiled import kernel


def certain_nodes(network: Network, agreeing_share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Each base node's cheapest label, and whether it is certain.

    A link to a parent with the same cheapest label seldom pulls a node away. Counting only
    `agreeing_share` of such links passes more nodes, but is not exact.
    """
    base, (cheapest, leads) = network.layer_sizes[0], _leads(network.unary)
    slack = leads[:base]
    _take_links(network.links, network.link_weights, cheapest, agreeing_share, slack)
    _peel(network.edges, network.edge_weights, cheapest, slack)
    return cheapest[:base], slack >= 0


@kernel
def _leads(unary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (nodes, labels) costs: each node's cheapest label, and its lead over the next."""
    cheapest, leads = np.zeros(len(unary), np.int32), np.empty(len(unary))
    for node in range(len(unary)):
        lowest = second = np.inf
        best = 0
        for label in range(unary.shape[1]):
            cost = unary[node, label]
            best = label if cost < lowest else best
            lowest, second = min(lowest, cost), min(second, max(lowest, cost))
        cheapest[node], leads[node] = best, second - lowest
    return cheapest, leads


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
    edges: np.ndarray, edge_weights: np.ndarray, cheapest: np.ndarray, slack: np.ndarray
) -> None:
    """Take from each base node's `slack` the edges that leave the set. Below 0, it is out."""
    base = len(slack)
    # Each node's edges within the set, as a linked list of 2 × edge + the other end's column.
    newest, earlier = np.full(base, -1, np.int32), np.empty(edges.size, np.int32)
    out = slack < 0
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
    waiting, count = np.empty(base, np.int32), 0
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
