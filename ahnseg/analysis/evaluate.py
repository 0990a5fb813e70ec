"""Score a model, or the refining of another system's scores, on a labelled data set."""

from collections.abc import Collection
from contextlib import closing
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.analysis.areas import MappedAreas, report_areas, weigh_confusions
from ahnseg.analysis.counts import ObjectCounts, count_matches
from ahnseg.analysis.ground_truth import (
    TruthReader,
    make_truth_reader,
    pair_with_scores,
    require_channels,
)
from ahnseg.analysis.metrics import Accuracy, confusion_matrix, near_outlines
from ahnseg.analysis.objects import KnownObjects, number_objects
from ahnseg.config import Config, as_config
from ahnseg.datasets.dataset import Dataset, Sample, require_dataset
from ahnseg.datasets.open_dataset import find_in_training, samples_to_score, split_to_score
from ahnseg.errors import AhnsegError, UsageError, param
from ahnseg.io.lazy import copy_window, large_zeros
from ahnseg.labels.class_table import Classes, class_rows
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.parallel import find_large_images, map_images
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.segment import label_image
from ahnseg.pipeline.settings import load_backbone, resolve_settings, settings_for_refining
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.messages import WarningLimiter, log, progress_bar, record_choices
from ahnseg.runtime.timing import Stopwatch, cpu_clock
from ahnseg.unaries.imported import ScoreHints
from ahnseg.workers.pool import choose_workers
from ahnseg.workers.tasks import Failure, Workers

FORMAT_VERSION = 1
_NEARLY_NOTHING = 0.05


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


@dataclass(frozen=True)
class System:
    """What is scored: a model, or else the refining of each sample's own scores."""

    options: SegmentOptions
    reader: TruthReader

    def with_config(self, config: Config) -> "System":
        return System(replace(self.options, config=config), self.reader)


@dataclass(frozen=True)
class ImageScore:
    """One image's result.

    `confusions` is indexed by after or before inference, and by everywhere or near outlines. It has
    `areas` if its labels are reference points, and `count_matches`' counts of `objects` if they
    have those.
    """

    confusions: np.ndarray
    image_digest: str
    cpu_seconds: float
    stage_seconds: dict[str, float]
    windows: int
    scale_note: str | None
    areas: MappedAreas | None
    choices: list[str]
    objects: np.ndarray | None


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

    Returns:
        An Evaluation, with (classes, classes) confusion matrices and a `report()`.

    Example:
        >>> dataset = ahnseg.open_dataset("folder", "my-data")
        >>> report = ahnseg.evaluate(dataset, unaries="scores", kind="logits").report()
        >>> report["mean_iou"] > report["unaries"]["mean_iou"]
        True
    """
    require_dataset(dataset)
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
    system = replace(system, options=system.options.with_sam())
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
        "areas": report_areas(confusions[0, 0], maps, system.reader.names) if maps else None,
        "objects": _report_objects(scored.values(), system.reader.names, loaded),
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
    counts, weighted = confusions[:, 0], _weigh_confusions(scored.values())[0, 0]
    return Evaluation(
        len(scored), counts[0], counts[1], messages, system.reader.names, weighted, report
    )


def score_samples(
    system: System,
    samples: tuple[Sample, ...],
    workers: Workers,
    progress: bool,
    failures: list[Failure],
) -> dict[Sample, ImageScore]:
    """Segment and score each sample. One that fails is logged, and added to `failures`."""
    large = find_large_images(samples, system.options)
    scored = {}
    results = map_images(_score, system, samples, large, workers, Executor(workers, progress))
    with progress_bar("evaluating", len(samples), progress) as bar, closing(results):
        for sample, result in results:
            bar.update()
            if isinstance(result, Failure):
                result.log()
                failures.append(result)
            else:
                scored[sample] = result
    return scored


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


def _score(system: System, sample: Sample, executor: Executor = HERE) -> ImageScore:
    started = cpu_clock()
    with record_choices() as choices:
        image, truth = system.reader.load(sample)
    result = label_image(open_inputs(Inputs(image, sample.scores), system.options), executor)
    if sample.scores:
        require_channels(sample, len(result.classes), system.reader)
    maps, classes = (truth, result.numbers, result.unary_numbers), len(system.reader.names)
    slices = [(number,) for number in range(len(truth))] if image.grid.is_stack else [()]
    confusions = sum(_confusions(classes, *(copy_window(m, each) for m in maps)) for each in slices)
    return ImageScore(
        confusions=np.asarray(confusions),
        image_digest=image.digest(),
        cpu_seconds=cpu_clock() - started + result.remote_cpu_seconds,
        stage_seconds=result.seconds,
        windows=len(result.scaling.windows),
        scale_note=result.scaling.note,
        areas=MappedAreas.of(result, truth) if sample.has_points else None,
        choices=[*choices, *result.choices],
        objects=_match_objects(sample.objects(image, truth), truth, result),
    )


def _match_objects(
    true_objects: np.ndarray | None, truth: np.ndarray, result: Segmentation
) -> np.ndarray | None:
    """Count the matches at each time point, of the objects that `measure` would find."""
    if true_objects is None:
        return None
    grid, counts = result.image.grid, []
    for part in grid.time_points():
        found, known = large_zeros(truth[part].shape, np.uint32), KnownObjects.of(result)
        number_objects(result.numbers[part], found, known and known.at(part))
        labels, classes = result.numbers[part], len(result.classes)
        counts.append(count_matches(true_objects[part], truth[part], found, labels, classes))
    return np.array(counts)


def _confusions(classes: int, truth: np.ndarray, *results: np.ndarray) -> np.ndarray:
    """Count the confusion matrices of a flat image or a slice, as in `ImageScore`."""
    truths = truth, near_outlines(truth)
    return np.array([[confusion_matrix(own, each, classes) for own in truths] for each in results])
