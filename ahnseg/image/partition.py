"""A division of an image into regions, and a layer made of several such divisions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ahnseg.geometry import Grid
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.compiled import vector_kernel

UNCOVERED = -1
# The kind of the user's own regions.
GIVEN = "given"


class Strength(NamedTuple):
    """A region's weights: its mass for each pixel, its truncation, and the weight of its edges."""

    weight: float
    truncation: float
    edge_weight: float = 0.0


@dataclass(frozen=True)
class Partition:
    """Regions that do not overlap.

    Attributes:
        ids: Each pixel's region, from 0 with no gaps, or UNCOVERED.
        kind: "segment", "colour_cell", "super_segment" or GIVEN. Partitions with no `strength`
            of their own share the weights of that name.
        merged_from: In an upper layer, the partition below whose regions these unite.
        by_slice: Each slice of a stack was cut on its own, and regions have no borders across.
        pixel_weights: How much each pixel counts in its region, if not all count as 1.
    """

    ids: np.ndarray
    kind: str = "segment"
    strength: Strength | None = None
    merged_from: int = 0
    by_slice: bool = False
    pixel_weights: np.ndarray | None = None

    @cached_property
    def covered(self) -> slice | np.ndarray:
        """An index of the row-major pixels that lie in a region."""
        return slice(None) if self.ids.min() > UNCOVERED else np.flatnonzero(self.ids > UNCOVERED)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.bincount(self.ids.ravel()[self.covered])

    @property
    def weighted_areas(self) -> np.ndarray:
        if self.pixel_weights is None:
            return self.areas
        return np.bincount(self.ids.ravel()[self.covered], self.pixel_weights.ravel()[self.covered])

    def __len__(self) -> int:
        return len(self.areas)

    @cached_property
    def borders(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of adjacent regions, and the length of the boundary that each pair shares."""
        keys, neighbours = [], Grid(self.ids.shape).neighbours(self.ids, diagonals=False)
        for one, other in neighbours[:2] if self.by_slice else neighbours:
            differ = one != other
            one, other = one[differ].astype(np.int64), other[differ]
            keys.append(np.minimum(one, other) * len(self) + np.maximum(one, other))
        every = np.concatenate(keys)
        pairs, lengths = np.unique(every[every >= 0], return_counts=True)
        return np.column_stack(np.divmod(pairs, len(self))), lengths

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average values over each region. Their last axis is their channels."""
        sums = np.zeros((len(self), values.shape[-1]))
        rows = np.ascontiguousarray(values, np.float32).reshape(self.ids.size, -1)
        _add_rows(rows[self.covered], self.ids.astype(np.int32).ravel()[self.covered], sums)
        return (sums / self.areas[:, None]).astype(np.float32)


@dataclass(frozen=True)
class Layer:
    """The nodes of one auxiliary layer: each partition's regions in turn."""

    partitions: tuple[Partition, ...]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.partitions)])

    @cached_property
    def areas(self) -> np.ndarray:
        return np.concatenate([partition.areas for partition in self.partitions])

    @cached_property
    def weighted_areas(self) -> np.ndarray:
        return np.concatenate([partition.weighted_areas for partition in self.partitions])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([partition.means(values) for partition in self.partitions])


def stack_partitions(slices: Sequence[Partition]) -> Partition:
    """Join one partition for each slice into a partition of the stack.

    They must cover every pixel.
    """
    starts = np.cumsum([0, *map(len, slices[:-1])], dtype=np.int32)
    ids = np.stack([each.ids for each in slices]) + starts[:, None, None]
    return Partition(ids, slices[0].kind, by_slice=True)


def partition_from(
    ids: np.ndarray, kind: str = "segment", merged_from: int = 0, by_slice: bool = False
) -> Partition:
    """Renumber ids so that there are no gaps. UNCOVERED pixels stay so."""
    present = np.bincount(ids.ravel() + 1)[1:] > 0
    # An index of -1 reads the last entry.
    numbers = np.append(np.cumsum(present) - 1, UNCOVERED).astype(np.int32)
    return Partition(numbers[ids], kind, merged_from=merged_from, by_slice=by_slice)


@vector_kernel
def _add_rows(rows: np.ndarray, ids: np.ndarray, sums: np.ndarray) -> None:
    """Add each of the (pixels, channels) `rows` to its region's row of `sums`."""
    for pixel in range(len(ids)):
        total, row = sums[ids[pixel]], rows[pixel]
        for channel in range(len(row)):
            total[channel] += row[channel]
