"""What refining does to thin and small things, with `keep_small` and without.

Each SET's exact masks are passed as label maps. If it has a folder net-scores, with a grey picture
of probabilities for each test image, those are refined too.
"""

import argparse
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.imaging.classes import VOID


def masks_refined(dataset: Dataset, split: str, config: ahnseg.Config) -> float:
    counts = []
    for sample in dataset.split(split):
        photo, (truth, *_) = sample.load_all(dataset.classes)
        found = ahnseg.refine_labels(photo, truth, ignore_index=[VOID], config=config).labels
        counts.append(confusion_matrix(truth, found, len(dataset.classes)))
    return Accuracy(np.sum(counts, axis=0)).mean_iou


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path, metavar="SET")
    parser.add_argument("--split", default="test")
    given = parser.parse_args()
    for root in given.sets:
        dataset = ahnseg.open_dataset("folder", root)
        for keep_small in (True, False):
            config = ahnseg.Config(keep_small=keep_small)
            figures = {"exact masks": masks_refined(dataset, given.split, config)}
            if given.split == "test" and (scores := root / "net-scores").is_dir():
                report = ahnseg.evaluate(
                    dataset, config=config, unaries=scores, kind="probabilities"
                ).report()
                figures["scores"] = report["unaries"]["mean_iou"]
                figures["scores refined"] = report["mean_iou"]
            listed = ", ".join(f"{name} {100 * value:.2f}" for name, value in figures.items())
            print(f"{root.name}, keep_small {keep_small}: {listed}", flush=True)


if __name__ == "__main__":
    main()
