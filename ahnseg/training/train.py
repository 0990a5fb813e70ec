"""Training a model from a data set."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg import __version__
from ahnseg.config import FEATURES, SCALE_KEYS, Config, checked_scale
from ahnseg.datasets.dataset import Dataset, Sample, require_dataset
from ahnseg.errors import BackboneUnavailable, UsageError
from ahnseg.files.atomic import require_writable
from ahnseg.files.locking import sharing
from ahnseg.pipeline.backbones import warn_of_fallback
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import new_model, save_model
from ahnseg.runtime.checks import check_name
from ahnseg.runtime.messages import log
from ahnseg.runtime.parameters import param
from ahnseg.runtime.places import cache_folder
from ahnseg.runtime.threads import one_thread
from ahnseg.training.final_check import checked_weights
from ahnseg.training.held_out import fit_unaries
from ahnseg.training.job import Job, store_windows
from ahnseg.training.model_weights import prepare_trials, tune_weights
from ahnseg.training.planning import Survey, check_size, plan
from ahnseg.training.stages import Stages
from ahnseg.unaries.dinov2.loading import dinov2_from_folder, load_dinov2
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.workers.choosing import choose_workers


def train(
    dataset: Dataset,
    output: str | Path | None = None,
    *,
    features: str | None = None,
    backbone: str | Path | None = None,
    seed: int = 0,
    size: int | None = None,
    scale: str | float | None = None,
    quick: bool = False,
    hold_out: bool = True,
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
        backbone: A folder with a DINOv2 of any size. By default the small one is downloaded.
        seed: The same data and seed give the same model.
        size: The working scale, as a long side in pixels. By default the images' own, or a
            smaller one if their masks would lose almost nothing by it.
        scale: "fit" scales every image to `size`, as suits photos. With "native", or a factor, a
            pixel has a fixed size, large images are sampled in windows, and `size` is that of a
            window. By default it is "native" for maps, and for images that must stay large.
        quick: Spend much less time, for a first trial.
        hold_out: If there is no test split, keep images back for `evaluate`: the val split, or
            else a seeded 15%. A test split is never trained on.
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
    check_name("features", features or "both", FEATURES)
    check_size(size)
    scale = checked_scale(scale)
    workers, root = choose_workers(jobs), Path(cache or cache_folder() / "training")
    require_writable(root)
    features, network = _features_and_network(features, backbone, quick)
    job, surveys = plan(
        dataset,
        features=features,
        backbone=network.backbone if network else None,
        quick=quick,
        hold_out=hold_out,
        seed=seed,
        size=size,
        scale=scale,
        cache_root=root,
        workers=workers,
        progress=progress,
    )
    _announce(job, surveys)
    training = {
        "ahnseg_version": __version__,
        "dataset": dataset.kind,
        "seed": seed,
        "features": features,
        "scribbles": job.from_strokes,
        "mask_form": _mask_form(dataset),
        "images": [
            {"name": sample.name, "digest": survey.photo_digest}
            for sample, survey in surveys.items()
        ],
    }
    with sharing(job.cache.folder, remove_after=cache is None):
        name = Path(output).name if output else "unsaved"
        model = _learn(Stages(job, workers, progress), name, network, training)
        if output:
            save_model(model, output)
    return model


def _features_and_network(
    asked: str | None, folder: str | Path | None, quick: bool
) -> tuple[str, Dinov2 | None]:
    features = asked or ("pretrained" if quick else "both")
    if features == "textons":
        if folder is not None:
            raise UsageError(
                f"{param('features', 'textons')} uses no backbone; leave {param('backbone')} out"
            )
        return features, None
    if folder is not None:
        return features, dinov2_from_folder(Path(folder))
    try:
        return features, load_dinov2()
    except BackboneUnavailable as error:
        if asked == "pretrained":
            raise
        warn_of_fallback(str(error))
        return "textons", None


def _mask_form(dataset: Dataset) -> str:
    """How most masks are stored, so that `segment --export mask` can store its own alike."""
    forms = Counter(values.form for values in dataset.findings.masks.values())
    if not forms:  # MSRC's masks, and shapes, are not read on opening
        return "rgb" if dataset.kind == "msrc" else "palette"
    return forms.most_common(1)[0][0]


def _announce(job: Job, surveys: dict[Sample, Survey]) -> None:
    scale = f"at {job.long_side} pixels on the long side"
    if job.scale.default == "native":
        height, width = job.scale.window
        count = len(job.excerpts) // job.parts
        times = "" if job.scale.factor == 1 else f"{job.scale.factor:.3g} times "
        scale = f"at {times}their own size, in {count} windows of up to {width}×{height}"
    log.info(
        "%s %d images, %d classes, %s",
        "Resuming training on" if job.cache.folder.exists() else "Training on",
        len(surveys),
        len(job.classes),
        scale,
    )
    if job.parts > 1:
        log.info("With so few images, parts of them are held out, which flatters the figures below")
    if job.from_strokes:
        log.warning(
            "Accuracy on strokes overstates accuracy on whole images, as strokes avoid the hard "
            "pixels near outlines. For a fair figure, run `ahnseg evaluate` on a few whole masks"
        )
    shown = np.sum([survey.class_shares for survey in surveys.values()], axis=0)
    for name, share in zip(job.classes.names, shown, strict=True):
        if not share:
            log.warning("no training mask shows the class %r, so it cannot be learned", name)


def _learn(stages: Stages, name: str, network: Dinov2 | None, training: dict[str, Any]) -> Model:
    job, features = stages.job, training["features"]
    firsts = {each.sample: image for image, each in enumerate(job.excerpts) if each.window}
    stages.run("cutting windows", store_windows, None, firsts.values())
    with one_thread():
        held_out = fit_unaries(stages, features, network)
        weights = tune_weights(prepare_trials(stages, held_out))
        weights[features], accuracy = checked_weights(stages, held_out, features, weights[features])
    description = {
        "long_side": job.long_side,
        "scale": job.scale,
        "classes": job.classes.for_a_model(),
        "backbone": network.backbone if network else None,
        "partitions": {key: getattr(Config(), key) for key in SCALE_KEYS},
        "weights": weights,
        "levels": job.excerpts[0].sample.levels,
        "own_levels_up_to": 0,
        "solved_whole": False,
        "training": training | {"held_out_accuracy": accuracy},
    }
    learned: dict[str, object] = {"learned.emphasis": job.emphasis}
    learned |= {f"learned.{source}": each.source for source, each in held_out.fitted.items()}
    learned |= {f"blends.{choice}": blend for choice, blend in held_out.blends.items()}
    return replace(new_model(name, description, learned), network=network)
