"""A data set's true objects as regions, and the same with some of them merged.

An object is a connected part of one class. To spoil the regions, each object is merged with a
neighbour, with a chance of one in ten. The seeds are for those draws.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

import ahnseg
from ahnseg.image.classes import VOID
from ahnseg.image.partition import Partition
from common.bench import Bench
from common.scoring import mean_iou
from common.table import Table

_MERGED_SHARE = 0.1


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        model, scored = ahnseg.load_model(bench.model(dataset)), defaultdict(list)
        for number, sample in enumerate(dataset.split("test")):
            photo, truth = sample.image.path, sample.load(dataset.classes)[1]
            objects, plain = label(truth, background=VOID), ahnseg.segment(photo, model).numbers
            scored["No regions", 0].append((truth, plain))
            cases = {("True", 0): objects}
            for seed in bench.seeds:
                cases["Spoiled", seed] = _spoiled(objects, np.random.default_rng([seed, number]))
            for (kind, seed), regions in cases.items():
                scored[f"{kind}, by a vote", seed].append((truth, _majority_vote(plain, regions)))
                for title, strict in (("strict", True), ("robust", False)):
                    result = ahnseg.segment(photo, model, regions=regions, strict_regions=strict)
                    scored[f"{kind}, {title}", seed].append((truth, result.numbers))
        for (row, _), pairs in scored.items():
            table.add(row, dataset.root.name, mean_iou(dataset, pairs))
    yield table.with_means()


def _spoiled(objects: np.ndarray, random: np.random.Generator) -> np.ndarray:
    pairs, size = Partition(objects - 1).borders[0] + 1, objects.max() + 1
    merged = [(0, 0)]
    for chosen in np.flatnonzero(random.random(size) < _MERGED_SHARE):
        if len(own := pairs[(pairs == chosen).any(axis=1)]):
            merged.append(random.choice(own))
    graph = coo_array((np.ones(len(merged)), tuple(np.transpose(merged))), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1][objects])


def _majority_vote(labels: np.ndarray, regions: np.ndarray) -> np.ndarray:
    votes = np.zeros((regions.max() + 1, labels.max() + 1), int)
    np.add.at(votes, (regions, labels), 1)
    return np.where(regions > 0, votes.argmax(axis=1)[regions], labels)
