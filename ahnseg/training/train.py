"""Training a model from a data set."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.config import FEATURES, SCALE_KEYS, Config, Weights
from ahnseg.datasets.dataset import Dataset, require_dataset
from ahnseg.files.atomic import require_writable
from ahnseg.files.locking import sharing
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import new_model, save_model
from ahnseg.runtime.checks import check_name
from ahnseg.runtime.messages import log
from ahnseg.runtime.places import cache_folder
from ahnseg.runtime.threads import one_thread
from ahnseg.training.held_out import fit_unaries
from ahnseg.training.job import QUICK, Recipe
from ahnseg.training.model_weights import Trials, figures, prepare_trials, tune_weights
from ahnseg.training.planning import Survey, plan
from ahnseg.training.stages import Stages
from ahnseg.unaries.pretrained.checkpoint import LITE2
from ahnseg.workers.choosing import choose_workers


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
        dataset: What `open_dataset` returned.
        output: Where to save the model, if anywhere. The stages are kept until it is saved.
        features: "both", "textons" or "pretrained". By default both; with `quick`, pretrained.
        seed: The same data and seed give the same model.
        size: The working scale, as a long side in pixels. By default the images' own, up to 512.
        quick: Spend much less time, for a first trial.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        cache: A folder in which finished stages stay. By default they are removed at the end.
        progress: Show progress bars on standard error.

    Returns:
        The Model.

    Example:
        >>> dataset = ahnseg.open_dataset("folder", "my-data")
        >>> ahnseg.train(dataset, "trial.npz", quick=True).class_names
        ('sky', 'road', 'house', 'pole')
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
        name = Path(output).name if output else "unsaved"
        model = _learn(Stages(job, workers, progress), name, features, dataset.kind, surveys)
        if output:
            save_model(model, output)
    return model


def _learn(stages: Stages, name: str, features: str, kind: str, surveys: list[Survey]) -> Model:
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
        "held_out_accuracy": _reached(trials[features], weights[features]),
        "images": [
            {"name": sample.name, "digest": survey.photo_digest}
            for sample, survey in zip(job.samples, surveys, strict=True)
        ],
    }
    description = {
        "long_side": job.long_side,
        "classes": job.classes.for_a_model(),
        "backbone": LITE2 if "pretrained" in held_out.fitted else None,
        "partitions": {key: getattr(Config(), key) for key in SCALE_KEYS},
        "weights": weights,
        "levels": job.samples[0].levels,
        "own_levels_up_to": 0,
        "training": training,
    }
    learned: dict[str, object] = {"learned.emphasis": job.emphasis}
    learned |= {f"learned.{source}": each.source for source, each in held_out.fitted.items()}
    learned |= {f"blends.{choice}": blend for choice, blend in held_out.blends.items()}
    return new_model(name, description, learned)


def _reached(trials: Trials, tuned: dict[str, Weights]) -> dict[str, dict[str, float]]:
    return {
        structure: figures(trials.confusions(structure, [asdict(weights)])[0])
        for structure, weights in tuned.items()
    }
