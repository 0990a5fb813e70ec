"""Range expansion against GCO's α-expansion, and its growth with size.

Usage: python scripts/benchmark_solver.py FOLDER_OF_NETWORKS    (needs the `peers` extra)

Both solvers run on one thread. Each is timed from the file's arrays to its labels, so validation
and conversion count, and compilation does not.
"""

import json
import multiprocessing
import statistics
import sys
import time
from pathlib import Path

import bkgco
import numpy as np

from ahnseg import FREE, energy, solve
from ahnseg.inference.solve import warm_up
from ahnseg.network.storage import network_from_arrays

Arrays = dict[str, np.ndarray]


def read_as_integers(path: Path) -> Arrays:
    """GCO takes integers, so both solvers get float costs in thousandths."""
    return {
        name: np.rint(1000 * array).astype(np.int64) if array.dtype.kind == "f" else array
        for name, array in np.load(path).items()
    }


def run_ours(arrays: Arrays, repeats: int = 5) -> tuple[float, np.ndarray]:
    warm_up("range-expansion", "push-relabel")
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        labels = solve(network_from_arrays(arrays)).labels
        times.append(time.perf_counter() - started)
    return statistics.median(times), labels


def run_gco(arrays: Arrays) -> tuple[float, np.ndarray]:
    """The Lemma 1 form in int64, doubled so that halves stay whole."""
    started = time.perf_counter()
    (nodes, free), base = arrays["unary"].shape, arrays["layer_sizes"][0]
    pairs = np.concatenate([arrays["edges"], arrays["links"]])
    weights = np.concatenate([arrays["edge_weights"], arrays["link_weights"]]).astype(np.int64)
    costs = np.zeros((nodes, free + 1), np.int64)
    costs[:, :free] = 2 * arrays["unary"].astype(np.int64)
    costs[base:, free] = 2 * arrays["free_cost"].astype(np.int64)
    for end, sign in ((0, 1), (1, -1)):
        shift = np.bincount(arrays["links"][:, end], arrays["link_weights"], nodes)
        costs[:, free] += sign * shift.astype(np.int64)
    # A pixel never goes free: that costs more than it could save.
    at_stake = np.bincount(pairs.ravel(), weights.repeat(2), nodes)[:base].astype(np.int64)
    costs[:base, free] = costs[:base].max(axis=1) + 2 * at_stake + 1
    distance = 2 - 2 * np.eye(free + 1, dtype=np.int64)
    distance[free, :free] = distance[:free, free] = 1
    start = np.append(arrays["unary"][:base].argmin(axis=1), np.full(nodes - base, free))
    with bkgco.GCO(nodes, free + 1, dtype=np.int64) as gco:
        gco.set_data_cost(costs - costs.min(axis=1, keepdims=True))
        gco.set_smooth_cost(distance)
        gco.set_neighbors(pairs, weights)
        gco.set_labeling(start)
        gco.expansion()
        labels = gco.get_labeling()
    return time.perf_counter() - started, np.where(labels == free, FREE, labels)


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


def measure_growth(path: Path, copies: int) -> tuple[float, float, float]:
    """Seconds, the solve's own peak MB, and the process's peak MB. Needs Linux."""

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) / 1024

    warm_up("range-expansion", "push-relabel")
    arrays = side_by_side(read_as_integers(path), copies)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS:")
    run_ours(arrays, 1)
    peak = megabytes("VmHWM:")
    return run_ours(arrays, 3)[0], peak - before, peak


def main(folder: Path) -> None:
    known = folder / "best-known.json"
    best = json.loads(known.read_text()) if known.exists() else {}
    paths, ratios = sorted(folder.glob("*.npz")), []
    print("network     GCO s   ours s   ratio   energy vs GCO   vs best known")
    for path in paths:
        arrays = read_as_integers(path)
        (ours, labels), (theirs, their_labels) = run_ours(arrays), run_gco(arrays)
        found, rival = (energy(network_from_arrays(arrays), x) for x in (labels, their_labels))
        ratios.append(theirs / ours)
        print(
            f"{path.stem:9} {theirs:7.2f} {ours:8.3f} {ratios[-1]:7.1f} {found / rival - 1:+15.4%}"
            f" {found / best.get(path.stem, np.nan) - 1:+15.4%}"
        )
    print(f"median ratio {statistics.median(ratios):.1f}, least {min(ratios):.1f}\n")
    print("network   at 10× the pixels: time   memory   process peak at 1×")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for path in paths:
            one, ten = (fresh.apply(measure_growth, (path, copies)) for copies in (1, 10))
            print(
                f"{path.stem:9} {ten[0] / one[0]:22.1f}× {ten[1] / one[1]:7.1f}× {one[2]:12.0f} MB"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
