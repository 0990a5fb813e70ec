"""Range expansion and the exact method, against GCO's α-expansion."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

import ahnseg
from ahnseg.network.storage import network_from_arrays
from common.bench import Bench
from common.networks import (
    as_arrays,
    as_integers,
    default_networks,
    potts_grids,
    stereo_network,
    timed_solve,
)
from common.table import Table
from rivals.gco_expansion import gco_starts, run_gco


def run(bench: Bench) -> Iterator[Table]:
    table, samples = Table("Networks"), bench.msrc().split("test")[::25][:10]
    kinds: dict[str, Iterable[Mapping[str, np.ndarray]]] = {
        "Default": map(as_arrays, default_networks(samples)),
        "Other hierarchies": map(np.load, bench.matching("networks/*.npz")),
        "Potts grids": map(as_arrays, potts_grids(bench.sized(1, 12))),
        "Stereo": [as_arrays(stereo_network(bench.sized(None, 2)))],
    }
    for kind, networks in kinds.items():
        results = np.array([_contest(as_integers(arrays)) for arrays in networks])
        gco, ours, exact, proved, gap, gco_excess, our_excess = results.T
        figures = {
            "Number": len(results),
            "GCO's median seconds": np.median(gco),
            "Range expansion's": np.median(ours),
            "Times faster, in the median": np.median(gco / ours),
            "Times faster, at least": min(gco / ours),
            "Proved optimal by `exact`": proved.sum(),
            "Its median seconds": np.median(exact),
            "Its largest gap, %": 100 * gap.max(),
            "GCO's energy above `exact`, at worst, %": 100 * gco_excess.max(),
            "Range expansion's, %": 100 * our_excess.max(),
        }
        table.add_column(kind, figures)
    yield table


def _contest(arrays: dict[str, np.ndarray]) -> list[float]:
    """GCO is given its shortest time and its lowest energy, even if they are from two starts."""
    our_seconds, ours = timed_solve(arrays, repeats=5)
    gco_runs = [run_gco(arrays, start) for start in gco_starts(arrays)]
    gco_seconds = min(seconds for seconds, _ in gco_runs)
    gco_energy = min(ahnseg.energy(network_from_arrays(arrays), labels) for _, labels in gco_runs)
    exact_seconds, exact = timed_solve(arrays, "exact")
    proof = [exact_seconds, bool(exact.optimal), (exact.gap or 0) / exact.energy]
    excesses = [energy / exact.energy - 1 for energy in (gco_energy, ours.energy)]
    return [gco_seconds, our_seconds, *proof, *excesses]
