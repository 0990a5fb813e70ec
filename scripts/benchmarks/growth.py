"""Range expansion's time and memory on ten copies of a network, joined along their borders."""

import multiprocessing
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ahnseg.inference.solve import warm_up
from common.bench import Bench
from common.networks import Arrays, as_integers, timed_solve
from common.racing import memory_of
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Ten copies, as a multiple of one")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for path in bench.matching("networks/*.npz"):
            one, ten = (np.array(fresh.apply(_cost, (path, copies))) for copies in (1, 10))
            table.add_row(path.stem, dict(zip(("Time", "Memory"), ten / one, strict=True)))
    yield table


def _cost(path: Path, copies: int) -> tuple[float, float]:
    """Seconds, and the MB that the solve adds."""
    warm_up("range-expansion", "push-relabel")
    arrays = _joined(as_integers(np.load(path)), copies)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = memory_of(os.getpid(), "VmRSS")
    timed_solve(arrays)
    added = memory_of(os.getpid(), "VmHWM") - before
    return timed_solve(arrays, repeats=3)[0], added


def _joined(arrays: Arrays, copies: int) -> Arrays:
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
