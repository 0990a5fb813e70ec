"""Keep the thin and small things that smoothing would erase from imported scores or labels.

A thing is kept if the input is sure of it and the image shows it too. Its pixels' scores are then
strengthened in place, so the result is still the minimum of one energy.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ahnseg.hierarchy.potentials import Evidence
from ahnseg.image.classes import VOID
from ahnseg.image.connected import Parts, connected_parts, stands_out, stray_pixels, thin_parts
from ahnseg.unaries.imported import ScoreGrid
from ahnseg.unaries.rough_labels import RoughLabels


@dataclass(frozen=True)
class _Rule:
    """A part is thin below `side` pixels across, and lost if `lost_share` of it has changed."""

    side: int
    lost_share: float


_FOR_SCORES, _FOR_LABELS = _Rule(9, 0.5), _Rule(7, 0.25)
# A map that is smaller than the image cannot say just where a thin part lies.
_FOR_ENLARGED_LABELS = _Rule(1, 0.8)
_SURE = 0.82
_THIN_REACH, _LOST_REACH = 2, 8
_THIN_GAIN, _LOST_GAIN = 12, 30
_HELD_COST = 100
# What lies beside a thin part is held too, or the part could only grow.
_MARGIN = 2
# In pixels. Noise in scores is never kept.
_LARGEST_NOISE = 2


class Guard:
    """Strengthens the scores of thin and small things. Make it before any score is changed."""

    def __init__(
        self, evidence: Evidence, imported: ScoreGrid | RoughLabels, overruled: np.ndarray | None
    ) -> None:
        """Find the thin and small parts of the input.

        Where the user has `overruled` the input, nothing is kept.
        """
        scores, image = evidence.pixel_scores, evidence.image
        if isinstance(imported, RoughLabels):
            rule = _FOR_ENLARGED_LABELS if imported.was_enlarged else _FOR_LABELS
            labels = imported.labelled(image.shape)
            sure = labels != VOID
        else:
            rule, labels = _FOR_SCORES, scores.argmax(axis=-1).astype(np.uint8)
            sure = np.take_along_axis(scores, labels[..., None], -1)[..., 0] > np.log(_SURE)
        if overruled is not None:
            labels[overruled] = VOID
        arrays = scores, image.lab, labels, sure
        slices = zip(*arrays, strict=True) if image.grid.is_stack else [arrays]
        self._slices = [_SliceGuard(rule, *own) for own in slices]

    def hold_thin_parts(self) -> None:
        for each in self._slices:
            each.hold_thin_parts()

    def hold_lost_parts(self, found: np.ndarray) -> bool:
        """Protect the parts that a trial's label map has lost. Return whether any score changed."""
        pairs = zip(self._slices, found.reshape(-1, *found.shape[-2:]), strict=True)
        changed = [each.hold_lost_parts(own) for each, own in pairs]
        return any(changed)


@dataclass(frozen=True)
class _SliceGuard:
    """The guard of a flat image, or of one slice of a volume."""

    rule: _Rule
    scores: np.ndarray
    lab: np.ndarray
    labels: np.ndarray
    sure: np.ndarray

    @property
    def from_labels(self) -> bool:
        return self.rule != _FOR_SCORES

    def hold_thin_parts(self) -> None:
        parts = thin_parts(self.labels, self.rule.side)
        if not len(parts):
            return
        kept = self._supported(parts, _THIN_REACH)
        # A class that is mostly such parts, as cracks are, keeps its faint and thick ones too.
        kept_area = np.bincount(parts.classes, parts.sums() * kept, VOID + 1)
        mostly_thin = 2 * kept_area > np.bincount(self.labels.ravel(), minlength=VOID + 1)
        kept |= mostly_thin[parts.classes] & (parts.sums() > _LARGEST_NOISE)
        dropped = self._mask(parts.only(~kept))
        if not self.from_labels:
            dropped |= stray_pixels(self.labels, self.lab)
        held = (self._mask(parts.only(kept)) | mostly_thin[self.labels]) & ~dropped
        self._hold(ndimage.maximum_filter(held, 2 * _MARGIN + 1) & ~dropped, _THIN_GAIN)
        # Along such a thing, scores near a tie are common, and no gain would keep those pixels.
        self._fix(held & mostly_thin[self.labels])

    def hold_lost_parts(self, found: np.ndarray) -> bool:
        parts = connected_parts(self.labels)
        changed = parts.sums((found != self.labels).ravel()[parts.pixels])
        lost = parts.only(changed > self.rule.lost_share * parts.sums())
        if not len(lost):
            return False
        kept = lost.only(self._supported(lost, _LOST_REACH))
        self._hold(self._mask(kept), _LOST_GAIN)
        return len(kept) > 0

    def _supported(self, parts: Parts, reach: int) -> np.ndarray:
        has_sure_pixel = parts.sums(self.sure.ravel()[parts.pixels]) > 0
        plausible = has_sure_pixel & (self.from_labels | (parts.sums() > _LARGEST_NOISE))
        return np.asarray(plausible & stands_out(parts, self.labels, self.lab, reach))

    def _mask(self, parts: Parts) -> np.ndarray:
        mask = np.zeros(self.labels.shape, np.bool_)
        mask.ravel()[parts.pixels] = True
        return mask

    def _hold(self, where: np.ndarray, gain: float) -> None:
        where = where & (self.labels != VOID)
        if self.from_labels:  # whose scores were blurred, and may no longer favour the label
            self._fix(where)
        else:
            own = self.scores[where]
            self.scores[where] = gain * (own - own.max(axis=1, keepdims=True))

    def _fix(self, where: np.ndarray) -> None:
        where = where & (self.labels != VOID)
        others = np.arange(self.scores.shape[2]) != self.labels[where][:, None]
        self.scores[where] = -_HELD_COST * others
