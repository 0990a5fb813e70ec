"""A division of an image into regions, and a layer made of several such divisions."""

from dataclasses import dataclass

import numpy as np

from ahnseg.network.constructors import neighbours
from ahnseg.runtime.compiled import vector_kernel
from ahnseg.runtime.lazy import cached_property


@dataclass(frozen=True)
class Partition:
    """`ids[y, x]` is a pixel's region, from 0 with no gaps."""

    ids: np.ndarray

    @cached_property
    def areas(self) -> np.ndarray:
        return np.bincount(self.ids.ravel())

    def __len__(self) -> int:
        return len(self.areas)

    @cached_property
    def borders(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of adjacent regions, and the length of the boundary that each pair shares."""
        keys = []
        for one, other in neighbours(self.ids, 4):
            differ = one != other
            one, other = one[differ].astype(np.int64), other[differ]
            keys.append(np.minimum(one, other) * len(self) + np.maximum(one, other))
        pairs, lengths = np.unique(np.concatenate(keys), return_counts=True)
        return np.column_stack(np.divmod(pairs, len(self))), lengths

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each region's mean of (height, width, channels) values."""
        sums = np.zeros((len(self), values.shape[-1]))
        rows = np.ascontiguousarray(values, np.float32).reshape(self.ids.size, -1)
        _add_rows(rows, self.ids.astype(np.int32).ravel(), sums)
        return (sums / self.areas[:, None]).astype(np.float32)


@dataclass(frozen=True)
class Layer:
    """The nodes of one auxiliary layer: each partition's regions in turn.

    For super-segments, `merged_from[p]` is the partition below whose regions partition p unites.
    The last `scattered` partitions have regions that need not be connected.
    """

    partitions: tuple[Partition, ...]
    merged_from: tuple[int, ...] = ()
    scattered: int = 0

    @property
    def connected(self) -> tuple[Partition, ...]:
        return self.partitions[: len(self.partitions) - self.scattered]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.partitions)])

    @cached_property
    def areas(self) -> np.ndarray:
        return np.concatenate([partition.areas for partition in self.partitions])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([partition.means(values) for partition in self.partitions])


def partition_from(ids: np.ndarray) -> Partition:
    """Renumber any non-negative ids so that there are no gaps."""
    present = np.bincount(ids.ravel()) > 0
    return Partition((np.cumsum(present, dtype=np.int32) - 1)[ids])


@vector_kernel
def _add_rows(rows: np.ndarray, ids: np.ndarray, sums: np.ndarray) -> None:
    """Add each of the (pixels, channels) `rows` to its region's row of `sums`."""
    for pixel in range(len(ids)):
        total, row = sums[ids[pixel]], rows[pixel]
        for channel in range(len(row)):
            total[channel] += row[channel]
