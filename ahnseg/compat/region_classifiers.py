"""Classify whole regions by their textons, shape and position, as models of format 1 do."""

from dataclasses import dataclass

import numpy as np

from ahnseg.image.partition import Layer, Partition
from ahnseg.unaries.classifiers import MLP, Stacker, log_softmax
from ahnseg.unaries.source import RegionScorer
from ahnseg.unaries.textons.classifier import Features, TextonSource
from ahnseg.unaries.textons.descriptors import at_points
from ahnseg.unaries.textons.encoding import Textons, block_starts, normalise, pool


@dataclass(frozen=True)
class RegionClassifier:
    """A classifier of regions.

    `calibration` weighs the MLP against the pixels' and the scene's evidence.
    """

    mlp: MLP
    calibration: Stacker

    def scores(self, seen: Features, pixel_scores: np.ndarray, layer: Layer) -> np.ndarray:
        """Return (regions, classes) log-probabilities."""
        own = np.concatenate([self._own_scores(seen, each) for each in layer.partitions])
        # How far a region can be trusted depends on its size.
        shares = layer.areas / layer.partitions[0].ids.size
        size = np.log(shares * 50, dtype=np.float32)[:, None] / 3
        votes = np.log(layer.means(np.exp(pixel_scores)) + 0.002)
        mean = layer.means(pixel_scores)
        scene = np.broadcast_to(seen.logits.scene, mean.shape)
        logits = np.stack([own, size * own, votes, mean, size * mean, scene])
        return self.calibration.log_probabilities(logits)

    def _own_scores(self, seen: Features, partition: Partition) -> np.ndarray:
        shape = shape_features(partition)
        views = [region_features(seen.textons, partition.ids, shape)]
        if seen.mirrored:
            views.append(region_features(seen.mirrored, partition.ids[:, ::-1], shape))
        return log_softmax(np.mean([self.mlp.scores(view) for view in views], axis=0))


@dataclass(frozen=True)
class TextonsWithRegions(TextonSource):
    regions: tuple[RegionClassifier, ...]

    def region_scorer(self, description: Features, pixel_scores: np.ndarray) -> RegionScorer:
        def score(layers: tuple[Layer, ...]) -> tuple[np.ndarray, ...]:
            pairs = zip(self.regions, layers, strict=False)
            return tuple(each.scores(description, pixel_scores, layer) for each, layer in pairs)

        return score


def region_features(textons: Textons, ids: np.ndarray, shape: np.ndarray) -> np.ndarray:
    sums = pool(textons, at_points(ids), len(shape))
    return np.hstack([normalise(sums, block_starts(textons)), shape])


def shape_features(partition: Partition) -> np.ndarray:
    """Describe each region's size, position, extent and outline, all the same in a mirror."""
    height, width = partition.ids.shape
    down, across = np.meshgrid(
        np.linspace(-1, 1, height, dtype=np.float32),
        np.linspace(-1, 1, width, dtype=np.float32),
        indexing="ij",
    )
    maps = [down, across, down * down, across * across, down * across]
    y, x, yy, xx, xy = partition.means(np.stack(maps, axis=-1)).T
    tall, wide = (np.sqrt(np.maximum(v, 0) + 1e-4) for v in (yy - y * y, xx - x * x))
    pairs, lengths = partition.borders
    outline = np.bincount(pairs.ravel(), lengths.repeat(2), len(partition))
    ids, root_area = partition.ids, np.sqrt(partition.areas)
    touches = [
        np.minimum(np.bincount(border.ravel(), minlength=len(partition)) / root_area, 1)
        for border in (ids[0], ids[-1], ids[:, [0, -1]])
    ]
    columns = [
        np.log(partition.areas / ids.size * 50) / 3,
        y,
        2 * np.abs(y) - 1,
        2 * np.abs(x) - 1,
        np.log(5 * tall) / 2,
        np.log(5 * wide) / 2,
        np.abs(xy - x * y) / (tall * wide),
        np.log((outline + 4) / (6 * root_area)),
        np.log(partition.areas / ids.size / (3 * tall * wide)) / 2,
        *touches,
    ]
    # These few columns would drown among thousands unless they were scaled up.
    return np.clip(5 * np.stack(columns, axis=1), -7.9, 7.9).astype(np.float32)
