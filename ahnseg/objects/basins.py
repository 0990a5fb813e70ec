"""A watershed at every level at once: each hill of a relief, and the necks that join them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ahnseg.runtime.compiled import kernel


@dataclass(frozen=True)
class Basins:
    """The watershed basins of a relief, one for each of its peaks.

    Attributes:
        pixels: The row-major numbers of the pixels that lie in a basin, in rising order.
        basin_of: For each of those, its basin's number from 0.
        peaks: Each basin's highest pixel, and its `heights`.
        pairs: (necks, 2) basins that meet.
        dips: How far each neck lies below the lower of the hills that it joins, as a share of
            that hill's height.
    """

    pixels: np.ndarray
    basin_of: np.ndarray
    peaks: np.ndarray
    heights: np.ndarray
    pairs: np.ndarray
    dips: np.ndarray

    def merge(self, least_dip: float) -> np.ndarray:
        """Join the basins at every neck that dips less. Return each basin's group, from 0."""
        pairs, count = self.pairs[self.dips < least_dip], len(self.peaks)
        graph = coo_array((np.ones(len(pairs), np.bool_), tuple(pairs.T)), (count, count))
        return np.asarray(connected_components(graph, directed=False)[1])


def find_basins(relief: np.ndarray, mask: np.ndarray, base: float) -> Basins:
    """Find the basins within a mask. Hills stand on a `base`, so noise on low ones dips little."""
    # With a margin, every pixel has all its neighbours.
    padded = np.pad(np.where(mask, relief, -np.inf).astype(np.float32), 1, constant_values=-np.inf)
    heights, strides = padded.ravel(), np.array(padded.strides) // padded.itemsize
    places, pixels = np.flatnonzero(heights > -np.inf), np.flatnonzero(mask)
    basin_at = np.full(len(heights), -1, np.int32)
    _climb(heights, places, strides, basin_at)
    is_peak = basin_at[places] == places
    peak_heights = heights[places[is_peak]]
    basin_at[places] = np.searchsorted(places[is_peak], basin_at[places])

    pairs, necks = [], []
    for stride in strides:
        here, there = basin_at[:-stride], basin_at[stride:]
        meeting = np.flatnonzero((here != there) & (here >= 0) & (there >= 0))
        pairs.append(np.column_stack([here[meeting], there[meeting]]))
        necks.append(np.minimum(heights[meeting], heights[meeting + stride]))
    order = np.argsort(-np.concatenate(necks), kind="stable")
    joined, neck_heights = np.concatenate(pairs)[order], np.concatenate(necks)[order]
    hills = np.full(len(order), np.nan, np.float32)
    _join_hills(joined, peak_heights, np.arange(len(peak_heights)), hills)
    is_new = ~np.isnan(hills)
    dips = (hills - neck_heights)[is_new] / (hills[is_new] + base)
    return Basins(pixels, basin_at[places], pixels[is_peak], peak_heights, joined[is_new], dips)


@kernel
def _climb(heights: np.ndarray, places: np.ndarray, strides: np.ndarray, out: np.ndarray) -> None:
    """Give each of the `places` the peak that the steepest path from it leads to."""
    for place in places:
        best = place
        for stride in strides:
            for other in (place - stride, place + stride):
                # On a plateau, all go the same way.
                if heights[other] > heights[best] or (
                    heights[other] == heights[best] and other < best
                ):
                    best = other
        out[place] = best
    for place in places:
        peak = place
        while out[peak] != peak:
            peak = out[peak]
        while place != peak:
            above = out[place]
            out[place], place = peak, above


@kernel
def _join_hills(
    pairs: np.ndarray, heights: np.ndarray, leaders: np.ndarray, out: np.ndarray
) -> None:
    """Join basins at their necks, from the highest down, as Kruskal's algorithm does.

    `out` gets the height of the lower hill, at each neck that first joins two.
    """
    for neck in range(len(pairs)):
        low, high = pairs[neck, 0], pairs[neck, 1]
        while leaders[low] != low:
            leaders[low] = leaders[leaders[low]]
            low = leaders[low]
        while leaders[high] != high:
            leaders[high] = leaders[leaders[high]]
            high = leaders[high]
        if low != high:
            if heights[low] > heights[high]:
                low, high = high, low
            leaders[low], out[neck] = high, heights[low]
