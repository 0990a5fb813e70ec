"""The Network type."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.network import validation

FREE = -1
_NO_MATRIX = np.zeros((0, 0))
_NO_MATRIX.flags.writeable = False  # as the kernels were compiled for


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Network:
    """An associative hierarchical network of any depth.

    Nodes are numbered layer by layer, base layer first. Arrays are checked and copied, and the
    copies are read-only, so a Network that exists is valid.

    Args:
        layer_sizes: Nodes in each layer.
        unary: (nodes, labels) costs. Infinity forbids a label at that node.
        free_cost: For each node above the base layer, the cost of being free.
        edges: (m, 2) node pairs within a layer. Repeats add up.
        edge_weights: (m,) weights, at least 0.
        links: (p, 2) pairs of a child and its parent, one layer up.
        link_weights: (p,) weights, at least 0.
        shape: The sides, if the base layer is a row-major grid: height and width, for an image.
        label_costs: (labels, labels) costs, which are symmetric and 0 on the diagonal. An edge in
            the base layer costs its weight times the entry for its two labels. By default, every
            change of label costs 1, which is the Potts model.

    Raises:
        AhnsegError: An array is invalid; the message names it.
    """

    layer_sizes: tuple[int, ...]
    unary: np.ndarray
    free_cost: np.ndarray
    edges: np.ndarray
    edge_weights: np.ndarray
    links: np.ndarray
    link_weights: np.ndarray
    shape: tuple[int, ...] | None
    label_costs: np.ndarray | None = None

    def __init__(
        self,
        layer_sizes: ArrayLike,
        unary: ArrayLike,
        free_cost: ArrayLike = (),
        edges: ArrayLike = (),
        edge_weights: ArrayLike = (),
        links: ArrayLike = (),
        link_weights: ArrayLike = (),
        shape: ArrayLike | None = None,
        label_costs: ArrayLike | None = None,
    ) -> None:
        sizes = validation.layer_sizes(layer_sizes)
        fields = vars(self)
        fields["layer_sizes"] = sizes
        fields["unary"] = validation.unary(unary, sizes)
        fields["free_cost"] = validation.free_cost(free_cost, sum(sizes[1:]))
        fields["edges"] = validation.pairs("edges", edges, sizes, layers_apart=0)
        fields["edge_weights"] = validation.weights("edge_weights", edge_weights, len(self.edges))
        fields["links"] = validation.pairs("links", links, sizes, layers_apart=1)
        fields["link_weights"] = validation.weights("link_weights", link_weights, len(self.links))
        fields["shape"] = None if shape is None else validation.shape(shape, sizes[0])
        if label_costs is not None:
            fields["label_costs"] = validation.label_costs(label_costs, self.label_count)
        edge_costs = validation.dearest_edges(self.edge_weights, self.label_costs)
        validation.summable(self.unary, self.free_cost, edge_costs, self.link_weights)

    @property
    def base_nodes(self) -> int:
        return self.layer_sizes[0]

    @property
    def forbids_labels(self) -> bool:
        return self.unary.dtype.kind == "f" and bool(self.unary.max() == np.inf)

    @property
    def node_count(self) -> int:
        return len(self.unary)

    @property
    def label_count(self) -> int:
        return int(self.unary.shape[1])

    def split(self, per_node: np.ndarray) -> list[np.ndarray]:
        """Cut an array with one entry a node into one array a layer."""
        return np.split(per_node, np.cumsum(self.layer_sizes)[:-1])

    def __repr__(self) -> str:
        return (
            f"Network(layer_sizes={self.layer_sizes}, labels={self.label_count}, "
            f"edges={len(self.edges)}, links={len(self.links)})"
        )


def adopt_arrays(
    layer_sizes: list[int],
    costs: tuple[np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray],
    links: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
) -> Network:
    """Make a Network of arrays that are valid by construction, with no check or copy."""
    names = "unary", "free_cost", "edges", "edge_weights", "links", "link_weights"
    dtypes = None, None, np.int32, np.float64, np.int32, np.float64
    network = object.__new__(Network)
    vars(network).update(layer_sizes=tuple(layer_sizes), shape=shape)
    for name, array, dtype in zip(names, (*costs, *edges, *links), dtypes, strict=True):
        vars(network)[name] = np.ascontiguousarray(array, dtype)
        vars(network)[name].flags.writeable = False
    return network


class HasPairs(Protocol):
    """A Network, or anything else that has its edges and links."""

    @property
    def edges(self) -> np.ndarray: ...
    @property
    def edge_weights(self) -> np.ndarray: ...
    @property
    def links(self) -> np.ndarray: ...
    @property
    def link_weights(self) -> np.ndarray: ...
    @property
    def base_nodes(self) -> int: ...
    @property
    def label_costs(self) -> np.ndarray | None: ...


class Distances(NamedTuple):
    """Label costs, for a kernel. They hold between the first `nodes`: the base layer, or none."""

    matrix: np.ndarray
    nodes: int


def distances_of(network: HasPairs) -> Distances:
    if network.label_costs is None:
        return Distances(_NO_MATRIX, 0)
    return Distances(network.label_costs, int(network.base_nodes))
