"""Score a model, or the refining of another system's scores, on a labelled data set."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.analysis.areas import MappedAreas, mapped_sizes, report_areas, weigh_confusions
from ahnseg.analysis.counts import ObjectCounts
from ahnseg.analysis.error_pictures import PAGE, picture_name, write_errors
from ahnseg.analysis.ground_truth import (
    make_truth_reader,
    pair_with_scores,
)
from ahnseg.analysis.image_scores import ImageScore, System, score_samples
from ahnseg.analysis.metrics import Accuracy
from ahnseg.config import Config, as_config
from ahnseg.datasets.dataset import Dataset, Sample, refuse_if_any, require_dataset
from ahnseg.datasets.open_dataset import find_in_training, samples_to_score, split_to_score
from ahnseg.errors import AhnsegError, UsageError, param, require
from ahnseg.io.source import Source
from ahnseg.io.write import require_safe
from ahnseg.labels.class_table import Classes, class_rows
from ahnseg.labels.vector import Layers, list_layers
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.pipeline.options import SegmentOptions
from ahnseg.pipeline.region_files import find_bounds
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.settings import load_backbone, resolve_settings, settings_for_refining
from ahnseg.runtime.messages import WarningLimiter, log, record_choices
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported import ScoreHints
from ahnseg.workers.pool import choose_workers
from ahnseg.workers.tasks import Failure

FORMAT_VERSION = 1
_NEARLY_NOTHING = 0.05
_ROUGH_MASKS = (
    "Inference scores lower than the unaries here because MSRC's masks are rough: they overshoot "
    "the objects, so labels that follow the true outlines lose. To judge the outlines, score "
    "against the precise masks; data/README.md says where they are."
)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns.

    Attributes:
        confusion: Pixel counts after inference, with true classes as rows.
        unary_confusion: The same for the unaries alone.
        failures: A message for each image that could not be scored.
    """

    images: int
    confusion: np.ndarray = field(repr=False)
    unary_confusion: np.ndarray = field(repr=False)
    failures: tuple[str, ...]
    class_names: tuple[str, ...] = field(repr=False)
    weighted_confusion: np.ndarray = field(repr=False)
    _report: dict[str, Any] = field(repr=False)

    def report(self) -> dict[str, Any]:
        """Return every figure, as `ahnseg evaluate --json` prints it."""
        return deepcopy(self._report)


def evaluate(
    dataset: Dataset,
    model: Model | str | Path | None = None,
    config: Config | str | Path | None = None,
    *,
    split: str | None = None,
    unaries: str | Path | None = None,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    scale: str | float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    every: int = 1,
    within: str | Path | None = None,
    layer: Layers = None,
    errors: str | Path | None = None,
) -> Evaluation:
    """Score a model, or the refining of another system's scores, on labelled images.

    It logs a warning if the model has seen any of the images.

    Args:
        dataset: What `open_dataset` returned.
        model: A Model or its path. The default is the bundled MSRC-21 model.
        config: A Config, a preset's name or the path of a config file.
        split: "train", "val", "test" or "all". By default test, or val if there is no test split.
            In a data set with no splits, the default is every image that the model has not seen.
        unaries: A folder of scores, named as the images are, to score in place of a model.
        kind: See `refine`, as for the next four.
        layout: The order of the scores' axes.
        key: Which array to take from .npz files.
        align: Where the scores' cells lie.
        classes: The class of each channel.
        scale: "fit", "native" or a factor; see `segment`.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        scheduler: The address of a Dask cluster to run on.
        progress: Show progress bars on standard error.
        every: Score only every Nth image, for a quick look.
        within: A mask or shapes that bound the sample, or a folder with one for each image.
        layer: The layer to read, if that is a GeoPackage.
        errors: A folder for a picture of each image's errors, and a page of them, worst first.

    Returns:
        An Evaluation, with (classes, classes) confusion matrices and a `report()`.

    Example:
        >>> dataset = ahnseg.open_dataset("folder", "my-data")
        >>> report = ahnseg.evaluate(dataset, unaries="scores", kind="logits").report()
        >>> report["mean_iou"] > report["unaries"]["mean_iou"]
        True
    """
    require_dataset(dataset)
    require(isinstance(every, Integral) and every > 0, "every", every, "1 or more")
    hints, config = ScoreHints(kind, layout, key, align), as_config(config, scale)
    with record_choices() as choices:
        if unaries is not None and split is None and not dataset.splits:
            split = "all"
        split = split_to_score(dataset, split)
        if unaries is None:
            if hints != ScoreHints() or classes is not None:
                raise UsageError(
                    "kind, layout, key, align and classes describe scores; give unaries"
                )
            loaded = load_backbone(as_model(model), config)
            reader = make_truth_reader(dataset, loaded)
            system = System(SegmentOptions(resolve_settings(config, loaded)[0], loaded), reader)
            samples, failures = samples_to_score(dataset, split, loaded), []
        elif model:
            raise UsageError(f"{param('unaries')} replaces the model; give one or the other")
        else:
            loaded = None
            config, rows = settings_for_refining(config)[0], class_rows(classes)
            paired = pair_with_scores(dataset, (split,), Path(unaries), hints, rows)
            system = System(SegmentOptions(config, hints=hints, classes=rows), paired.reader)
            samples, failures = paired.samples, list(map(Failure, paired.missing))
    system = System(system.options.with_sam(), system.reader, bool(errors), list_layers(layer))
    samples = _with_bounds(samples[::every], Path(within)) if within else samples[::every]
    if errors:
        pictures = [
            Path(errors, name) for name in (PAGE, *map(picture_name, (s.name for s in samples)))
        ]
        require_safe(pictures, dataset.inputs(*(each.within for each in samples)))
    for failure in failures:
        failure.log()
    scored = score_samples(system, samples, choose_workers(jobs, scheduler), progress, failures)
    confusions = _sum_confusions(scored.values())
    if not confusions.any():
        message = f"{dataset.root}: no labelled pixel could be scored; check the masks"
        raise AhnsegError(message) from (failures[-1].cause if failures else None)
    messages = tuple(failure.message for failure in failures)
    watch, limiter = Stopwatch(), WarningLimiter()
    for sample, each in scored.items():
        watch.add(each.stage_seconds)
        choices += each.choices
        limiter.add(sample, {"scale": each.scale_note} if each.scale_note else {})
    limiter.close()
    after, before = pool_figures(scored.values(), system.reader.names)
    if not loaded and before["global_accuracy"] < _NEARLY_NOTHING:
        log.warning(
            "%s: hardly any pixel is right, so the channels may be offset from the masks' values; "
            f"pass {param('classes')}, with each channel's index in the masks",
            unaries,
        )
    seen = _find_seen(loaded, dataset, scored) if loaded else {}
    unseen = _unseen_figures(scored, seen, system.reader.names)
    if seen:
        log.warning("%s", _seen_warning(seen, len(scored), unseen, loaded))
    maps = _point_maps(scored.values())
    report = {
        "format_version": FORMAT_VERSION,
        "images": len(scored),
        **after,
        "unaries": before,
        "areas": report_areas(confusions[0, 0], *mapped_sizes(maps), system.reader.names)
        if maps
        else None,
        "objects": _report_objects(scored.values(), system.reader.names, loaded),
        "regions": _report_regions(scored.values(), system.reader.names),
        "per_image": (worst_first := _worst_first(scored)),
        "notes": [_ROUGH_MASKS] * (_has_rough_masks(dataset, samples) and _is_lower(after, before)),
        "failures": list(messages),
        "choices": list(dict.fromkeys([*dataset.findings.choices, *choices])),
        "dataset": dataset.kind,
        "split": split,
        "seen_in_training": sorted(sample.name for sample in seen),
        "unseen": unseen,
        "cpu_seconds_per_image": float(np.mean([each.cpu_seconds for each in scored.values()])),
        "stage_seconds": {name: spent / len(scored) for name, spent in watch.seconds.items()},
        "images_in_windows": sum(each.windows > 1 for each in scored.values()),
        "model": loaded and loaded.identity(),
        "features_run": ModelScorer(loaded, system.options.config).features_run if loaded else [],
        "settings": asdict(system.options.config),
    }
    if errors:
        write_errors(Path(errors), {s.name: own.picture for s, own in scored.items()}, worst_first)
    counts, weighted = confusions[:, 0], _weigh_confusions(scored.values())[0, 0]
    return Evaluation(
        len(scored), counts[0], counts[1], messages, system.reader.names, weighted, report
    )


def _with_bounds(samples: tuple[Sample, ...], within: Path) -> tuple[Sample, ...]:
    files = find_bounds([(each.image.path, Path(each.name).parent) for each in samples], within)
    refuse_if_any([each for each in files if isinstance(each, str)], within)
    pairs = zip(samples, files, strict=True)
    return tuple(replace(s, within=Source(file)) for s, file in pairs if isinstance(file, Path))


def _has_rough_masks(dataset: Dataset, samples: tuple[Sample, ...]) -> bool:
    return dataset.kind == "msrc" and all(s.mask.path.stem.upper().endswith("_GT") for s in samples)


def _is_lower(after: dict[str, Any], before: dict[str, Any]) -> bool:
    return any(after[key] < before[key] for key in ("global_accuracy", "class_average", "mean_iou"))


def _worst_first(scored: dict[Sample, ImageScore]) -> list[dict[str, Any]]:
    rows = [
        {"image": sample.name, "mean_iou": own.mean_iou, "global_accuracy": own.global_accuracy}
        for sample, each in scored.items()
        if (own := Accuracy(each.confusions[0, 0])).confusion.any()
    ]
    return sorted(rows, key=itemgetter("mean_iou", "image"))


def _report_regions(scored: Collection[ImageScore], names: tuple[str, ...]) -> list[dict[str, Any]]:
    """Give a row for each named part of the sample and each class, over all the images."""
    pooled: dict[str, np.ndarray] = {}
    for region, counts in (pair for each in scored for pair in each.regions.items()):
        pooled[region] = pooled.get(region, 0) + counts
    return [
        {
            "region": region,
            "class": name,
            "pixels": int(true),
            "true_share": float(true / counts[:, 0].sum()),
            "found_share": float(found / counts[:, 0].sum()),
            "iou": float(both / (true + found - both)) if true else None,
        }
        for region, counts in pooled.items()
        if counts.any()
        for name, (true, found, both) in zip(names, counts, strict=True)
    ]


def figures(confusions: np.ndarray, names: tuple[str, ...]) -> dict[str, Any]:
    """Compute the accuracy figures from two confusion matrices: everywhere, and near outlines."""
    everywhere, near = map(Accuracy, confusions)
    outline = near.global_accuracy if near.confusion.any() else None
    return everywhere.figures(names) | {"outline_accuracy": outline}


def pool_figures(scored: Collection[ImageScore], names: tuple[str, ...]) -> list[dict[str, Any]]:
    """Compute the figures of all the images together, after and before inference.

    Points are weighted by area.
    """
    pooled = [figures(pair, names) for pair in _weigh_confusions(scored)]
    for own, counts in zip(pooled, _sum_confusions(scored), strict=True):
        for number, name in enumerate(names):
            own["per_class"][name]["pixels"] = int(counts[0, number].sum())
            own["per_class"][name]["predicted_pixels"] = int(counts[0, :, number].sum())
    return pooled


def _report_objects(
    scored: Collection[ImageScore], names: tuple[str, ...], model: Model | None
) -> dict[str, Any] | None:
    """Give the figures of each class of objects, over the images whose truth has objects."""
    if not (counts := [each.objects for each in scored if each.objects is not None]):
        return None
    if len(counts) < len(scored):
        log.warning("objects are counted in the %d images that have an instance map", len(counts))
    learned = model.object_classes if model else ()
    by_class = ObjectCounts(np.concatenate(counts)).by_class(names)
    return {name: own for name, own in by_class.items() if own["true"] or name in learned}


def _sum_confusions(scored: Collection[ImageScore]) -> np.ndarray:
    return np.asarray(sum(each.confusions for each in scored))


def _point_maps(scored: Collection[ImageScore]) -> list[MappedAreas]:
    """List each image's mapped areas, or none unless all the labels are reference points."""
    maps = [each.areas for each in scored if each.areas]
    return maps if len(maps) == len(scored) else []


def _weigh_confusions(scored: Collection[ImageScore]) -> np.ndarray:
    """Sum the images' confusion matrices, with any reference points weighted by area.

    Every point counts as near an outline, as it lies beside void.
    """
    counts = _sum_confusions(scored)
    if maps := _point_maps(scored):
        return np.stack([weigh_confusions(maps, counts.shape[-1])] * 2, axis=1)
    return counts


def _find_seen(
    model: Model, dataset: Dataset, scored: dict[Sample, ImageScore]
) -> dict[Sample, str]:
    """Map each image that the model was trained on to the name that it had then."""
    names = {
        s: find_in_training(model, dataset, s, each.image_digest) for s, each in scored.items()
    }
    return {sample: name for sample, name in names.items() if name}


def _unseen_figures(
    scored: dict[Sample, ImageScore], seen: dict[Sample, str], names: tuple[str, ...]
) -> dict[str, Any] | None:
    """Compute the figures without the seen images, if there are some of each kind."""
    rest = [each for sample, each in scored.items() if sample not in seen]
    if not seen or not any(each.confusions.any() for each in rest):
        return None
    return {"images": len(rest), **pool_figures(rest, names)[0]}


def _seen_warning(
    seen: dict[Sample, str], count: int, unseen: dict[str, Any] | None, model: Model | None
) -> str:
    first = min(seen, key=lambda sample: sample.name)
    example = first.name if seen[first] == first.name else f"{first.name}, a copy of {seen[first]}"
    remedy = "score held-out images instead"
    if model and model.training.get("scribbles"):
        remedy = "score other images, or only labels that lie well away from those it learned"
    if unseen:
        remedy = (
            f"on the other {unseen['images']}, global accuracy is {unseen['global_accuracy']:.1%} "
            f"and mean IoU {unseen['mean_iou']:.1%}"
        )
    return (
        f"the model has seen {len(seen)} of these {count} images in training (such as {example}), "
        f"so the figures flatter it; {remedy}"
    )
