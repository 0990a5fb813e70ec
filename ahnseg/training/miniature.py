"""A labelled image's evidence, cut down so that weights can be tried many times over.

Large images keep every second pixel or fewer, and all keep only the labels that come near winning
somewhere. Neither is exact, so neither is used outside tuning.
"""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.config import Config, Weights
from ahnseg.evaluation.accuracy import confusion_matrix
from ahnseg.hierarchy.building import build_network
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.imaging.partition import Layer, partition_from
from ahnseg.imaging.picture import Picture
from ahnseg.pipeline.preparing import base_labels
from ahnseg.pipeline.solving import solve_picture

_NEAR_WINNING = 1.5
# These are paid along boundaries, and the others over areas.
_BY_LENGTH = ("pairwise", "contrast", "segment_edge", "super_segment_edge")


@dataclass(frozen=True)
class Miniature:
    """`ids` has a (partitions, height, width) array a layer, and `truths` a map for each mask."""

    stride: np.ndarray
    labels: np.ndarray
    rgb: np.ndarray
    pixel_scores: np.ndarray
    ids: tuple[np.ndarray, ...]
    scattered: np.ndarray
    merged_from: np.ndarray
    emphasis: np.ndarray
    truths: np.ndarray

    def confusions(self, structure: str, trials: list[Weights]) -> np.ndarray:
        """(trials, masks, classes, classes) pixel counts."""
        evidence, classes, results = self._evidence(), len(self.emphasis), []
        for weights in trials:
            found = np.zeros(self.rgb.shape[:2], np.uint8)
            if len(self.labels) > 1:
                thinned = {name: getattr(weights, name) / int(self.stride) for name in _BY_LENGTH}
                network = build_network(evidence, structure, replace(weights, **thinned))
                found = base_labels(solve_picture(network, Config()).labels, self.rgb.shape)
            results.append([confusion_matrix(t, self.labels[found], classes) for t in self.truths])
        return np.array(results)

    def _evidence(self) -> Evidence:
        segments, supers = (tuple(map(partition_from, ids)) for ids in self.ids)
        layers = (
            Layer(segments, scattered=int(self.scattered)),
            Layer(supers, tuple(self.merged_from.tolist())),
        )
        layer_scores = mean_scores(layers, np.exp(self.pixel_scores))
        emphasis = self.emphasis[self.labels]
        return Evidence(Picture(self.rgb), self.pixel_scores, layers, layer_scores, emphasis)


def miniature(evidence: Evidence, truths: np.ndarray, stride: int) -> Miniature:
    """`evidence` must have both auxiliary layers."""
    kept = np.s_[::stride, ::stride]
    scores = evidence.pixel_scores[kept]
    closest = (scores - scores.max(axis=2, keepdims=True)).max(axis=(0, 1))
    labels = np.flatnonzero(closest > -_NEAR_WINNING)
    segments, supers = evidence.layers
    return Miniature(
        stride=np.array(stride),
        labels=labels,
        rgb=evidence.picture.rgb[kept],
        pixel_scores=np.ascontiguousarray(scores[..., labels]),
        ids=tuple(np.stack([p.ids[kept] for p in layer.partitions]) for layer in evidence.layers),
        scattered=np.array(segments.scattered),
        merged_from=np.array(supers.merged_from),
        emphasis=np.broadcast_to(evidence.emphasis, scores.shape[2]),
        truths=np.stack([truth[kept] for truth in truths]),
    )
