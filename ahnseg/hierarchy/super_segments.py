"""Make the third layer, by Ward clustering of adjacent segments on their colours and scores."""

import heapq
from functools import partial

import numpy as np

from ahnseg.geometry import slice_by_slice
from ahnseg.image.image import Image
from ahnseg.image.partition import Layer, Partition, partition_from
from ahnseg.image.resample import resize_nearest

# Looks count for more than class evidence: clusters that follow the unaries repeat their errors.
_COLOUR_WEIGHTS = np.array([0.0105, 0.026, 0.026])
_TEXTURE_WEIGHT, _CLASS_WEIGHT = 0.7, 0.6
# Merging stops when it would cost this share of the image's area.
_LIMIT = 0.008


def find_super_segments(
    segments: Layer, sources: tuple[int, ...], image: Image, probabilities: np.ndarray, shrink: bool
) -> Layer:
    """Cluster the partitions of `segments` that `sources` numbers.

    If `shrink`, a large image's texture is measured on a smaller copy.
    """
    partitions, texture = [], np.abs((image.reduced if shrink else image).edges)
    if texture.shape[:-1] != image.shape:
        enlarge = partial(resize_nearest, shape=image.shape[-2:])
        texture = slice_by_slice(enlarge, image.grid, texture)
    for source in sources:
        fine = segments.partitions[source]
        descriptors = [
            _COLOUR_WEIGHTS * fine.means(image.lab),
            _TEXTURE_WEIGHT * fine.means(texture),
            _CLASS_WEIGHT * np.sqrt(fine.means(probabilities)),
        ]
        area = fine.ids[0].size if fine.by_slice else fine.ids.size
        clusters = _ward(fine, np.hstack(descriptors), _LIMIT * area)
        partitions.append(
            partition_from(clusters[fine.ids], "super_segment", source, fine.by_slice)
        )
    return Layer(tuple(partitions))


def _ward(partition: Partition, descriptors: np.ndarray, limit: float) -> np.ndarray:
    """Cluster adjacent regions by Ward's method, and return each one's cluster."""
    count = len(partition)
    areas, centres = partition.areas.tolist(), list(descriptors)
    adjacent: list[set[int]] = [set() for _ in range(count)]
    merged_into = list(range(count))

    def candidate(one: int, other: int) -> tuple[float, int, int]:
        gap = centres[one] - centres[other]
        cost = float(gap @ gap) * areas[one] * areas[other] / (areas[one] + areas[other])
        return cost, one, other

    heap = []
    for one, other in partition.borders[0].tolist():
        adjacent[one].add(other)
        adjacent[other].add(one)
        heap.append(candidate(one, other))
    heapq.heapify(heap)
    while heap and heap[0][0] < limit:
        _, one, other = heapq.heappop(heap)
        if merged_into[one] != one or merged_into[other] != other:
            continue
        union = merged_into[one] = merged_into[other] = len(areas)
        merged_into.append(union)
        areas.append(areas[one] + areas[other])
        centres.append((areas[one] * centres[one] + areas[other] * centres[other]) / areas[union])
        adjacent.append({n for n in adjacent[one] | adjacent[other] if merged_into[n] == n})
        for neighbour in adjacent[union]:
            adjacent[neighbour].add(union)
            heapq.heappush(heap, candidate(neighbour, union))
    for region in reversed(range(len(merged_into))):
        merged_into[region] = merged_into[merged_into[region]]
    return np.array(merged_into[:count])
