"""Run several inference methods on the same networks, and tabulate them as the paper does."""

import json
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import Any

from ahnseg import __version__
from ahnseg.analysis.areas import point_weights
from ahnseg.analysis.ground_truth import TruthReader
from ahnseg.analysis.metrics import confusion_matrix, near_outlines
from ahnseg.analysis.plots import energy_time_png
from ahnseg.analysis.text_reports import align_columns
from ahnseg.datasets.dataset import Sample
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import label_counts
from ahnseg.inference.options import EXPANSIONS, METHODS
from ahnseg.inference.problem import lowest_unary_labels, prepare
from ahnseg.inference.solve import Solution, warm_up
from ahnseg.io.digests import digest, input_digest, pixel_digest
from ahnseg.io.listing import folder_entries, image_files, is_own_output, is_plain_folder
from ahnseg.io.source import Source
from ahnseg.io.text import csv_bytes
from ahnseg.io.write import require_writable, write_output
from ahnseg.network.label_costs import SEMI_METRIC, kind_of
from ahnseg.network.storage import load_network, read_label_costs
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.solving import solve_network
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.workers.tasks import Failure, Workers

FORMAT_VERSION = 1
Record = dict[str, Any]
FILES = "table.txt", "table.csv", "table.json", "energy-time.png"
_COLUMNS = {
    "method": ("method", "s"),
    "times_best": ("best", "d"),
    "mean_energy_difference": ("E-Emin", ".6g"),
    "mean_energy_ratio": ("E/Emin", ".6f"),
    "mean_seconds": ("seconds", ".2f"),
    "pixel_accuracy": ("accuracy", ".2%"),
    "mean_gap": ("gap", ".6g"),
    "mean_relative_gap": ("gap/E", ".3%"),
    "converged": ("converged", "d"),
    "inputs": ("of", "d"),
    "times_optimal": ("optimal", "d"),
    "proved": ("of", "d"),
    "outline_accuracy": ("outlines", ".2%"),
}


@dataclass(frozen=True)
class Case:
    """An image or a network file; an image from a data set comes with its sample."""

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
    """What every case shares: how its network is built, its truth read, and the methods to run."""

    options: SegmentOptions
    reader: TruthReader | None
    methods: tuple[str, ...]

    def key(self, case: Case) -> str:
        """Return a digest that changes whenever the case's results could."""
        options = self.options
        model = options.model.fingerprint if options.model and not case.is_network else None
        classes = self.reader and self.reader.classes
        contents = [input_digest(case.source), repr(options.bands)]
        if case.sample and self.reader:  # as it is read, as one file may serve many images
            contents.append(pixel_digest(self.reader.load(case.sample)[1]))
        return digest(
            repr((__version__, contents, model, classes, options.config, self.methods)).encode()
        )


def list_cases(paths: Sequence[Path]) -> list[Case]:
    files = []
    for path in paths:
        found = [path]
        if is_plain_folder(path):
            found = [file for file in image_files(path) if not is_own_output(file)]
            arrays = [file for file in folder_entries(path) if file.suffix.lower() == ".npz"]
            found += [file for file in arrays if not file.name.endswith(".solution.npz")]
        if not found:
            raise AhnsegError(f"{path}: holds no images or network files; check the path")
        files += found
    return [Case(Source(file)) for file in dict.fromkeys(files)]


def choose_methods(cases: Sequence[Case]) -> tuple[str, ...]:
    """List the methods that can solve every case."""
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
    """Run every method on every case. Return the records, and the number of failures.

    Each record is kept in `folder`, so that a rerun resumes.
    """
    require_writable(folder)
    records: dict[Case, Record] = {}
    pending = {}
    for case in cases:
        try:
            pending[case] = folder / f"{comparison.key(case)}.json"
        except AhnsegError as error:
            log.error("%s", error)
            continue
        if record := _read_record(pending[case], comparison.methods):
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


def _read_record(path: Path, methods: tuple[str, ...]) -> Record | None:
    """Read an earlier record, if it is whole."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        record: Record = json.loads(path.read_bytes())
        for run in (record["runs"][method] for method in methods):
            numbers = run["energy"], run["seconds"], run["lower_bound"] or 0, *run["trace"][0][:2]
            if not run["stopped"] or not all(isinstance(each, int | float) for each in numbers):
                return None
        return record if tuple(record["runs"]) == methods else None
    return None


def _run_methods(comparison: Comparison, case: Case) -> Record:
    truth = ahn = None
    if case.is_network:
        network = load_network(case.source)
    else:
        image: Any = case.source
        if case.sample and comparison.reader:
            image, truth = comparison.reader.load(case.sample)
        opened = open_inputs(Inputs(image), comparison.options)
        ahn = prepare_one_network(opened.image, opened.scorer)
        network = ahn.network
    start = lowest_unary_labels(prepare(network))
    runs = {}
    for method in comparison.methods:
        warm_up(method, comparison.options.config.maxflow)
        config = replace(comparison.options.config, method=method, certify=False, tiles=False)
        solution = solve_network(network, config, start)
        runs[method] = _describe(solution)
        if ahn and truth is not None:
            labels, count = ahn.label_map(solution.labels), network.label_count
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


def write_comparison(records: list[Record], folder: Path) -> tuple[list[Record], str]:
    """Write the table in three forms, and the plot. Returns its rows and its text."""
    table = [method_row(method, records) for method in records[0]["runs"]]
    cells = [
        ["-" if row[key] is None else format(row[key], spec) for key, (_, spec) in _COLUMNS.items()]
        for row in table
    ]
    text = align_columns([[title for title, _ in _COLUMNS.values()], *cells])
    energies = [
        {"input": record["input"], **{m: run["energy"] for m, run in record["runs"].items()}}
        for record in records
    ]
    optima = [{"input": record["input"], "energy": optimum(record)} for record in records]
    document = {
        "format_version": FORMAT_VERSION,
        "methods": table,
        "energies": energies,
        "optima": optima,
    }
    rows = [list(_COLUMNS), *([row[key] for key in _COLUMNS] for row in table)]
    typical = _typical(records)
    contents = (
        f"{text}\n".encode(),
        csv_bytes(rows),
        json.dumps(document, indent=1).encode(),
        energy_time_png(typical, optimum(typical)),
    )
    for name, content in zip(FILES, contents, strict=True):
        write_output(folder / name, content)
    return table, text


def method_row(method: str, records: list[Record]) -> Record:
    runs = [record["runs"][method] for record in records]
    pairs = [(run["energy"], _lowest(record)) for run, record in zip(runs, records, strict=True)]
    gaps = [
        (max(run["energy"] - bound, 0), run["energy"])
        for run, record in zip(runs, records, strict=True)
        if (bound := _bound(record)) is not None
    ]
    best = [energy - low <= 1e-9 * abs(low) for energy, low in pairs]
    proved = [optimum(record) is not None for record in records]
    # A ratio of energies means nothing unless they are positive.
    positive = all(low > 0 for _, low in pairs)
    return {
        "method": method,
        "times_best": sum(best),
        "mean_energy_difference": fmean(energy - low for energy, low in pairs),
        "mean_energy_ratio": fmean(energy / low for energy, low in pairs) if positive else None,
        "mean_seconds": fmean(run["seconds"] for run in runs),
        "pixel_accuracy": _accuracy(runs, "pixels"),
        "mean_gap": fmean(gap for gap, _ in gaps) if gaps else None,
        "mean_relative_gap": fmean(gap / e for gap, e in gaps) if gaps and positive else None,
        "converged": sum(run["stopped"] == "converged" for run in runs),
        "inputs": len(runs),
        "times_optimal": sum(compress(best, proved)) if any(proved) else None,
        "proved": sum(proved),
        "outline_accuracy": _accuracy(runs, "outline_pixels"),
    }


def optimum(record: Record) -> float | None:
    """Return the lowest energy, if some method proved that none is lower."""
    return _lowest(record) if any(run.get("optimal") for run in record["runs"].values()) else None


def _bound(record: Record) -> float | None:
    bounds = [run["lower_bound"] for run in record["runs"].values()] + [optimum(record)]
    return max((bound for bound in bounds if bound is not None), default=None)


def _accuracy(runs: list[Record], key: str) -> float | None:
    pixels = sum(run.get(key, 0) for run in runs)
    return sum(run.get(f"right_{key}", 0) for run in runs) / pixels if pixels else None


def _lowest(record: Record) -> float:
    return float(min(run["energy"] for run in record["runs"].values()))


def _typical(records: list[Record]) -> Record:
    """Choose the input on which the methods differ by the median amount."""

    def spread(record: Record) -> float:
        return fmean(run["energy"] for run in record["runs"].values()) - _lowest(record)

    return sorted(records, key=spread)[len(records) // 2]
