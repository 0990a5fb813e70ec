"""The exact method on the bundled model's networks for all of MSRC's test images."""

from collections.abc import Iterator

import numpy as np

from common.bench import Bench
from common.networks import as_arrays, default_networks, timed_solve
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table, results = Table("`--method exact`"), []
    for network in default_networks(bench.msrc().split("test")):
        arrays = as_arrays(network)
        (quick, found), (slow, exact) = timed_solve(arrays), timed_solve(arrays, "exact")
        excess = found.energy / exact.energy - 1
        results.append([exact.optimal, slow, slow / quick, exact.fixed_share, excess])
    proved, seconds, multiples, fixed, excesses = np.array(results, float).T
    figures = {
        "Networks": len(results),
        "Proved optimal": proved.sum(),
        "Median seconds": np.median(seconds),
        "Most seconds": seconds.max(),
        "Median multiple of range expansion's time": np.median(multiples),
        "Least share of the nodes that cuts fix, %": 100 * fixed.min(),
        "Range expansion is optimal on": (proved * (excesses < 1e-9)).sum(),
        "Its energy above the optimum, at worst, %": 100 * excesses.max(),
    }
    table.add_column("MSRC", figures)
    yield table
