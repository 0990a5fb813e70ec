"""GCO's α-expansion on a network's arrays, whose costs are whole numbers."""

import time
from collections.abc import Mapping
from itertools import pairwise

import bkgco
import numpy as np

from ahnseg import FREE

Arrays = Mapping[str, np.ndarray]


def gco_starts(arrays: Arrays) -> list[np.ndarray]:
    """Pixels start at their lowest unary. Regions start free, or at their children's majority."""
    sizes, (children, parents) = arrays["layer_sizes"], arrays["links"].T
    all_free = arrays["unary"].argmin(axis=1)
    all_free[sizes[0] :] = FREE
    if len(sizes) == 1:
        return [all_free]
    majority, ends = all_free.copy(), np.cumsum(sizes)
    for first, last in pairwise(ends):
        links = (first <= parents) & (parents < last)
        votes = np.zeros((last - first, arrays["unary"].shape[1]))
        ballots = parents[links] - first, majority[children[links]]
        np.add.at(votes, ballots, arrays["link_weights"][links])
        majority[first:last] = votes.argmax(axis=1)
    return [all_free, majority]


def run_gco(arrays: Arrays, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds and labels. Finding the start is not charged to GCO."""
    started = time.perf_counter()
    free = arrays["unary"].shape[1]  # GCO's number for the free label
    pairs = np.concatenate([arrays["edges"], arrays["links"]])
    weights = np.concatenate([arrays["edge_weights"], arrays["link_weights"]]).astype(np.int64)
    if len(arrays["layer_sizes"]) == 1:
        costs = arrays["unary"].astype(np.int64)
        distance = arrays.get("label_costs", 1 - np.eye(free)).astype(np.int64)
    else:
        costs, distance = _lemma_1_form(arrays, pairs, weights)
    node_count, label_count = costs.shape
    with bkgco.GCO(node_count, label_count, dtype=np.int64) as gco:
        gco.set_data_cost(costs - costs.min(axis=1, keepdims=True))
        gco.set_smooth_cost(distance)
        gco.set_neighbors(pairs, weights)
        gco.set_labeling(np.where(start == FREE, free, start))
        gco.expansion()
        labels = gco.get_labeling()
    return time.perf_counter() - started, np.where(labels == free, FREE, labels)


def _lemma_1_form(
    arrays: Arrays, pairs: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Costs and label distances with the free label last, doubled so that halves stay whole."""
    (nodes, free), base = arrays["unary"].shape, arrays["layer_sizes"][0]
    costs = np.zeros((nodes, free + 1), np.int64)
    costs[:, :free] = 2 * arrays["unary"].astype(np.int64)
    costs[base:, free] = 2 * arrays["free_cost"].astype(np.int64)
    for end, sign in ((0, 1), (1, -1)):
        shift = np.bincount(arrays["links"][:, end], arrays["link_weights"], nodes)
        costs[:, free] += sign * shift.astype(np.int64)
    # A pixel never goes free: that costs more than it could save.
    at_stake = np.bincount(pairs.ravel(), weights.repeat(2), nodes)[:base].astype(np.int64)
    costs[:base, free] = costs[:base].max(axis=1) + 2 * at_stake + 1
    distance = 2 - 2 * np.eye(free + 1, dtype=np.int64)
    distance[free, :free] = distance[:free, free] = 1
    return costs, distance
