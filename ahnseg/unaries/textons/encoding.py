"""Encode descriptors as textons, and pool them into word histograms and Fisher vectors."""

from dataclasses import dataclass

import numpy as np

from ahnseg.image.image import Image
from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.textons.descriptors import STRIDE, at_points, describe, filter_bank

NEAREST_WORDS = 3
_WORD_SHARES = np.array([0.5, 0.3, 0.2], np.float32)
POINTS_PER_CELL = 3
CELL = STRIDE * POINTS_PER_CELL
WINDOW_RADII = (1, 3, 6)
# Large windows on adjacent cells overlap so much that most need not be classified.
WINDOW_STRIDES, BRIEF_STRIDES = (1, 2, 3), (3, 4, 6)


@dataclass(frozen=True)
class Mixture:
    """A diagonal Gaussian mixture, for Fisher coding."""

    means: np.ndarray
    deviations: np.ndarray
    log_weights: np.ndarray

    def assign(self, points: np.ndarray) -> "Residuals":
        precision = 1 / self.deviations**2
        offset = self.log_weights - np.log(self.deviations).sum(axis=1)
        offset -= 0.5 * (self.means**2 * precision).sum(axis=1)
        scores = np.hstack([points, points * points]) @ np.vstack(
            [(self.means * precision).T, -0.5 * precision.T]
        )
        component = (scores + offset).argmax(axis=1)
        offsets = (points - self.means[component]) / self.deviations[component]
        return Residuals(component, np.clip(offsets, -4, 4), len(self.means))


@dataclass(frozen=True)
class Dictionary:
    """What is learned about one kind of descriptor without labels."""

    centre: np.ndarray
    projection: np.ndarray
    words: np.ndarray
    region_mixture: Mixture
    scene_mixture: Mixture
    kind: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """Each point's mixture component and its standardised offset from that component."""

    component: np.ndarray
    offsets: np.ndarray
    component_count: int


@dataclass(frozen=True)
class Code:
    """One kind of descriptor, coded at every grid point."""

    words: np.ndarray
    word_count: int
    region: Residuals
    scene: Residuals


@dataclass(frozen=True)
class Textons:
    """An image as the classifiers see it."""

    lab: np.ndarray
    filters: np.ndarray
    grid: tuple[int, ...]
    codes: tuple[Code, ...]


def encode(image: Image, dictionaries: tuple[Dictionary, ...]) -> Textons:
    """Describe an image and look every descriptor up in its dictionary."""
    lab, filters = image.lab, filter_bank(image)
    kinds = [int(dictionary.kind) for dictionary in dictionaries]
    codes = []
    for descriptors, dictionary in zip(describe(lab, filters, kinds), dictionaries, strict=True):
        points = descriptors @ dictionary.projection - dictionary.centre @ dictionary.projection
        words = np.zeros((len(points), NEAREST_WORDS), np.int32)
        _nearest_words(points @ dictionary.words.T, 0.5 * (dictionary.words**2).sum(axis=1), words)
        region = dictionary.region_mixture.assign(points)
        scene = dictionary.scene_mixture.assign(points)
        codes.append(Code(words, len(dictionary.words), region, scene))
    rows, columns = at_points(lab).shape[:2]
    return Textons(lab, filters, (rows, columns), tuple(codes))


def encode_both_ways(
    image: Image, dictionaries: tuple[Dictionary, ...], mirror: bool = True
) -> tuple[Textons, Textons | None]:
    """Encode the image, and if wanted its mirror image, as test-time augmentation."""
    mirrored = encode(image.mirrored, dictionaries) if mirror else None
    return encode(image, dictionaries), mirrored


@vector_kernel
def _nearest_words(products: np.ndarray, half_norms: np.ndarray, nearest: np.ndarray) -> None:
    """Find each point's three nearest words, from its (points, words) dot products with them."""
    for point in range(len(products)):
        first = second = third = np.float32(np.inf)
        best = next_best = last = 0
        for word in range(len(half_norms)):
            distance = half_norms[word] - products[point, word]
            if distance >= third:
                continue
            if distance < first:
                first, second, third = distance, first, second
                best, next_best, last = word, best, next_best
            elif distance < second:
                second, third, next_best, last = distance, second, word, next_best
            else:
                third, last = distance, word
        nearest[point, 0], nearest[point, 1], nearest[point, 2] = best, next_best, last


def block_starts(textons: Textons) -> np.ndarray:
    """Find where each block of a pooled row starts: all histograms, then all Fisher vectors."""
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
    """Take signed square roots, and scale each block to a mean square of 1, in place."""
    _root_normalise(sums, starts)
    return sums


def scene_vector(textons: Textons) -> np.ndarray:
    """Compute a unit-length Fisher vector of the whole image, from the larger mixtures."""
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


def at_cell_centres(per_pixel: np.ndarray) -> np.ndarray:
    return at_points(per_pixel, CELL).ravel()


def cell_sums(textons: Textons) -> np.ndarray:
    """Pool the codes by cell, as (cell rows, cell columns, length)."""
    rows, columns = (np.arange(n) // POINTS_PER_CELL for n in textons.grid)
    height, width = rows[-1] + 1, columns[-1] + 1
    return pool(textons, rows[:, None] * width + columns, height * width).reshape(height, width, -1)


def integral_image(cells: np.ndarray) -> np.ndarray:
    """Compute cumulative sums over both grid axes, behind a row and a column of zeros."""
    integral = np.zeros((cells.shape[0] + 1, cells.shape[1] + 1, cells.shape[2]), np.float32)
    for row in range(cells.shape[0]):
        np.add(integral[row, 1:], cells[row], out=integral[row + 1, 1:])
    for column in range(cells.shape[1]):
        integral[:, column + 1] += integral[:, column]
    return integral


def cell_positions(height: int, width: int) -> np.ndarray:
    """Return each cell's height in the image, and its distance from the middle row and column."""
    down, across = np.meshgrid(
        (np.arange(height) + 0.5) / height, (np.arange(width) + 0.5) / width, indexing="ij"
    )
    columns = [2 * down - 1, np.abs(4 * down - 2) - 1, np.abs(4 * across - 2) - 1]
    return np.stack(columns, axis=-1).reshape(-1, 3).astype(np.float32)


def window_features(
    textons: Textons, integral: np.ndarray, radius: int, cells: np.ndarray
) -> np.ndarray:
    """Compute the window classifier's input, for the given row-major cell numbers."""
    starts = block_starts(textons)
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    features = np.empty((len(cells), starts[-1] + 4), np.float32)
    _window_sums(integral, cells // width, cells % width, radius, features)
    # These few columns would drown among thousands unless they were scaled up.
    features[:, -4:-1] = 6 * cell_positions(height, width)[cells]
    features[:, -1] = 6 * np.log(radius / 2.5)
    return normalise(features, starts)


@vector_kernel
def _window_sums(
    integral: np.ndarray, rows: np.ndarray, columns: np.ndarray, radius: int, sums: np.ndarray
) -> None:
    """Fill a row of `sums` for each cell at (`rows`, `columns`), from an `integral_image`."""
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    for cell in range(len(rows)):
        top, bottom = max(rows[cell] - radius, 0), min(rows[cell] + radius + 1, height)
        left, right = max(columns[cell] - radius, 0), min(columns[cell] + radius + 1, width)
        for index in range(integral.shape[2]):
            sums[cell, index] = (integral[bottom, right, index] - integral[top, right, index]) - (
                integral[bottom, left, index] - integral[top, left, index]
            )
