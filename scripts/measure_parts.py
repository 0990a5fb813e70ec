"""What each source and each partition adds, on the tuning images. No test image is used."""

from dataclasses import replace
from functools import partial

import numpy as np
from trained import Trained, percentages, reopen

from ahnseg import Config
from ahnseg.evaluation.accuracy import confusion_matrix
from ahnseg.hierarchy.layers import find_layers
from ahnseg.hierarchy.potentials import Evidence
from ahnseg.pipeline.model import Model
from ahnseg.reporting.terminal import aligned
from ahnseg.training.excerpts import Labelled
from ahnseg.training.held_out import pixel_scores
from ahnseg.training.planning import Plan
from ahnseg.training.trials import miniature

PARTITIONS = {
    "full": Config(),
    "full, no SLIC": Config(slic_sizes=()),
    "full, no Felzenszwalb": Config(felzenszwalb_scales=()),
    "full, no colour cells": Config(colour_cell_sizes=()),
    "full, one grid of cells": Config(colour_cell_sizes=(120,)),
    "full, six superpixel scales": Config(
        slic_sizes=(12, 22, 40), felzenszwalb_scales=(60, 250, 800)
    ),
}


def measure(
    plan: Plan, model: Model, _: int, full_size: Labelled, *opinions: np.ndarray
) -> np.ndarray:
    """Counts for each choice of features, and then for each of PARTITIONS."""
    labelled = plan.at_working_scale(full_size)
    image, truths = labelled.image, labelled.masks
    choices = [pixel_scores(model.blends, name, image.shape, opinions) for name in model.blends]
    counts = [
        np.array([confusion_matrix(truth, each.argmax(axis=2), plan.classes) for truth in truths])
        for each in choices
    ]
    for config in PARTITIONS.values():
        layers = find_layers(image, np.exp(choices[0]), config)
        small = miniature(Evidence(image, choices[0], layers, (), plan.emphasis), truths, stride=2)
        counts.append(small.confusions("full", [model.weights["both"]["full"]])[0])
    return np.array(counts)


def main(run: Trained) -> None:
    numbers, stages = list(run.miniatures().loaders), replace(run.stages, cache=None)
    work = partial(measure, run.plan, run.model)
    results = stages.run("measuring", work, np.ndarray, numbers, run.images, *run.held_out.opinions)
    totals = zip([*run.model.blends, *PARTITIONS], np.sum(list(results), axis=0), strict=True)
    rows = [[name, *percentages(counts)] for name, counts in totals]
    print(f"{len(numbers)} held-out images\n{aligned([['', *run.columns], *rows])}")


if __name__ == "__main__":
    main(reopen(__doc__))
