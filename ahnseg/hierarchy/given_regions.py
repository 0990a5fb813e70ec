"""The user's own regions, as more cliques of the segment layer."""

from dataclasses import replace

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.potentials import FREE_COST, Evidence
from ahnseg.imaging.image import Image
from ahnseg.imaging.partition import GIVEN, Layer, Partition, Strength, partition_from
from ahnseg.imaging.regions import class_counts

# What a pixel pays for disagreeing with its region, on the scale of log-probabilities. These were
# chosen on the training images of five fields; see docs/regions.md.
_DISSENT, _STRICT_DISSENT, _TRUNCATION = 3.0, 200.0, 0.49
# Within so many pixels of an outline a classifier sees both sides, so its region counts for more.
_RIM, _AT_THE_RIM = 5, 3.0
# A region gains nothing by a class whose votes fall short of the winner's by this share. If it did,
# the few pixels that are held outside a tile could choose the class for all those within.
_CLOSE_VOTE = 0.25


def with_given_regions(evidence: Evidence, config: Config) -> Evidence:
    """A structure that has no segment layer gets one, with these alone."""
    image, classes = evidence.image, evidence.pixel_scores.shape[-1]
    dissent = _STRICT_DISSENT if config.strict_regions else _DISSENT * config.region_weight
    given = [_partition(r.numbers, image, dissent) for r in image.regions if r.numbers.any()]
    if not given:
        return evidence
    best = evidence.pixel_scores.argmax(axis=-1)
    votes = np.vstack([class_counts(each.ids + 1, len(each), best, classes)[1:] for each in given])
    leanings = FREE_COST * (votes / votes.max(axis=1, keepdims=True) - 1) / _CLOSE_VOTE
    segments, *above = evidence.layers or [Layer(())]
    scores, *scores_above = evidence.layer_scores or [np.zeros((0, classes))]
    return replace(
        evidence,
        layers=(Layer((*segments.partitions, *given)), *above),
        layer_scores=(np.vstack([scores, leanings], dtype=np.float32), *scores_above),
    )


def _partition(numbers: np.ndarray, image: Image, dissent: float) -> Partition:
    from scipy import ndimage

    reaches = (round(_RIM / image.grid.thickness), _RIM, _RIM)[-numbers.ndim :]
    sides = [2 * reach + 1 for reach in reaches]
    is_rim = ndimage.maximum_filter(numbers, sides) != ndimage.minimum_filter(numbers, sides)
    return replace(
        partition_from(numbers.astype(np.int32) - 1, GIVEN),
        strength=Strength(dissent * _TRUNCATION / FREE_COST, _TRUNCATION),
        pixel_weights=np.where(is_rim, np.float32(_AT_THE_RIM), np.float32(1)),
    )
