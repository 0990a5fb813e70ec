"""Propose candidate objects, by watersheds on the learned depth and on the distance to an edge."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array, vstack

from ahnseg.image.classes import VOID
from ahnseg.objects.basins import Basins, find_basins
from ahnseg.objects.zones import Cues

# Each relief is split at every neck that dips by more than each of these shares.
_DIPS = (0.02, 0.06, 0.15, 0.3, 0.55, np.inf)
_SEEDS_DIP = 0.1
# The levels of `inside` that are tried as the outline.
_LOOSE, _USUAL, _TIGHT = 0.3, 0.5, 0.75
_BASE_OF_DISTANCE, _BASE_OF_DEPTH, _BLUR, _LEAST_PIXELS = 3.0, 0.3, 0.7, 3


@dataclass(frozen=True)
class Candidates:
    """Sets of pixels that may be objects. They overlap.

    Attributes:
        members: (candidates, pixels), with 1 for each pixel of each.
        votes: How many watersheds gave each one. SAM's have none.
        sam_scores: (candidates, 2): SAM's own rating of its mask, and the mask's stability.
    """

    members: csr_array
    votes: np.ndarray
    sam_scores: np.ndarray

    def __len__(self) -> int:
        return len(self.votes)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.members.indptr)

    def pixels(self) -> list[np.ndarray]:
        """List each candidate's pixels, by their row-major numbers."""
        return np.split(self.members.indices, self.members.indptr[1:-1])

    def join(self, other: "Candidates") -> "Candidates":
        return Candidates(
            vstack([self.members, other.members], "csr"),
            np.concatenate([self.votes, other.votes]),
            np.concatenate([self.sam_scores, other.sam_scores]),
        )


def membership(owners: np.ndarray, pixels: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Make a sparse matrix with 1 at each (owner, pixel)."""
    places = owners.astype(np.int32), pixels.astype(np.int32)
    return csr_array((np.ones(len(pixels), np.float32), places), shape)


def flood(cues: Cues) -> list[Basins]:
    """Find the basins of several reliefs, which err in different ways.

    The distance splits round things at their necks, and the learned depth sees the lines between.
    """
    usual = cues.inside > _USUAL
    distance = _distance(usual, cues.steps)
    found = [
        find_basins(distance, usual, _BASE_OF_DISTANCE),
        find_basins(cues.depth - cues.contact / 2 + 0.5, usual, _BASE_OF_DEPTH),
        find_basins(distance * (cues.depth + 0.2) * (1 - cues.contact), usual, _BASE_OF_DISTANCE),
    ]
    masks = [cues.inside > _LOOSE, cues.inside > _TIGHT]
    if (borders := _borders(cues.labels)).any():
        masks.append(usual & ~borders)
    for mask in masks:
        found.append(find_basins(_distance(mask, cues.steps), mask, _BASE_OF_DISTANCE))
    return found


def _borders(labels: np.ndarray) -> np.ndarray:
    """Mark one side of each line along which two classes of objects meet."""
    borders = np.zeros(labels.shape, np.bool_)
    for axis in range(labels.ndim):
        own, marked = np.moveaxis(labels, axis, 0), np.moveaxis(borders, axis, 0)
        marked[1:] |= (own[1:] != own[:-1]) & (np.maximum(own[1:], own[:-1]) != VOID)
    return borders


def _distance(mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    if mask.all():
        return np.ones(mask.shape, np.float32)
    distance = ndimage.distance_transform_edt(mask, steps)
    return np.asarray(
        ndimage.gaussian_filter(distance, _BLUR / steps, output=np.float32, truncate=3)
    )


def watershed_candidates(floods: list[Basins], pixels: int) -> Candidates:
    """List every distinct group of basins, in an image of so many pixels."""
    # Equal sets of pixels have equal sums of these.
    tags = np.random.default_rng(0).integers(1 << 24, size=pixels).astype(np.float64)
    parts, known, keys = [], np.zeros(0), []
    for basins in floods:
        count = len(basins.peaks)
        by_basin = membership(basins.basin_of, basins.pixels, (count, pixels))
        groups = vstack(
            [membership(basins.merge(dip), np.arange(count), (count, count)) for dip in _DIPS],
            "csr",
        )
        own, sizes = groups @ (by_basin @ tags), groups @ np.diff(by_basin.indptr)
        distinct, rows = np.unique(own, return_index=True)
        is_new = (sizes[rows] >= _LEAST_PIXELS) & ~np.isin(distinct, known)
        parts.append(groups[rows[is_new]] @ by_basin)
        known = np.concatenate([known, distinct[is_new]])
        keys.append(own)
    distinct, votes = np.unique(np.concatenate(keys), return_counts=True)
    votes = votes[np.searchsorted(distinct, known)]
    return Candidates(vstack(parts, "csr"), votes, np.zeros((len(votes), 2), np.float32))


def find_seeds(basins: Basins) -> np.ndarray:
    """Return the highest pixel of each clear hill, the highest first."""
    order = np.argsort(-basins.heights, kind="stable")
    firsts = np.unique(basins.merge(_SEEDS_DIP)[order], return_index=True)[1]
    return np.asarray(basins.peaks[order[np.sort(firsts)]])
