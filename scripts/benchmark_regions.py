"""Mean IoU with a data set's true objects as regions, and with some of those merged.

Usage: python scripts/benchmark_regions.py SET... [--models FOLDER] [--seeds N...]

A model is trained on each SET's train/ folder, unless FOLDER has it already, and labels the test
images. An object is a connected part of one class. To spoil the regions, each object is merged
with a neighbour, with a chance of one in ten. The seeds are for those draws.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

import ahnseg
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.partition import Partition
from ahnseg.reporting.terminal import aligned

MERGED_SHARE = 0.1


def true_objects(truth: np.ndarray) -> np.ndarray:
    return np.asarray(label(truth, background=VOID))


def spoiled(objects: np.ndarray, random: np.random.Generator) -> np.ndarray:
    pairs, size = Partition(objects - 1).borders[0] + 1, objects.max() + 1
    merged = [(0, 0)]
    for chosen in np.flatnonzero(random.random(size) < MERGED_SHARE):
        if len(own := pairs[(pairs == chosen).any(axis=1)]):
            merged.append(random.choice(own))
    graph = coo_array((np.ones(len(merged)), tuple(np.transpose(merged))), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1][objects])


def majority_vote(labels: np.ndarray, regions: np.ndarray) -> np.ndarray:
    votes = np.zeros((regions.max() + 1, labels.max() + 1), int)
    np.add.at(votes, (regions, labels), 1)
    return np.where(regions > 0, votes.argmax(axis=1)[regions], labels)


def mean_ious(root: Path, models: Path, seeds: list[int]) -> dict[str, float]:
    dataset, path = ahnseg.open_dataset("folder", root), models / f"{root.name}.npz"
    if not path.exists():
        ahnseg.train(dataset, path, cache=models / root.name, jobs=1)
    model, classes = ahnseg.load_model(path), len(dataset.classes)
    counts: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros((classes,) * 2, int))
    for number, sample in enumerate(dataset.split("test")):
        photo, truth = sample.image.path, sample.load(dataset.classes)[1]
        objects, plain = true_objects(truth), ahnseg.segment(photo, model).numbers
        cases = {("true", 0): objects}
        for seed in seeds:
            cases["spoiled", seed] = spoiled(objects, np.random.default_rng([seed, number]))
        answers = {("no regions", 0): plain}
        for (kind, seed), regions in cases.items():
            answers[f"{kind}: vote", seed] = majority_vote(plain, regions)
            for title, strict in (("strict", True), ("robust", False)):
                result = ahnseg.segment(photo, model, regions=regions, strict_regions=strict)
                answers[f"{kind}: {title}", seed] = result.numbers
        for key, labels in answers.items():
            counts[key] += confusion_matrix(truth, labels, classes)
    by_seed = defaultdict(list)
    for (title, _), own in counts.items():
        by_seed[title].append(100 * Accuracy(own).mean_iou)
    return {title: float(np.mean(figures)) for title, figures in by_seed.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--models", type=Path, help="a folder to keep the models in")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        models = given.models or Path(scratch)
        columns = [mean_ious(root.resolve(), models, given.seeds) for root in given.sets]
    rows = [["", *(root.name for root in given.sets), "mean"]]
    for title in columns[0]:
        figures = [column[title] for column in columns]
        rows.append([title, *(f"{each:.1f}" for each in (*figures, np.mean(figures)))])
    print(aligned(rows))


if __name__ == "__main__":
    main()
