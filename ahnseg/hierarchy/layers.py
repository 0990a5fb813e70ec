"""Find the auxiliary layers that a config asks for, and add the user's own regions to them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.potentials import FREE_COST, Evidence
from ahnseg.hierarchy.super_segments import find_super_segments
from ahnseg.hierarchy.superpixels import colour_cells, felzenszwalb_segments, slic_segments
from ahnseg.image.image import Image
from ahnseg.image.partition import (
    GIVEN,
    Layer,
    Partition,
    Strength,
    partition_from,
    stack_partitions,
)
from ahnseg.image.regions import class_counts
from ahnseg.runtime.threads import map_in_threads

# What a pixel pays for disagreeing with its region, on the scale of log-probabilities. These were
# chosen on the training images of five fields; see docs/regions.md.
_DISSENT, _STRICT_DISSENT, _TRUNCATION = 3.0, 200.0, 0.49
# Within so many pixels of an outline a classifier sees both sides, so its region counts for more.
_RIM, _AT_THE_RIM = 5, 3.0
# A region gains nothing by a class whose votes fall short of the winner's by this share. If it did,
# the few pixels that are held outside a tile could choose the class for all those within.
_CLOSE_VOTE = 0.25


class Kind(NamedTuple):
    """A kind of superpixel.

    `find(image, scales, shrink)` gives a partition for each scale that the config `key` lists. If
    `shrink`, it may work on a smaller copy. One that `has_depth` also cuts cubic voxels in 3-D.
    """

    title: str
    key: str
    find: Callable[[Image, Sequence[float], bool], list[Partition]]
    connected: bool = True
    has_depth: bool = True

    def scales(self, config: Config) -> list[float]:
        return sorted(config.scales(self.key))


KINDS = (
    Kind("SLIC", "slic_sizes", slic_segments),
    Kind("Felzenszwalb", "felzenszwalb_scales", felzenszwalb_segments, has_depth=False),
    Kind("colour cells", "colour_cell_sizes", colour_cells, connected=False),
)


def count_auxiliary_layers(structure: str) -> int:
    return {"full": 2, "two-layer": 1, "robust-pn": 1}.get(structure, 0)


def segment_scales(config: Config) -> list[tuple[Kind, float]]:
    """List the kind and scale of each partition of the segment layer, finest first in a kind."""
    return [(kind, scale) for kind in KINDS for scale in kind.scales(config)]


def find_segments(image: Image, config: Config) -> Layer:
    def find(kind: Kind) -> list[Partition]:
        how = kind.scales(config), config.shrink_superpixels
        if not image.grid.is_stack or (kind.has_depth and image.grid.is_near_cubic):
            return kind.find(image, *how)
        slices = map(Image.from_forms, image.guide, image.lab)
        by_scale = zip(*(kind.find(each, *how) for each in slices), strict=True)
        return list(map(stack_partitions, by_scale))

    return Layer(tuple(chain(*map_in_threads(find, KINDS))))


def find_layers(
    image: Image, probabilities: np.ndarray, config: Config, segments: Layer | None = None
) -> tuple[Layer, ...]:
    """Find the segment and super-segment layers that the config's structure has.

    The `segments` do not depend on the probabilities, so earlier ones may be given.
    """
    if count_auxiliary_layers(config.structure) == 0:
        return ()
    segments = segments or find_segments(image, config)
    if count_auxiliary_layers(config.structure) == 1:
        return (segments,)
    kinds = [kind for kind, _ in segment_scales(config)]
    finest = tuple(kinds.index(kind) for kind in dict.fromkeys(kinds) if kind.connected)
    shrink = config.shrink_superpixels
    return segments, find_super_segments(segments, finest, image, probabilities, shrink)


def add_given_regions(evidence: Evidence, config: Config) -> Evidence:
    """Add the user's regions to the segment layer.

    A structure that has no segment layer gets one, with these alone.
    """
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
