"""Lemma 1: a network as a metric labelling problem, with FREE as one more label."""

from dataclasses import dataclass

import numpy as np

from ahnseg.network.network import Paired


@dataclass(frozen=True)
class MetricForm:
    """Links have become edges. Adding a node's `free_shift` to its free cost keeps every energy."""

    edges: np.ndarray
    weights: np.ndarray
    free_shift: np.ndarray


def metric_form(network: Paired, nodes: int) -> MetricForm:
    as_child, as_parent = (
        np.bincount(network.links[:, end], network.link_weights, nodes) for end in (0, 1)
    )
    edges = np.concatenate([network.edges, network.links])
    weights = np.concatenate([network.edge_weights, network.link_weights])
    # Read-only like a Network's own arrays, so that the same compiled kernels serve both.
    edges.flags.writeable = weights.flags.writeable = False
    return MetricForm(edges, weights, (as_child - as_parent) / 2)
