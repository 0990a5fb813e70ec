"""The problem that is left for some nodes while all the others keep their labels."""

import numpy as np

from ahnseg.inference.problem import Problem
from ahnseg.network.network import FREE, Distances, HasPairs, distances_of
from ahnseg.runtime.compiled import kernel


def fold(whole: HasPairs, nodes: np.ndarray, costs: np.ndarray, labels: np.ndarray) -> Problem:
    """The problem over the ascending `nodes`, whose energy is the whole's less a constant.

    `costs` are those nodes' own, as in a Problem. Their pairs with held nodes are added in place.
    """
    position = np.full(len(labels), -1, np.int32)
    position[nodes] = np.arange(len(nodes))
    pairs: list[np.ndarray] = []
    distances = distances_of(whole)
    for ends, weights in ((whole.edges, whole.edge_weights), (whole.links, whole.link_weights)):
        # Room for all of them, which costs nothing until it is written.
        inner = np.empty_like(ends), np.empty_like(weights)
        count = _fold_pairs(ends, weights, bool(pairs), distances, position, labels, costs, *inner)
        pairs += [array[:count] for array in inner]
    for array in pairs:
        array.flags.writeable = False  # as the kernels were compiled for
    base_nodes = int(np.isinf(costs[FREE]).sum())
    return Problem(base_nodes, costs, pairs[0], pairs[1], pairs[2], pairs[3], whole.label_costs)


@kernel
def _fold_pairs(
    pairs: np.ndarray,
    weights: np.ndarray,
    are_links: bool,
    distances: Distances,
    position: np.ndarray,
    labels: np.ndarray,
    costs: np.ndarray,
    inner: np.ndarray,
    inner_weights: np.ndarray,
) -> int:
    """Copy the pairs that lie within the part, and count them.

    `position` is a node's number in the part, or -1.
    """
    count = 0
    for index in range(len(pairs)):
        one, other = position[np.uint32(pairs[index, 0])], position[np.uint32(pairs[index, 1])]
        if one < 0 and other < 0:
            continue
        weight = weights[index]
        if one >= 0 and other >= 0:
            inner[count, 0], inner[count, 1], inner_weights[count] = one, other, weight
            count += 1
            continue
        node, held = max(one, other), labels[pairs[index, 0 if one < 0 else 1]]
        if max(pairs[index, 0], pairs[index, 1]) < distances.nodes:
            for label in range(len(distances.matrix)):
                costs[label, node] += weight * distances.matrix[held, label]
            continue
        # What each label saves, against a label that the held node does not have.
        if held != FREE:
            costs[held, node] -= weight
        if not are_links:
            costs[FREE, node] -= weight / 2
        elif one < 0:
            costs[FREE, node] -= weight
    return count
