"""Networks to time the solvers on."""

import statistics
import time
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from skimage import color, data
from sklearn.cluster import KMeans

import ahnseg
from ahnseg.datasets.dataset import Sample
from ahnseg.inference.solve import warm_up
from ahnseg.network.storage import network_from_arrays
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.steps import prepare_one_network

Arrays = dict[str, np.ndarray]
DISPARITIES = 64
# The photo, the number of colours, each pixel's neighbours, and the cost of a change of label.
_GRIDS = (
    ("chelsea", 4, 4, 10),
    ("chelsea", 12, 8, 10),
    ("coffee", 8, 4, 20),
    ("coffee", 16, 4, 40),
    ("astronaut", 8, 8, 10),
    ("astronaut", 16, 4, 20),
)


def default_networks(samples: Sequence[Sample]) -> Iterator[ahnseg.Network]:
    scorer = ModelScorer(ahnseg.load_model(), ahnseg.Config())
    for sample in samples:
        yield prepare_one_network(sample.decoded(), scorer).network


def potts_grids(stride: int = 1) -> Iterator[ahnseg.Network]:
    """Colour segmentations of scikit-image's photos, with no regions to help the solver."""
    for name, colours, neighbours, weight in _GRIDS:
        lab = color.rgb2lab(getattr(data, name)()[::stride, ::stride])
        centres = KMeans(colours, n_init=1, random_state=0).fit(lab.reshape(-1, 3)[::16])
        costs = centres.transform(lab.reshape(-1, 3)).reshape(*lab.shape[:2], colours)
        yield ahnseg.potts_grid(costs, weight, connectivity=neighbours)


def stereo_network(rows: int | None = None) -> ahnseg.Network:
    """scikit-image's motorcycle pair, as in docs/energies.md."""
    left, right, _ = (each[:rows] for each in data.stereo_motorcycle())
    unary = np.full((*left.shape[:2], DISPARITIES), 60)
    for shift in range(DISPARITIES):
        difference = left[:, shift:].astype(int) - right[:, : right.shape[1] - shift]
        unary[:, shift:, shift] = np.abs(difference).sum(axis=2).clip(max=60)
    steps = np.abs(np.arange(DISPARITIES)[:, None] - np.arange(DISPARITIES))
    return ahnseg.grid_network(unary, axis_weights=15, label_costs=steps.clip(max=4))


def as_arrays(network: ahnseg.Network) -> Arrays:
    arrays = {name: np.asarray(value) for name, value in vars(network).items() if value is not None}
    return arrays | {"format_version": np.array(1)}


def as_integers(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """GCO takes integers, so if any cost is a float, all solvers get them in thousandths."""
    costs = "unary", "free_cost", "edge_weights", "link_weights"
    if all(arrays[name].dtype.kind != "f" for name in costs):
        return dict(arrays)
    return {**arrays, **{name: np.rint(1000 * arrays[name]).astype(np.int64) for name in costs}}


def timed_solve(
    arrays: Arrays, method: str = "range-expansion", repeats: int = 1
) -> tuple[float, ahnseg.Solution]:
    """The median time from the arrays to the labels. Validation counts, and compiling does not."""
    warm_up(method, "push-relabel")
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        solution = ahnseg.solve(network_from_arrays(arrays), method)
        times.append(time.perf_counter() - started)
    return statistics.median(times), solution
