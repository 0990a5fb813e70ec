"""Texton statistics of regions: word histograms and Fisher vectors."""

import numpy as np

from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.textons.coding import Residuals, Textons

_WORD_SHARES = np.array([0.5, 0.3, 0.2], np.float32)


def block_starts(textons: Textons) -> np.ndarray:
    """Where each block of a pooled row starts: all histograms, then all Fisher vectors."""
    sizes = [code.word_count for code in textons.codes]
    sizes += [_fisher_length(code.region) for code in textons.codes]
    return np.cumsum([0, *sizes])


def pool(textons: Textons, region_of_point: np.ndarray, regions: int) -> np.ndarray:
    """Sum the points' codes by region. Rows add up, so unions need no second pass."""
    starts = block_starts(textons)
    sums = np.zeros((regions, starts[-1]), np.float32)
    members = np.ascontiguousarray(region_of_point, np.int64).ravel()
    for kind, code in enumerate(textons.codes):
        _count_words(sums, starts[kind], members, code.words, _WORD_SHARES)
        start = starts[len(textons.codes) + kind]
        _add_residuals(sums, start, members, code.region.component, code.region.offsets)
    return sums


def normalise(sums: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """In place: take signed square roots, then scale each block to a mean square of 1."""
    _root_normalise(sums, starts)
    return sums


def scene_vector(textons: Textons) -> np.ndarray:
    """A unit-length Fisher vector of the whole image, from the larger mixtures."""
    starts = np.cumsum([0, *(_fisher_length(code.scene) for code in textons.codes)])
    sums = np.zeros((1, starts[-1]), np.float32)
    members = np.zeros(textons.grid[0] * textons.grid[1], np.int64)
    for start, code in zip(starts, textons.codes, strict=False):
        _add_residuals(sums, start, members, code.scene.component, code.scene.offsets)
    return normalise(sums, starts)[0] / np.float32(np.sqrt(starts[-1]))


def _fisher_length(residuals: Residuals) -> int:
    return 2 * residuals.component_count * int(residuals.offsets.shape[1])


@vector_kernel
def _count_words(
    sums: np.ndarray, start: int, members: np.ndarray, words: np.ndarray, shares: np.ndarray
) -> None:
    """Add each point's (points, ranks) `words` to row `members[point]`, from column `start`."""
    for point in range(len(members)):
        for rank in range(len(shares)):
            sums[members[point], start + words[point, rank]] += shares[rank]


@vector_kernel
def _add_residuals(
    sums: np.ndarray, start: int, members: np.ndarray, component: np.ndarray, offsets: np.ndarray
) -> None:
    """Add each point's (points, length) `offsets`, and their squares, to its region's row."""
    length = offsets.shape[1]
    for point in range(len(members)):
        first = start + 2 * length * component[point]
        means = sums[members[point], first : first + length]
        spreads = sums[members[point], first + length : first + 2 * length]
        for axis in range(length):
            offset = offsets[point, axis]
            means[axis] += offset
            spreads[axis] += (offset * offset - np.float32(1)) * np.float32(0.7071)


@vector_kernel
def _root_normalise(sums: np.ndarray, starts: np.ndarray) -> None:
    """Normalise (regions, length) `sums` in place, in the blocks that `starts` marks."""
    for row in range(len(sums)):
        for block in range(len(starts) - 1):
            values = sums[row, starts[block] : starts[block + 1]]
            total = np.float32(1e-2)
            for index in range(len(values)):
                total += abs(values[index])
            scale = np.float32(len(values)) / total
            for index in range(len(values)):
                values[index] = np.copysign(np.sqrt(abs(values[index]) * scale), values[index])
