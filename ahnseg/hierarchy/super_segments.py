"""The third layer: adjacent segments clustered by what they look like and seem to be."""

import heapq

import numpy as np

from ahnseg.hierarchy.regions import Layer
from ahnseg.partition import Partition, partition_from

# For each clustering: the weight of Lab colour beside the class evidence, and the cost at which
# merging stops, as a share of the image's area.
_CLUSTERINGS = ((1 / 60, 0.002), (1 / 200, 0.003))


def find_super_segments(
    segments: Layer, sources: tuple[int, int], lab: np.ndarray, probabilities: np.ndarray
) -> Layer:
    """Cluster the two partitions of `segments` that `sources` numbers."""
    partitions = []
    for source, (colour_weight, limit) in zip(sources, _CLUSTERINGS, strict=True):
        fine = segments.partitions[source]
        traits = np.hstack([np.sqrt(fine.means(probabilities)), colour_weight * fine.means(lab)])
        partitions.append(partition_from(_ward(fine, traits, limit * fine.ids.size)[fine.ids]))
    return Layer(tuple(partitions), sources)


def _ward(partition: Partition, traits: np.ndarray, limit: float) -> np.ndarray:
    """Each region's cluster. scikit-learn has this too, but takes a second to import."""
    count = len(partition)
    areas, centres = partition.areas.tolist(), list(traits)
    adjacent: list[set[int]] = [set() for _ in range(count)]
    merged_into = list(range(count))

    def candidate(one: int, other: int) -> tuple[float, int, int]:
        gap = centres[one] - centres[other]
        return (
            float(gap @ gap) * areas[one] * areas[other] / (areas[one] + areas[other]),
            one,
            other,
        )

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
