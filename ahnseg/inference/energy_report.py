"""Report a solved network's energy, term by term, and add up the reports of windows."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from ahnseg import __version__
from ahnseg.inference.higher_order import higher_order_energy
from ahnseg.inference.run import TOLERANCE
from ahnseg.inference.solve import Solution
from ahnseg.network.energy import energy_by_layer
from ahnseg.network.label_costs import approximation_factor, kind_of
from ahnseg.network.network import Network

FORMAT_VERSION = 1


def energy_report(network: Network, solution: Solution) -> dict[str, Any]:
    layers = [asdict(layer) for layer in energy_by_layer(network, solution.labels)]
    higher = higher_order_energy(network, solution.labels[: network.layer_sizes[0]])
    return {
        "format_version": FORMAT_VERSION,
        "ahnseg_version": __version__,
        "method": solution.method,
        "initial_energy": solution.history[0].energy,
        "energy": solution.energy,
        "converged": solution.converged,
        "stopped": solution.stopped,
        "iterations": solution.iterations,
        "tiles": solution.tiles,
        "seconds": solution.seconds,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "optimal": None if solution.lower_bound is None else solution.optimal,  # None: unchecked
        "optimal_tolerance": TOLERANCE,
        "fixed_share": solution.fixed_share,
        "proof_seconds": solution.proof_seconds,
        "proof_stopped": solution.proof_stopped,
        "label_costs": kind_of(network.label_costs),
        "approximation_factor": approximation_factor(network.label_costs),
        "hierarchically_consistent": higher.consistent,
        # Without consistency, the solver's own auxiliary labels may be the better bound.
        "higher_order_energy": min(higher.energy, solution.energy),
        "higher_order_energy_is": "exact" if higher.consistent else "only an upper bound",
        "terms": {term: sum(layer[term] for layer in layers) for term in ("unary", "edge", "link")},
        "layers": layers,
        "history": [
            {key: value for key, value in asdict(step).items() if value is not None}
            for step in solution.history
        ],
    }


def sum_reports(reports: list[dict[str, Any]]) -> dict[str, Any]:
    """Add up the reports of an image's windows. Their overlaps count more than once."""
    sums = _sum_keys(
        reports, ("initial_energy", "energy", "higher_order_energy", "seconds", "tiles")
    )
    slowest = min(reports, key=lambda report: (report["converged"], -report["iterations"]))
    if slowest["proof_stopped"]:
        sums |= _sum_keys(reports, ["proof_seconds"])
        sums["proof_stopped"] = max(report["proof_stopped"] for report in reports)  # limits last
    by_layer = zip(*(report["layers"] for report in reports), strict=True)
    return {
        **slowest,
        **sums,
        # No window's proof says anything about the whole.
        **dict.fromkeys(("lower_bound", "gap", "fixed_share", "optimal")),
        "windows": len(reports),
        "windows_proved_optimal": sum(bool(report["optimal"]) for report in reports),
        "hierarchically_consistent": all(each["hierarchically_consistent"] for each in reports),
        "higher_order_energy_is": "a sum over windows",
        "terms": _sum_keys([report["terms"] for report in reports], slowest["terms"]),
        "layers": [_sum_keys(layers, layers[0]) for layers in by_layer],
        "history": [
            {"move": "start", "seconds": 0.0, "energy": sums["initial_energy"]},
            {"move": "windows", "seconds": sums["seconds"], "energy": sums["energy"]},
        ],
    }


def _sum_keys(records: Sequence[dict[str, Any]], keys: Iterable[str]) -> dict[str, Any]:
    return {key: sum(record[key] for record in records) for key in keys}
