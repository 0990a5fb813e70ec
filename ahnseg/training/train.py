"""Training a model from a data set."""

import logging
import shutil
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.datasets.dataset import Dataset
from ahnseg.files.atomic import require_writable
from ahnseg.pipeline.model import Model, as_stored, save_model
from ahnseg.runtime.places import cache_folder
from ahnseg.runtime.timing import one_thread
from ahnseg.training.job import EVERY_FOLD, QUICK, Recipe
from ahnseg.training.planning import plan
from ahnseg.training.stages import Stages
from ahnseg.training.textons.first_learners import train_dictionaries, train_first_learners
from ahnseg.training.textons.regions import HeldOut, train_regions
from ahnseg.training.textons.stack import train_stacks
from ahnseg.training.tuning import tune_weights
from ahnseg.unaries.textons.source import TextonSource
from ahnseg.workers.choosing import choose_workers

log = logging.getLogger("ahnseg")


def train(
    dataset: Dataset,
    output: str | Path | None = None,
    *,
    seed: int = 0,
    size: int | None = None,
    quick: bool = False,
    jobs: int = 1,
    cache: str | Path | None = None,
    progress: bool = False,
) -> Model:
    """Learn a model from the train and validation splits together, by cross-validation.

    An interrupted run resumes when it is called again with the same data and options.

    Args:
        output: Where to save the model, if anywhere. The stages are kept until it is saved.
        size: The working scale, as a long side in pixels. By default the images' own, up to 512.
        quick: Spend much less time, for a first trial.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        cache: A folder in which finished stages stay. By default they are removed at the end.
    """
    workers, root = choose_workers(jobs), Path(cache or cache_folder() / "training")
    require_writable(root)
    job, surveys = plan(dataset, QUICK if quick else Recipe(), seed, size, root, workers, progress)
    log.info(
        "%s %d images (train + validation), %d classes, at %d pixels on the long side",
        "Resuming training on" if job.cache.folder.exists() else "Training on",
        len(job.samples),
        len(job.classes),
        job.long_side,
    )
    shown = np.sum([survey.class_shares for survey in surveys], axis=0)
    for name, share in zip(job.classes.names, shown, strict=True):
        if not share:
            log.warning("no training mask shows the class %r, so it cannot be learned", name)
    stages = Stages(job, workers, progress)
    with one_thread():
        learned, held_out = train_classifiers(stages)
        weights, accuracy = tune_weights(stages, held_out)
    training = {
        "ahnseg_version": __version__,
        "dataset": dataset.kind,
        "seed": seed,
        "held_out_accuracy": accuracy,
        "images": [
            {"name": sample.name, "digest": survey.photo_digest}
            for sample, survey in zip(job.samples, surveys, strict=True)
        ],
    }
    name = Path(output).name if output else "unsaved"
    model = as_stored(
        Model(name, "", job.long_side, job.classes, weights, training, learned, job.emphasis)
    )
    if output:
        save_model(model, output)
    if cache is None:
        shutil.rmtree(job.cache.folder, ignore_errors=True)
    return model


def train_classifiers(stages: Stages) -> tuple[TextonSource, HeldOut]:
    dictionaries = train_dictionaries(stages)
    first = train_first_learners(stages, dictionaries)
    stacks = train_stacks(stages, dictionaries, first)
    regions, held_out = train_regions(stages, dictionaries, stacks)
    return TextonSource(dictionaries, first[EVERY_FOLD], stacks[EVERY_FOLD], regions), held_out
