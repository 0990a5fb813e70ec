"""Small random networks and exhaustive search. Shares no arithmetic with the package."""

import itertools
from dataclasses import replace

import numpy as np

from ahnseg import FREE, Network


def random_network(seed, labels=3, sizes=(4, 2, 1), consistent=False, upper_edges=True):
    random = np.random.default_rng(seed)
    starts = np.cumsum([0, *sizes])
    layers = [range(a, b) for a, b in itertools.pairwise(starts)]
    edges = [
        pair
        for layer in (layers if upper_edges else layers[:1])
        for pair in itertools.combinations_with_replacement(layer, 2)
        if random.random() < 0.6
    ]
    edges += [pair[::-1] for pair in edges[:2]]
    links = [
        (child, parent)
        for below, above in itertools.pairwise(layers)
        for parent in above
        for child in random.choice(below, random.integers(1, len(below) + 1), replace=False)
    ]
    edges, links = (np.array(pairs, int).reshape(-1, 2) for pairs in (edges, links))
    unary = random.integers(-4, 16, (starts[-1], labels)).astype(float)
    free = random.integers(0, 22, starts[-1] - sizes[0]).astype(float)
    edge_weights = random.integers(0, 7, len(edges)).astype(float)
    link_weights = random.integers(int(consistent), 9, len(links)).astype(float)
    for node in reversed(range(sizes[0], starts[-1])) if consistent else ():
        need = free[node - sizes[0]] - unary[node].min() + link_weights[links[:, 0] == node].sum()
        need += (edge_weights[:, None] * (edges == node)).sum() / 2
        below = links[:, 1] == node
        link_weights[below] *= max(np.floor(2 * need / link_weights[below].sum()) + 1, 1)
    return Network(sizes, unary, free, edges, edge_weights, links, link_weights)


def random_label_costs(seed, labels, is_metric):
    """Whole numbers, some of them 0. Shortest paths make a metric, and a shortcut breaks it."""
    random = np.random.default_rng(seed + 20_000)
    costs = np.triu(random.integers(int(seed % 5 > 0), 6, (labels, labels)), 1)
    costs = costs + costs.T
    if not is_metric:
        costs[0, 2] = costs[2, 0] = costs[0, 1] + costs[1, 2] + random.integers(1, 4)
    for by_way_of in range(labels if is_metric else 0):
        costs = np.minimum(costs, costs[:, [by_way_of]] + costs[[by_way_of]])
    return costs


def with_forbidden_labels(network, seed):
    """About a third of them. An auxiliary node may be left with nothing but FREE."""
    random = np.random.default_rng(seed + 30_000)
    forbidden = random.random(network.unary.shape) < 0.4
    base = np.arange(network.layer_sizes[0])
    forbidden[base, random.integers(network.label_count, size=len(base))] = False
    return replace(network, unary=np.where(forbidden, np.inf, network.unary))


def random_labels(network, seed):
    random = np.random.default_rng(seed + 10_000)
    return np.array([random.choice(options) for options in every_option(network)], np.int32)


def every_option(network):
    allowed, base = (
        [np.flatnonzero(row < np.inf).tolist() for row in network.unary],
        network.layer_sizes[0],
    )
    return allowed[:base] + [[*labels, FREE] for labels in allowed[base:]]


def labellings(options):
    return np.stack(np.meshgrid(*options, indexing="ij"), axis=-1).reshape(-1, len(options))


def star_distance(one, other):
    return np.where(one == other, 0, np.where((one == FREE) | (other == FREE), 0.5, 1))


def energies(network, rows):
    rows = np.atleast_2d(rows)
    free = np.concatenate([np.full(network.layer_sizes[0], np.inf), network.free_cost])
    table = np.column_stack([network.unary, free])
    total = table[np.arange(network.node_count), rows].sum(axis=1)
    one, other = (rows[:, end] for end in network.edges.T)
    distances = star_distance(one, other)
    if network.label_costs is not None:
        is_base = network.edges[:, 0] < network.layer_sizes[0]
        distances = np.where(is_base, network.label_costs[one, other], distances)
    total += distances @ network.edge_weights
    child, parent = (rows[:, end] for end in network.links.T)
    return total + ((parent != FREE) & (child != parent)) @ network.link_weights


def lowest(network, options=None):
    return energies(network, labellings(options or every_option(network))).min()


def move_space(network, labels, ranged, alpha, beta=None):
    """The labels each node may end at, straight from the paper's definitions."""
    space = []
    for label, allowed in zip(labels, every_option(network), strict=True):
        reach = {alpha, *([] if beta is None else [beta]), *([FREE] if ranged else [])}
        options = {label} | (reach if beta is None or label in reach else set())
        space.append(sorted(options & set(allowed)))
    return space


def best_above(network, base_labels):
    """Eq. 7 for these base labels, and a labelling that attains it."""
    base = network.layer_sizes[0]
    rows = labellings([[label] for label in base_labels] + every_option(network)[base:])
    values = energies(network, rows)
    return values.min(), rows[values.argmin()].astype(np.int32)
