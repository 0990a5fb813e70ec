"""The user's own regions, such as parcels or cells, and the labels within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ahnseg.geometry import Shape, Window
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up
from ahnseg.image.resample import resize_labels
from ahnseg.io.lazy import copy_window, large_zeros, row_blocks

GAP = 0


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of one file, which do not overlap. A crop keeps only the `numbers`.

    Attributes:
        numbers: Each pixel's region, from 1, or GAP.
        keys: For each region in turn, its value in the file, or its place among the shapes.
        names: The same, from a field that tells the shapes apart, if there is one.
    """

    numbers: np.ndarray
    file: str = ""
    keys: Sequence[int | str] = ()
    names: Sequence[object] = ()

    def crop(self, window: Window) -> "Regions":
        return Regions(copy_window(self.numbers, window.slices))

    def resized(self, shape: Shape) -> "Regions":
        return Regions(resize_labels(self.numbers, shape))


def class_counts(numbers: np.ndarray, regions: int, labels: np.ndarray, classes: int) -> np.ndarray:
    """Count each region's pixels by class, as (regions + 1, classes).

    Row GAP is for those in no region, and VOID is not counted.
    """
    counts = np.zeros((regions + 1, classes), np.int64)
    for rows in row_blocks(numbers):
        own = labels[rows]
        has_class = own != VOID
        places = numbers[rows][has_class].astype(np.int64) * classes + own[has_class]
        np.add.at(counts.reshape(-1), places, 1)
    return counts


def mark_outside(labels: np.ndarray, regions: Regions) -> None:
    """Make the labels VOID wherever they lie in no region."""
    for rows in row_blocks(labels):
        labels[rows][regions.numbers[rows] == GAP] = VOID


def follow_outlines(
    labels: np.ndarray, regions: Regions, small_labels: np.ndarray, small_regions: Regions
) -> None:
    """Mend enlarged `labels` in place: a region's class reaches just as far as the region does.

    Pixels stay as they are where the small labels disagreed with their region.
    """
    from scipy import ndimage

    small, count = small_regions.numbers, int(regions.numbers.max())
    counts = class_counts(small, count, small_labels, int(small_labels.max()) + 1)
    class_of = np.where(counts.any(axis=1), counts.argmax(axis=1), VOID).astype(np.uint8)
    class_of[GAP] = VOID
    disagrees = (small != GAP) & (small_labels != class_of[small])
    is_near = ndimage.maximum_filter(disagrees, (1, 3, 3)[-labels.ndim :])
    wanted = look_up(class_of, regions.numbers)
    np.copyto(labels, wanted, where=(wanted != VOID) & ~resize_labels(is_near, labels.shape))


def give_one_class(
    labels: np.ndarray, every: Sequence[Regions], classes: int, painted: np.ndarray | None
) -> None:
    """Give each region its commonest class, or that of the strokes in it, in place."""
    numbers, count = _unite(every)
    counts = class_counts(numbers, count, labels, classes)
    if painted is not None:
        strokes = class_counts(numbers, count, painted, classes)
        counts = np.where(strokes.any(axis=1, keepdims=True), strokes, counts)
    class_of = counts.argmax(axis=1).astype(np.uint8)
    for rows in row_blocks(labels):
        own = numbers[rows]
        np.copyto(labels[rows], class_of[own], where=own != GAP)


def _unite(every: Sequence[Regions]) -> tuple[np.ndarray, int]:
    """Merge the regions that overlap. Return their new numbers, and the highest of them."""
    if len(every) == 1:
        return every[0].numbers, len(every[0].keys)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    united, pairs, count = large_zeros(every[0].numbers.shape, np.uint32), [], 0
    for regions in every:
        for rows in row_blocks(united):
            own, earlier = regions.numbers[rows].astype(np.int64), united[rows]
            shared = (own != GAP) & (earlier != GAP)
            pairs.append(np.unique((own[shared] + count) << 32 | earlier[shared]))
            united[rows] = np.where(own == GAP, earlier, own + count)
        count += len(regions.keys)
    ends = np.divmod(np.concatenate(pairs), 1 << 32)
    graph = coo_array((np.ones(len(ends[0])), ends), (count + 1, count + 1))
    groups, group_of = connected_components(graph, directed=False)  # GAP is first, and alone
    return look_up(group_of.astype(np.uint32), united), groups - 1
