import itertools

import numpy as np
import pytest

from ahnseg import Network, potts_grid, robust_pn, solve
from ahnseg.inference.run import Run


@pytest.fixture
def layered_grid():
    """Three layers over a 24×24 grid: too large for brute force, large enough for long flows."""

    def build(seed):
        random = np.random.default_rng(seed)
        blobs = random.random((4, 4, 5)).repeat(6, 0).repeat(6, 1)
        grid = potts_grid(2 * blobs + 2 * random.random((24, 24, 5)), 0.3, connectivity=8)
        rows, columns = np.indices((24, 24)).reshape(2, -1)
        tilings = [rows // side * 9 + columns // side for side in (5, 8)]
        cliques = [np.flatnonzero(tiles == tile) for tiles in tilings for tile in np.unique(tiles)]
        gamma = 12 * random.random((34, 5))
        two = robust_pn(grid, cliques, gamma_max=12, gamma=gamma, k=random.random(34) + 0.2)
        three = robust_pn(two, [range(12), range(8, 30)], gamma_max=20, k=5)
        edges = np.concatenate([three.edges, 576 + random.integers(34, size=(40, 2))])
        weights = np.append(three.edge_weights, 4 * random.random(40))
        links = three.links, three.link_weights
        return Network(three.layer_sizes, three.unary, three.free_cost, edges, weights, *links)

    return build


@pytest.fixture
def cut_short(monkeypatch):
    """Solutions of `exact`, each allowed one more look at the clock, until one is proved."""

    def solutions(network, start):
        for allowed in itertools.count():
            looks = itertools.count()
            clock = property(lambda _, looks=looks, allowed=allowed: next(looks) >= allowed)
            monkeypatch.setattr(Run, "out_of_time", clock)
            solution = solve(network, "exact", initial=start)
            yield solution
            if solution.optimal:
                return

    return solutions
