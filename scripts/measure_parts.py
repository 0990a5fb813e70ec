"""What each source, stage, mirror pass and partition adds, on the tuning images. No test image."""

from dataclasses import dataclass, replace

import numpy as np
from trained import Trained, percentages, reopen

from ahnseg import Config, Model
from ahnseg.evaluation.accuracy import confusion_matrix
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import find_layers
from ahnseg.imaging.picture import Picture
from ahnseg.reporting.terminal import aligned
from ahnseg.training.held_out import HeldOut
from ahnseg.training.job import Job
from ahnseg.training.miniature import miniature
from ahnseg.training.model_weights import prepare_trials
from ahnseg.training.textons.first_learners import train_first_learners
from ahnseg.training.textons.fitting import FittedTextons
from ahnseg.training.textons.stack import OPINIONS
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.pretrained.source import PretrainedSource
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.textons.classifier import FirstLearners, Opinions, cell_scores, to_pixels
from ahnseg.workers.tasks import every_result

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


@dataclass(frozen=True)
class Parts:
    job: Job
    model: Model
    held_out: HeldOut
    first: tuple[FirstLearners, ...]


def single_sources(parts: Parts, image: int, picture: Picture) -> dict[str, np.ndarray]:
    """Pixel scores with a stage or a mirror pass left out."""
    job, fold, fitted = parts.job, parts.job.fold_of[image], parts.held_out.fitted
    textons, pretrained = fitted["textons"], fitted["pretrained"].source
    assert isinstance(textons, FittedTextons) and isinstance(pretrained, PretrainedSource)
    stack, opinions = textons.stacks[fold], job.cache.load(OPINIONS, image, Opinions)
    unseen: dict[str, EvidenceSource] = {
        "textons": replace(textons.source, first=parts.first[fold], stack=stack),
        "pretrained": replace(
            pretrained, classifier=job.cache.load("pretrained classifiers", fold, Perceptron)
        ),
    }
    cells = {
        "textons, windows and scene": stack.blend.log_probabilities(opinions.scores),
        "textons, those and boosting": cell_scores(stack.blend, stack.stumps, opinions),
    }
    return {name: to_pixels(scores, picture.shape) for name, scores in cells.items()} | {
        f"{name}, no mirror": parts.held_out.blends[name].log_probabilities(
            source.pixel_scores(source.describe(picture, False, parts.model.network))[None]
        )
        for name, source in unseen.items()
    }


def measure(parts: Parts, image: int) -> dict[str, np.ndarray]:
    job = parts.job
    photo, truths = job.load_all(image)
    picture = Picture(photo)
    scores = single_sources(parts, image, picture) | parts.held_out.pixel_scores(
        job, image, picture
    )
    counts = {
        name: np.array([confusion_matrix(t, each.argmax(axis=2), len(job.classes)) for t in truths])
        for name, each in sorted(scores.items())
    }
    for name, config in PARTITIONS.items():
        layers = find_layers(picture, np.exp(scores["both"]), config)
        small = miniature(
            Evidence(picture, scores["both"], layers, (), job.emphasis), truths, stride=2
        )
        counts[name] = small.confusions("full", [parts.model.weights["both"]["full"]])[0]
    return counts


def main(run: Trained) -> None:
    job, textons = run.stages.job, run.held_out.fitted["textons"]
    assert isinstance(textons, FittedTextons)
    first = train_first_learners(run.stages, textons.source.dictionaries)
    parts = Parts(job, run.model, run.held_out, first)
    images = prepare_trials(run.stages, run.held_out)["both"].images
    results = [c for _, c in every_result(run.stages.workers, "measuring", measure, parts, images)]
    rows = [[name, *percentages(np.sum([r[name] for r in results], axis=0))] for name in results[0]]
    print(
        f"{len(images)} held-out images; {len(textons.source.stack.stumps.votes)} boosting rounds"
    )
    print(aligned([["", *run.columns], *rows]))


if __name__ == "__main__":
    main(reopen(__doc__))
