"""Lemma 1: a network as a metric labelling problem, with FREE as one more label."""

from dataclasses import dataclass

import numpy as np

from ahnseg.network.network import Network


@dataclass(frozen=True)
class MetricForm:
    """Links have become edges. Adding `free_shift` to the free costs keeps every energy."""

    edges: np.ndarray
    weights: np.ndarray
    free_shift: np.ndarray


def metric_form(network: Network) -> MetricForm:
    as_child, as_parent = (
        np.bincount(network.links[:, end], network.link_weights, network.node_count)
        for end in (0, 1)
    )
    edges = np.concatenate([network.edges, network.links])
    weights = np.concatenate([network.edge_weights, network.link_weights])
    # Read-only like a Network's own arrays, so that the same compiled kernels serve both.
    edges.flags.writeable = weights.flags.writeable = False
    return MetricForm(edges, weights, (as_child - as_parent)[network.layer_sizes[0] :] / 2)
