"""Search for a network's weights, by an evolution strategy on small validation samples.

Large images keep every second pixel or fewer, and all keep only the labels that come near winning
somewhere. The solver stops early. None of this is exact, so it is used only in tuning.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.config import Config, Weights
from ahnseg.geometry import Grid
from ahnseg.hierarchy.build import build_network
from ahnseg.hierarchy.potentials import Evidence, mean_scores
from ahnseg.image.image import Image
from ahnseg.image.partition import Layer, Partition, partition_from
from ahnseg.io.digests import digest
from ahnseg.pipeline.solving import solve_network
from ahnseg.training.stages import Pieces, Stages

Point = dict[str, float]
_TRIALS = 8
_NARROWING = 0.7
FIGURES = ("global_accuracy", "class_average", "mean_iou")
# A second set of masks is given because it is the better one.
_SECOND_MASKS_WEIGHT = 3
_NEAR_WINNING = 1.5
_TWO_SWEEPS = Config(max_iterations=2)
# These are paid along boundaries, and the others over areas.
_BY_LENGTH = ("pairwise", "contrast", "segment_edge", "super_segment_edge")


def search(
    starts: Sequence[Point],
    spreads: Mapping[str, float],
    score: Callable[[list[Point]], list[float]],
    rounds: int,
    ceilings: Mapping[str, float],
    random: np.random.Generator,
) -> Point:
    """Maximise `score` by an evolution strategy, from the best of `starts`.

    Each round moves all the parameters in `spreads` at once, by up to that factor either way, and
    then centres on the better trials. Ties go to the earlier point.
    """
    seen = list(zip(score(list(starts)), starts, strict=True))
    base = _best(seen)
    names = [name for name in spreads if base[name] > 0]
    centre = np.log([base[name] for name in names])
    widths = np.log([spreads[name] for name in names])
    highest = np.log([ceilings.get(name, np.inf) for name in names])

    def point(logs: np.ndarray) -> Point:
        values = np.exp(np.minimum(logs, highest))
        return base | {name: float(f"{v:.3g}") for name, v in zip(names, values, strict=True)}

    for _ in range(rounds):
        # Opposite pairs cancel the pull of the parameters that do not matter.
        steps = random.choice([-1, -0.5, 0.5, 1], (_TRIALS // 2, len(names))) * widths
        trials = np.minimum(centre + np.concatenate([steps, -steps]), highest)
        points = list(map(point, trials))
        scores = score(points)
        seen += zip(scores, points, strict=True)
        better = np.argsort(-np.array(scores), kind="stable")[:3]
        centre, widths = np.average(trials[better], 0, [4, 2, 1]), widths * _NARROWING
    if rounds:
        seen += [(score([point(centre)])[0], point(centre))]
    return _best(seen)


def _best(seen: list[tuple[float, Point]]) -> Point:
    return max(seen, key=lambda entry: entry[0])[1]


@dataclass(frozen=True)
class _Regions:
    """A partition, as arrays that a cache can hold."""

    ids: np.ndarray
    kind: np.ndarray
    merged_from: np.ndarray
    by_slice: np.ndarray

    def partition(self) -> Partition:
        return partition_from(self.ids, str(self.kind), int(self.merged_from), bool(self.by_slice))


@dataclass(frozen=True)
class ValidationSample:
    """A thinned held-out image, on which weights are tried. `truths` has a map for each mask."""

    stride: np.ndarray
    labels: np.ndarray
    guide: np.ndarray
    lab: np.ndarray
    pixel_scores: np.ndarray
    layers: tuple[tuple[_Regions, ...], ...]
    emphasis: np.ndarray
    truths: np.ndarray
    thickness: np.ndarray

    def confusions(self, structure: str, trials: list[Weights]) -> np.ndarray:
        """Solve with each of the trials, and count (trials, masks, classes, classes) confusions."""
        evidence, classes, results = self._evidence(), len(self.emphasis), []
        for weights in trials:
            found = self.pixel_scores.argmax(axis=-1)
            if len(self.labels) > 1 and (weights.smooths or weights.class_balance != 1):
                thinned = {name: getattr(weights, name) / int(self.stride) for name in _BY_LENGTH}
                network = build_network(evidence, structure, replace(weights, **thinned))
                found.flat = solve_network(network, _TWO_SWEEPS).labels.ravel()[: found.size]
            results.append([confusion_matrix(t, self.labels[found], classes) for t in self.truths])
        return np.array(results)

    def _evidence(self) -> Evidence:
        layers = tuple(Layer(tuple(each.partition() for each in layer)) for layer in self.layers)
        layer_scores = mean_scores(np.exp(self.pixel_scores), layers)
        emphasis = self.emphasis[self.labels]
        shape = self.truths.shape[1:]
        grid = Grid(shape, (float(self.thickness), 1, 1)[-len(shape) :])
        return Evidence(
            Image.from_forms(self.guide, self.lab, grid),
            self.pixel_scores,
            layers,
            layer_scores,
            emphasis,
        )


def validation_sample(evidence: Evidence, truths: np.ndarray, stride: int) -> ValidationSample:
    """Thin an image by a `stride`. `evidence` must have both auxiliary layers."""
    kept = np.s_[::stride, ::stride]
    scores, classes = evidence.pixel_scores[kept], evidence.pixel_scores.shape[-1]
    closest = (scores - scores.max(axis=-1, keepdims=True)).reshape(-1, classes).max(axis=0)
    labels = np.flatnonzero(closest > -_NEAR_WINNING)
    layers = tuple(
        tuple(
            _Regions(
                each.ids[kept].copy(), *map(np.array, (each.kind, each.merged_from, each.by_slice))
            )
            for each in layer.partitions
        )
        for layer in evidence.layers
    )
    return ValidationSample(
        stride=np.array(stride),
        labels=labels,
        guide=evidence.image.guide[kept].copy(),
        lab=evidence.image.lab[kept].copy(),
        pixel_scores=np.ascontiguousarray(scores[..., labels]),
        layers=layers,
        emphasis=np.broadcast_to(evidence.emphasis, classes),
        truths=truths[:, *kept].copy(),
        thickness=np.array(evidence.image.grid.thickness),
    )


@dataclass(frozen=True)
class Trials:
    """Solve the `validation_samples` with any weights, and cache that. `advance` counts solves."""

    stages: Stages
    name: str
    validation_samples: Pieces[ValidationSample]
    advance: Callable[[int], object] = int
    known: dict[tuple[str, Weights], np.ndarray] = field(default_factory=dict)

    def confusions(self, structure: str, trials: list[Weights]) -> list[np.ndarray]:
        """Count (masks, classes, classes) confusions for each trial, summed over the images."""
        if new := [each for each in dict.fromkeys(trials) if (structure, each) not in self.known]:
            key = digest(repr((self.name, structure, new)).encode())
            load = self.stages.once("tuning", key, lambda: self._totals(structure, new), np.ndarray)
            self.known.update(zip([(structure, each) for each in new], load(), strict=True))
        return [self.known[structure, each] for each in trials]

    def _totals(self, structure: str, trials: list[Weights]) -> np.ndarray:
        work, numbers = partial(_try, structure, trials), self.validation_samples.loaders
        counts = Stages(self.stages.workers).run(
            "", work, np.ndarray, numbers, self.validation_samples
        )
        self.advance(len(trials) * len(numbers))
        return np.asarray(sum(counts))


def _try(structure: str, trials: list[Weights], _: int, image: ValidationSample) -> np.ndarray:
    return image.confusions(structure, trials)


def figures(confusions: np.ndarray) -> dict[str, float]:
    """Compute accuracies from (masks, classes, classes) counts, averaged over the masks."""
    weights = [1, _SECOND_MASKS_WEIGHT][: len(confusions)]
    by_mask = [Accuracy(counts) for counts in confusions]
    return {
        key: float(np.average([getattr(each, key) for each in by_mask], weights=weights))
        for key in FIGURES
    }


def mean_iou(confusions: np.ndarray) -> float:
    return figures(confusions)["mean_iou"]


def mean_of_figures(confusions: np.ndarray) -> float:
    return float(np.mean(list(figures(confusions).values())))
