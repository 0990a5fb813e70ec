"""A layer of regions, made of several overlapping partitions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ahnseg.imaging.partition import Partition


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
