"""Join the objects of overlapping windows into one instance map."""

import numpy as np

from ahnseg.geometry import Shape, Window
from ahnseg.image.instances import count_overlaps, keep_largest_pieces, unite
from ahnseg.io.lazy import copy_window, large_zeros

# An object that earlier ones cover is another object only if this share of it is left.
_LEAST_FREE = 0.4


class ObjectStitcher:
    """Pastes windows' objects into `objects`. The result depends on the order of the windows.

    Each object comes from the first window that saw it whole. One that no window saw whole is
    joined from its parts.
    """

    def __init__(self, shape: Shape) -> None:
        self.objects = large_zeros(shape, np.uint32)
        self._count, self._cut, self._links = 0, set[int](), list[tuple[int, int]]()

    def add(self, window: Window, found: np.ndarray) -> None:
        """Paste those of a window's objects that reach its own part."""
        found = np.where(np.isin(found, found[window.own_part()]), found, 0)
        earlier, cut = copy_window(self.objects, window.slices), _cut_by_edges(window, found)
        free = keep_largest_pieces(np.where(earlier == 0, found, 0))
        sizes = np.bincount(found.ravel())
        is_kept = np.bincount(free.ravel(), minlength=len(sizes)) >= _LEAST_FREE * sizes
        matches = count_overlaps(found, earlier).matches()
        # A part goes on in one object, unless this window cuts those too: it may be bent.
        best = matches.swapped().largest()
        for own, other in zip(matches.first.tolist(), matches.second.tolist(), strict=True):
            if other in self._cut and (own in cut or own in best.second[best.first == other]):
                self._links.append((own + self._count, other))
                is_kept[own] = True
                free[(found == own) & (earlier == 0)] = own
        is_kept[0] = False
        self.objects[window.slices] = np.where(is_kept[free], free + self._count, earlier)
        self._cut.update(each + self._count for each in cut)
        self._count += len(sizes) - 1

    def finish(self) -> np.ndarray:
        """Give the parts of each object one number, and return the instance map."""
        unite(self.objects, self._links, self._count)
        return self.objects


def _cut_by_edges(window: Window, found: np.ndarray) -> set[int]:
    """Find the objects on those of a window's edges that lie within the image."""
    cut = set[int]()
    for axis, span in enumerate(window.spans):
        for end in [0] * bool(span.overlap_before) + [-1] * bool(span.overlap_after):
            cut.update(np.unique(found.take(end, axis)).tolist())
    return cut - {0}
