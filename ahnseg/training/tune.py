"""Fit the weights for imported scores to a user's labelled images."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from math import ceil
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ahnseg.analysis.evaluate import pool_figures
from ahnseg.analysis.ground_truth import pair_with_scores, require_channels, score_files
from ahnseg.analysis.image_scores import System, score_samples
from ahnseg.compat.migrate import upgrade_refining_config
from ahnseg.config import Config, Weights, as_config, config_text
from ahnseg.datasets.dataset import Dataset, Sample, require_dataset
from ahnseg.errors import AhnsegError, UsageError, count_of
from ahnseg.hierarchy.layers import count_auxiliary_layers
from ahnseg.image.resample import resize_labels
from ahnseg.io.write import require_safe, write_output
from ahnseg.labels.class_table import Classes, class_rows
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.settings import settings_for_refining
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.runtime.messages import progress_bar, record_choices, tell_choice
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.weight_search import (
    FIGURES,
    Point,
    Trials,
    ValidationSample,
    mean_of_figures,
    search,
    validation_sample,
)
from ahnseg.unaries.imported import ScoreHints
from ahnseg.workers.pool import choose_workers
from ahnseg.workers.tasks import Failure, Workers

FORMAT_VERSION = 1
_LEAST_IMAGES, _MOST_IMAGES, _ROUNDS = 3, 240, 3
_THINNED_PIXELS, _MOST_STRIDE = 50_000, 4
# How far a round may move each weight, for each layer in turn.
_SPREADS = (
    {"contrast": 2.5, "pairwise": 4.0},
    {"segment": 2.0, "colour_cell": 1.8, "region_evidence": 1.6},
    {"super_segment": 3.0},
)


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns. `config` has the fitted weights, if they beat the starting ones."""

    config: Config
    _report: dict[str, Any] = field(repr=False)

    def report(self) -> dict[str, Any]:
        """Return the figures on the images kept back, as `ahnseg tune --json` prints them."""
        return deepcopy(self._report)


def tune(
    dataset: Dataset,
    unaries: str | Path,
    output: str | Path | None = None,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    config: Config | str | Path | None = None,
    split: str | None = None,
    seed: int = 0,
    jobs: int = 1,
    progress: bool = False,
) -> Tuning:
    """Fit `refine`'s weights on two thirds of the images, and measure the gain on the rest.

    Args:
        dataset: What `open_dataset` returned.
        unaries: A folder of scores, named as the images are.
        output: Where to write the config file, if anywhere.
        kind: See `refine`, as for the next four.
        layout: The order of the scores' axes.
        key: Which array to take from .npz files.
        align: Where the scores' cells lie.
        classes: The class of each channel.
        config: The structure, and the weights to start from.
        split: By default train and validation, or every image if the data set names no splits.
        seed: Decides which images are kept back, and which weights are tried.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        progress: Show progress bars on standard error.

    Returns:
        A Tuning, with the fitted `config` and a `report()` of the gain.

    Example:
        >>> dataset = ahnseg.open_dataset("folder", "my-data")
        >>> tuning = ahnseg.tune(dataset, "scores", kind="logits", config="pixel-crf")
        >>> tuning.report()["gain_over_unaries"] > 0
        True
    """
    require_dataset(dataset)
    asked, files = as_config(config), [f for f in (config, classes) if isinstance(f, str | Path)]
    config, weights = settings_for_refining(asked)
    config = replace(config, shrink_superpixels=asked.shrink_superpixels)
    if config.structure == "unaries":
        raise UsageError("the structure `unaries` has no weights to tune; choose another")
    if output:
        require_safe([Path(output)], dataset.inputs(*files, *score_files(Path(unaries))))
    hints, rows = ScoreHints(kind, layout, key, align), class_rows(classes)
    splits: tuple[str, ...] = ("train", "val") if dataset.splits else ("all",)
    splits = (split,) if split else splits
    with record_choices() as choices:
        paired = pair_with_scores(dataset, splits, Path(unaries), hints, rows)
        if paired.missing:
            tell_choice(f"{paired.missing[0]} (left out, like {len(paired.missing) - 1} others)")
    if len(paired.samples) < _LEAST_IMAGES:
        raise AhnsegError(
            f"{unaries}: has scores for {count_of(len(paired.samples), 'labelled image')}; "
            f"add more, at least {_LEAST_IMAGES}"
        )
    random, workers = np.random.default_rng(seed), choose_workers(jobs)
    drawn = tuple(paired.samples[n] for n in random.permutation(len(paired.samples))[:_MOST_IMAGES])
    held_out, searched = drawn[: ceil(len(drawn) / 3)], drawn[ceil(len(drawn) / 3) :]
    system = System(SegmentOptions(asked, hints=hints, classes=rows), paired.reader)
    start = replace(config, weights=asdict(weights))
    with TemporaryDirectory() as folder:
        stages = Stages(workers, progress, Path(folder))
        best = _search(system.with_config(start), searched, stages, random)
    tuned = replace(config, weights=best)
    gains = _gains(system, system.with_config(tuned), held_out, workers, progress)
    has_gain = gains["gain_over_start"] > 0
    chosen = tuned if has_gain else upgrade_refining_config(asked)
    if output:
        write_output(Path(output), config_text(chosen).encode())
    report = {
        "format_version": FORMAT_VERSION,
        "config": output and str(output),
        "weights": dict((tuned if has_gain else start).weights),
        "searched": sorted(sample.name for sample in searched),
        "held_out": sorted(sample.name for sample in held_out),
        "choices": [*dataset.findings.choices, *choices],
    }
    return Tuning(chosen, report | gains)


def _search(
    system: System, samples: tuple[Sample, ...], stages: Stages, random: np.random.Generator
) -> Point:
    shrink, numbers = partial(_shrink, system), range(len(samples))
    validation_samples = stages.run(
        "preparing", shrink, ValidationSample, numbers, Pieces.of(samples)
    )
    structure, start = system.options.config.structure, dict(system.options.config.weights)
    layers = _SPREADS[: 1 + count_auxiliary_layers(structure)]
    spreads = {name: spread for each in layers for name, spread in each.items() if start[name]}
    # Scores may be far softer or surer than usual, so all the weights first move together.
    starts = [asdict(Weights(**start).times(factor)) for factor in (1, 0.03, 0.15, 0.4, 2.5, 6)]
    with progress_bar("tuning", None, stages.progress, unit=" solves") as bar:
        trials = Trials(stages, "refining", validation_samples, bar.update)

        def score(points: list[Point]) -> list[float]:
            counts = trials.confusions(structure, [Weights(**point) for point in points])
            return [mean_of_figures(each) for each in counts]

        return search(starts, spreads, score, _ROUNDS, {"region_evidence": 1.0}, random)


def _gains(
    start: System, tuned: System, samples: tuple[Sample, ...], workers: Workers, progress: bool
) -> dict[str, Any]:
    failures: list[Failure] = []
    runs = [score_samples(each, samples, workers, progress, failures) for each in (start, tuned)]
    if failures:
        failures[0].raise_error()
    (begun, unaries), (ended, _) = (pool_figures(run.values(), start.reader.names) for run in runs)
    found = {"unaries": unaries, "start": begun, "tuned": ended}
    means = {name: fmean(own[key] for key in FIGURES) for name, own in found.items()}
    return found | {f"gain_over_{n}": means["tuned"] - means[n] for n in ("unaries", "start")}


def _shrink(system: System, _: int, sample: Sample) -> ValidationSample:
    image, truth = system.reader.load(sample)
    full = system.with_config(
        replace(system.options.config, structure="full", sam=False, sam_folder=None)
    )
    opened = open_inputs(Inputs(image, sample.scores), full.options)
    require_channels(sample, len(opened.scorer.classes), system.reader)
    evidence = prepare_one_network(opened.image, opened.scorer).evidence
    truth = resize_labels(truth, evidence.image.shape)
    stride = min(ceil((truth.size / _THINNED_PIXELS) ** 0.5), _MOST_STRIDE)
    return validation_sample(evidence, truth[None], stride)
