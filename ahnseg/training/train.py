"""Training a model from a data set."""

import logging
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.config import FEATURES, Weights
from ahnseg.datasets.dataset import Dataset, require_dataset
from ahnseg.files.atomic import require_writable
from ahnseg.files.locking import sharing
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import FORMAT_VERSION, as_stored, save_model
from ahnseg.runtime.checks import check_name
from ahnseg.runtime.places import cache_folder
from ahnseg.runtime.threads import one_thread
from ahnseg.training.held_out import fit_unaries
from ahnseg.training.job import QUICK, Recipe
from ahnseg.training.model_weights import Trials, figures, prepare_trials, tune_weights
from ahnseg.training.planning import Survey, plan
from ahnseg.training.stages import Stages
from ahnseg.workers.choosing import choose_workers

log = logging.getLogger("ahnseg")


def train(
    dataset: Dataset,
    output: str | Path | None = None,
    *,
    features: str | None = None,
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
        features: "both", "textons" or "pretrained". By default both; with `quick`, pretrained.
        size: The working scale, as a long side in pixels. By default the images' own, up to 512.
        quick: Spend much less time, for a first trial.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        cache: A folder in which finished stages stay. By default they are removed at the end.
    """
    require_dataset(dataset)
    features = features or ("pretrained" if quick else "both")
    check_name("features", features, FEATURES)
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
    with sharing(job.cache.folder, remove_after=cache is None):
        model = _learn(Stages(job, workers, progress), features, dataset.kind, surveys)
        model = as_stored(replace(model, name=Path(output).name if output else "unsaved"))
        if output:
            save_model(model, output)
    return model


def _learn(stages: Stages, features: str, kind: str, surveys: list[Survey]) -> Model:
    job = stages.job
    with one_thread():
        held_out = fit_unaries(stages, features)
        trials = prepare_trials(stages, held_out)
        weights = tune_weights(trials)
    training = {
        "ahnseg_version": __version__,
        "dataset": kind,
        "seed": job.seed,
        "features": features,
        "levels": job.samples[0].levels and asdict(job.samples[0].levels),
        "held_out_accuracy": _reached(trials[features], weights[features]),
        "images": [
            {"name": sample.name, "digest": survey.photo_digest}
            for sample, survey in zip(job.samples, surveys, strict=True)
        ],
    }
    return Model(
        name="",
        fingerprint="",
        version=FORMAT_VERSION,
        long_side=job.long_side,
        classes=job.classes,
        sources={name: fitted.source for name, fitted in held_out.fitted.items()},
        blends=held_out.blends,
        weights=weights,
        emphasis=job.emphasis,
        training=training,
    )


def _reached(trials: Trials, tuned: dict[str, Weights]) -> dict[str, dict[str, float]]:
    return {
        structure: figures(trials.confusions(structure, [asdict(weights)])[0])
        for structure, weights in tuned.items()
    }
