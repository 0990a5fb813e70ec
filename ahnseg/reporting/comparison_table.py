"""The paper's table, from each input's runs."""

import json
from pathlib import Path
from statistics import fmean
from typing import Any

from ahnseg.files.atomic import write_atomically
from ahnseg.files.text import csv_bytes
from ahnseg.reporting.plots import energy_time_png
from ahnseg.reporting.terminal import aligned

FORMAT_VERSION = 1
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
    document = {"format_version": FORMAT_VERSION, "methods": table, "energies": energies}
    rows = [list(_COLUMNS), *([row[key] for key in _COLUMNS] for row in table)]
    write_atomically(folder / "table.txt", f"{text}\n".encode())
    write_atomically(folder / "table.csv", csv_bytes(rows))
    write_atomically(folder / "table.json", json.dumps(document, indent=1).encode())
    write_atomically(folder / "energy-time.png", energy_time_png(_typical(records)))
    return table, text


def method_row(method: str, records: list[Record]) -> Record:
    runs = [record["runs"][method] for record in records]
    pairs = [(run["energy"], _lowest(record)) for run, record in zip(runs, records, strict=True)]
    gaps = [
        (max(run["energy"] - bound, 0), run["energy"])
        for run, record in zip(runs, records, strict=True)
        if (bound := record["runs"].get("trws", {}).get("lower_bound")) is not None
    ]
    pixels = sum(run.get("pixels", 0) for run in runs)
    # A ratio of energies means nothing unless they are positive.
    positive = all(low > 0 for _, low in pairs)
    return {
        "method": method,
        "times_best": sum(energy - low <= 1e-9 * abs(low) for energy, low in pairs),
        "mean_energy_difference": fmean(energy - low for energy, low in pairs),
        "mean_energy_ratio": fmean(energy / low for energy, low in pairs) if positive else None,
        "mean_seconds": fmean(run["seconds"] for run in runs),
        "pixel_accuracy": sum(r.get("right_pixels", 0) for r in runs) / pixels if pixels else None,
        "mean_gap": fmean(gap for gap, _ in gaps) if gaps else None,
        "mean_relative_gap": fmean(gap / e for gap, e in gaps) if gaps and positive else None,
        "converged": sum(run["stopped"] == "converged" for run in runs),
        "inputs": len(runs),
    }


def _lowest(record: Record) -> float:
    return float(min(run["energy"] for run in record["runs"].values()))


def _typical(records: list[Record]) -> Record:
    """The input on which the methods differ by the median amount."""

    def spread(record: Record) -> float:
        return fmean(run["energy"] for run in record["runs"].values()) - _lowest(record)

    return sorted(records, key=spread)[len(records) // 2]
