"""Range expansion against GCO's α-expansion, its growth with size, and the exact method.

Usage: python scripts/benchmark_solver.py FOLDER [sample] [files] [grids] [stereo] [growth] [proofs]

`sample` and `proofs` use the default networks of ten, and of all, MSRC test images. `files` and
`growth` use the network files in FOLDER. `grids` uses plain Potts grids, and `stereo` the manual's
example.

It needs the `peers` extra. Every solver runs on one thread, and is timed from the arrays to its
labels, so validation and conversion count, and compilation does not.
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from gco_expansion import gco_starts, run_gco
from potts_grids import potts_grids
from stereo import stereo_network

from ahnseg import Config, Network, Solution, energy, load_model, open_dataset, solve
from ahnseg.inference.solve import warm_up
from ahnseg.network.storage import network_from_arrays
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.reporting.terminal import aligned

Arrays = dict[str, np.ndarray]


def as_integers(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """GCO takes integers, so if any cost is a float, all solvers get them in thousandths."""
    costs = "unary", "free_cost", "edge_weights", "link_weights"
    if all(arrays[name].dtype.kind != "f" for name in costs):
        return dict(arrays)
    return {**arrays, **{name: np.rint(1000 * arrays[name]).astype(np.int64) for name in costs}}


def as_arrays(network: Network) -> Arrays:
    arrays = {name: np.asarray(value) for name, value in vars(network).items() if value is not None}
    return arrays | {"format_version": np.array(1)}


def default_networks(count: int | None) -> Iterator[tuple[str, Arrays]]:
    samples, model = open_dataset("msrc").split("test"), load_model()
    for sample in samples[:: len(samples) // (count or len(samples))][:count]:
        network = prepare_one_network(sample.decoded(), ModelScorer(model, Config())).network()
        yield sample.name, as_arrays(network)


def run_ours(
    arrays: Arrays, repeats: int = 5, method: str = "range-expansion"
) -> tuple[float, Solution]:
    warm_up(method, "push-relabel")
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        solution = solve(network_from_arrays(arrays), method)
        times.append(time.perf_counter() - started)
    return statistics.median(times), solution


def side_by_side(arrays: Arrays, copies: int) -> Arrays:
    """The image repeated downwards, each copy joined to the next by pixel edges."""
    sizes = arrays["layer_sizes"].astype(np.int64)
    layer = np.repeat(np.arange(len(sizes)), sizes)
    start = (np.cumsum(sizes) - sizes)[layer]
    places = [
        np.arange(len(layer)) + (copies - 1) * start + n * sizes[layer] for n in range(copies)
    ]
    origin = np.argsort(np.concatenate(places)) % len(layer)
    height, width = arrays["shape"]
    above = (np.arange(1, copies)[:, None] * sizes[0] - width + np.arange(width)).ravel()
    seams = np.full(len(above), np.median(arrays["edge_weights"]), np.int32)
    edges = [*(place[arrays["edges"]] for place in places), np.column_stack([above, above + width])]
    return arrays | {
        "layer_sizes": sizes * copies,
        "shape": np.array([height * copies, width]),
        "unary": arrays["unary"][origin],
        "free_cost": arrays["free_cost"][origin[sizes[0] * copies :] - sizes[0]],
        "edges": np.concatenate(edges).astype(np.int32),
        "edge_weights": np.append(np.tile(arrays["edge_weights"], copies), seams),
        "links": np.concatenate([place[arrays["links"]] for place in places]).astype(np.int32),
        "link_weights": np.tile(arrays["link_weights"], copies),
    }


def megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) / 1024


def measure_growth(path: Path, copies: int) -> tuple[float, float, float]:
    """Seconds, the solve's own peak MB, and the process's peak MB. Needs Linux."""
    warm_up("range-expansion", "push-relabel")
    arrays = side_by_side(as_integers(np.load(path)), copies)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS:")
    run_ours(arrays, 1)
    peak = megabytes("VmHWM:")
    return run_ours(arrays, 3)[0], peak - before, peak


def against_gco(networks: Iterable[tuple[str, Arrays]]) -> None:
    """GCO is given its shortest time and its lowest energy, even if they are from two starts."""
    rows = [["network", "GCO s, by start", "ours s", "ratio", "exact s", "gap"]]
    rows[0] += ["GCO over it", "ours over it"]
    ratios = []
    for name, given in networks:
        arrays = as_integers(given)
        network = network_from_arrays(arrays)
        our_seconds, ours = run_ours(arrays)
        gco_runs = [run_gco(arrays, start) for start in gco_starts(arrays)]
        exact_seconds, exact = run_ours(arrays, 1, "exact")
        ratios.append(min(seconds for seconds, _ in gco_runs) / our_seconds)
        gco_energy = min(energy(network, labels) for _, labels in gco_runs)
        rows.append(
            [
                name,
                " ".join(f"{seconds:.2f}" for seconds, _ in gco_runs),
                f"{our_seconds:.3f}",
                f"{ratios[-1]:.1f}",
                f"{exact_seconds:.2f}",
                "proved" if exact.optimal else f"{(exact.gap or 0) / exact.energy:.4%}",
                *(f"{each / exact.energy - 1:.4%}" for each in (gco_energy, ours.energy)),
            ]
        )
    print(aligned(rows))
    least, median, most = np.percentile(ratios, [0, 50, 100])
    print(f"Range expansion: {median:.1f}× GCO's speed in the median, {least:.1f}× to {most:.1f}×")
    print(flush=True)


def growth(paths: list[Path]) -> None:
    print("network   at 10× the pixels: time   memory   process peak at 1×")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for path in paths:
            one, ten = (fresh.apply(measure_growth, (path, copies)) for copies in (1, 10))
            print(
                f"{path.stem:9} {ten[0] / one[0]:22.1f}× {ten[1] / one[1]:7.1f}× {one[2]:12.0f} MB"
            )


def proofs() -> None:
    rows = []
    for _, arrays in default_networks(None):
        (quick, found), (slow, exact) = run_ours(arrays, 1), run_ours(arrays, 1, "exact")
        over, gap = found.energy / exact.energy - 1, (exact.gap or 0) / exact.energy
        rows.append([exact.optimal, gap, slow, slow / quick, exact.fixed_share, over])
    proved, gaps, seconds, ratios, fixed, above = np.array(rows, float).T
    print(f"{proved.sum():.0f} of {len(rows)} proved optimal; the largest gap is {gaps.max():.5%}")
    print(
        "Seconds: median {:.2f}, nine in ten {:.2f}, most {:.1f}".format(
            *np.percentile(seconds, [50, 90, 100])
        )
    )
    print(f"{np.median(ratios):.1f}× range expansion's time in the median")
    print(f"Cuts fix {np.median(fixed):.1%} of the nodes in the median, {fixed.min():.1%} at least")
    print(
        f"Range expansion is optimal on {(proved * (above < 1e-9)).sum():.0f}, "
        f"and {above.max():.4%} above at worst"
    )
    print(f"The process peaks at {megabytes('VmHWM:'):.0f} MB", flush=True)


if __name__ == "__main__":
    files = sorted(Path(sys.argv[1]).glob("*.npz"))
    parts = {
        "proofs": proofs,
        "files": lambda: against_gco((path.stem, dict(np.load(path))) for path in files),
        "sample": lambda: against_gco(default_networks(10)),
        "grids": lambda: against_gco((name, as_arrays(grid)) for name, grid in potts_grids()),
        "stereo": lambda: against_gco([("motorcycle", as_arrays(stereo_network()))]),
        "growth": lambda: growth(files),
    }
    for part in sys.argv[2:] or parts:
        parts[part]()
