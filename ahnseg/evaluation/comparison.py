"""Running several inference methods on the same networks, from the same start."""

import json
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ahnseg import __version__
from ahnseg.config import Config
from ahnseg.datasets.dataset import Sample
from ahnseg.errors import AhnsegError
from ahnseg.evaluation.accuracy import confusion_matrix, near_outlines
from ahnseg.evaluation.areas import point_weights
from ahnseg.evaluation.truth import TruthReader
from ahnseg.files.atomic import require_writable
from ahnseg.files.guard import write_output
from ahnseg.files.identity import digest, input_digest, pixel_digest
from ahnseg.files.listing import folder_entries, image_files, is_own_output, is_plain_folder
from ahnseg.files.reading import Source
from ahnseg.imaging.bands import EVERY_BAND, BandChoice
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.label_images import label_counts
from ahnseg.inference.options import EXPANSIONS, METHODS
from ahnseg.inference.problem import lowest_unary_labels, prepare
from ahnseg.inference.solve import Solution, warm_up
from ahnseg.network.label_costs import SEMI_METRIC, kind_of
from ahnseg.network.storage import load_network, read_label_costs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import load_model
from ahnseg.pipeline.opening import Given, open_with
from ahnseg.pipeline.solving import solve_as_configured
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.runtime.timing import Stopwatch
from ahnseg.workers.tasks import Failure, Workers

FORMAT_VERSION = 1
Record = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A photo or a network file; a photo from a data set comes with its sample."""

    source: Source
    sample: Sample | None = None

    def __str__(self) -> str:
        return str(self.source)

    @property
    def is_network(self) -> bool:
        return self.source.path.suffix.lower() == ".npz"

    def packed(self) -> "Case":
        sample = self.sample and self.sample.packed()
        return Case(sample.image if sample else self.source.packed(), sample)


@dataclass(frozen=True)
class Comparison:
    model: Model | None
    reader: TruthReader | None
    config: Config
    methods: tuple[str, ...]
    bands: BandChoice = EVERY_BAND

    def key(self, case: Case) -> str:
        """Changes whenever the case's results could."""
        model = None
        if self.model and not case.is_network:
            model = self.model.fingerprint
        classes = self.reader and self.reader.classes
        contents = [input_digest(case.source), repr(self.bands)]
        if case.sample and self.reader:  # as it is read, as one file may serve many photos
            contents.append(pixel_digest(self.reader.load(case.sample)[1]))
        return digest(
            repr((__version__, contents, model, classes, self.config, self.methods)).encode()
        )


def cases_from_paths(paths: Sequence[Path]) -> list[Case]:
    files = []
    for path in paths:
        found = [path]
        if is_plain_folder(path):
            found = [file for file in image_files(path) if not is_own_output(file)]
            arrays = [file for file in folder_entries(path) if file.suffix.lower() == ".npz"]
            found += [file for file in arrays if not file.name.endswith(".solution.npz")]
        if not found:
            raise AhnsegError(f"{path}: holds no photos or network files; check the path")
        files += found
    return [Case(Source(file)) for file in dict.fromkeys(files)]


def suited_methods(cases: Sequence[Case]) -> tuple[str, ...]:
    """The methods that can solve every case."""
    for case in cases:
        with suppress(AhnsegError):  # a bad file is reported in its turn
            if case.is_network and kind_of(read_label_costs(case.source)) == SEMI_METRIC:
                left_out = " and ".join(EXPANSIONS)
                log.info("%s: its label_costs are no metric, so %s are left out.", case, left_out)
                return tuple(method for method in METHODS if method not in EXPANSIONS)
    return METHODS


def run_comparison(
    comparison: Comparison, cases: list[Case], folder: Path, workers: Workers
) -> tuple[list[Record], int]:
    """Each case's record, kept in `folder` so that a rerun resumes; and the number of failures."""
    require_writable(folder)
    records: dict[Case, Record] = {}
    pending = {}
    for case in cases:
        try:
            pending[case] = folder / f"{comparison.key(case)}.json"
        except AhnsegError as error:
            log.error("%s", error)
            continue
        if record := _stored(pending[case], comparison.methods):
            records[case] = record | {"input": str(case)}
            del pending[case]
    if records:
        log.info("Resuming: %d of %d inputs are done already.", len(records), len(cases))
    results = workers.map(_run_methods, comparison, list(pending))
    with progress_bar("comparing", len(pending), shown=True) as bar, closing(results):
        for case, result in results:
            bar.update()
            if isinstance(result, Failure):
                result.log()
            else:
                write_output(pending[case], json.dumps(result).encode(), known=())
                records[case] = result
    return [records[case] for case in cases if case in records], len(cases) - len(records)


def _stored(path: Path, methods: tuple[str, ...]) -> Record | None:
    """An earlier record, if it is whole."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        record: Record = json.loads(path.read_bytes())
        for run in (record["runs"][method] for method in methods):
            numbers = run["energy"], run["seconds"], run["lower_bound"] or 0, *run["trace"][0][:2]
            if not run["stopped"] or not all(isinstance(each, int | float) for each in numbers):
                return None
        return record if tuple(record["runs"]) == methods else None
    return None


def _run_methods(comparison: Comparison, case: Case) -> Record:
    truth = prepared = None
    if case.is_network:
        network = load_network(case.source)
    else:
        photo: Any = case.source
        if case.sample and comparison.reader:
            photo, truth = comparison.reader.load(case.sample)
        given = Given(comparison.model or load_model(), bands=comparison.bands)
        prepared = prepare_one_network(*open_with(photo, given, comparison.config, Stopwatch()))
        network = prepared.network()
    start = lowest_unary_labels(prepare(network))
    runs = {}
    for method in comparison.methods:
        warm_up(method, comparison.config.maxflow)
        config = replace(comparison.config, method=method, certify=False)
        solution = solve_as_configured(network, config, start)
        runs[method] = _describe(solution)
        if prepared and truth is not None:
            labels, count = prepared.label_map(solution.labels), network.label_count
            for prefix, own in (("", truth), ("outline_", near_outlines(truth))):
                counts = confusion_matrix(own, labels, count)
                right = counts.trace()
                if case.sample and case.sample.has_points:
                    at = truth != VOID
                    weights = point_weights(labels[at], label_counts(labels))
                    right = weights[labels[at] == truth[at]].sum()
                runs[method][f"right_{prefix}pixels"] = right.item()
                runs[method][f"{prefix}pixels"] = int(counts.sum())
    return {"format_version": FORMAT_VERSION, "input": str(case), "runs": runs}


def _describe(solution: Solution) -> Record:
    steps = solution.history
    changes = [
        step
        for before, step in zip([None, *steps], steps, strict=False)
        if not before or (step.energy, step.lower_bound) != (before.energy, before.lower_bound)
    ]
    return {
        "energy": solution.energy,
        "seconds": solution.seconds,
        "stopped": solution.stopped,
        "iterations": solution.iterations,
        "lower_bound": solution.lower_bound,
        "optimal": solution.optimal,
        "trace": [[step.seconds, step.energy, step.lower_bound] for step in [*changes, steps[-1]]],
    }
