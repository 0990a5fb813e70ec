"""The paper's table, from each input's runs."""

import json
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import Any

from ahnseg.files.guard import write_output
from ahnseg.files.reading import csv_bytes
from ahnseg.reporting.plots import energy_time_png
from ahnseg.reporting.terminal import aligned

FORMAT_VERSION = 1
FILES = "table.txt", "table.csv", "table.json", "energy-time.png"
Record = dict[str, Any]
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


def write_comparison(records: list[Record], folder: Path) -> tuple[list[Record], str]:
    """Write the table in three forms, and the plot. Returns its rows and its text."""
    table = [method_row(method, records) for method in records[0]["runs"]]
    cells = [
        ["-" if row[key] is None else format(row[key], spec) for key, (_, spec) in _COLUMNS.items()]
        for row in table
    ]
    text = aligned([[title for title, _ in _COLUMNS.values()], *cells])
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
    """The lowest energy, if some method proved that none is lower."""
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
    """The input on which the methods differ by the median amount."""

    def spread(record: Record) -> float:
        return fmean(run["energy"] for run in record["runs"].values()) - _lowest(record)

    return sorted(records, key=spread)[len(records) // 2]
