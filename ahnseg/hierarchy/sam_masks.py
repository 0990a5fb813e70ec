"""Prompt SAM 2 with the parts of a first labelling, and turn its masks into pixels' scores.

SAM knows where things end, but not what they are. So each mask speaks for the class of the part
that prompted it. docs/precise.md gives the reasons for each rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ahnseg.backbones.sam import MASK_SIDE, Embedding, Masks, Points, Prompt, Sam
from ahnseg.hierarchy.potentials import Evidence
from ahnseg.image.classes import VOID
from ahnseg.image.connected import Parts, connected_parts, depth_within, stands_out, thin_parts
from ahnseg.image.resample import resize_labels, resize_nearest, stretch
from ahnseg.runtime.cached import cached_property

# Shares of the image: a part that prompts SAM, and one that SAM could overlook.
_LEAST_SHARE, _SMALL_SHARE = 0.002, 0.01
_MOST_PARTS, _POINTS, _POINTS_APART = 24, 3, 0.35
# What a part's masks add at most to a log-probability, and the logit that gives most of that.
_GAIN, _SOFTNESS = 6.0, 3.0
_LEAST_IOU = 0.5
# In cells of a mask: how far beyond its part a mask may speak against the class.
_REACH = 8
# A pixel is in doubt below this margin. SAM is heard where the band of doubt along an outline is
# wider than the first of these numbers of cells, and fully from the second on.
_DOUBT, _BANDS, _LEAST_CELL = 1.1, (0.3, 0.6), 2
_THIN_SIDE, _SURE, _MARGIN, _SEEN_FROM = 7, 0.82, 2, 4


@dataclass(frozen=True)
class SamMask:
    """One of SAM's masks, for a class. Its `logits` span the image, and its `trust` is up to 1.

    `near` marks the cells around the part that prompted it.
    """

    label: int
    logits: np.ndarray
    near: np.ndarray
    trust: float

    def enlarged(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the logits at the image's size."""
        return stretch(self.logits[..., None], shape)[..., 0]


class Prompter:
    """Asks SAM to outline the parts of one image. It embeds the image once, when first needed."""

    def __init__(self, sam: Sam, evidence: Evidence) -> None:
        self._sam, self._evidence = sam, evidence

    @cached_property
    def _embedding(self) -> Embedding:
        return self._sam.embed(self._evidence.image.guide)

    def find_masks(self, labels: np.ndarray, with_points: bool) -> list[SamMask]:
        """Outline the largest parts of `labels`, where the unaries are vague about them.

        A part prompts by its box. Its points make other mistakes, so both together do better.
        """
        masks = []
        for label, part, need in _vague_parts(self._evidence, _on_data(self._evidence, labels)):
            if not (cells := resize_nearest(part, (MASK_SIDE, MASK_SIDE))).any():
                continue
            near, prompts = ndimage.maximum_filter(cells, 2 * _REACH + 1), [Prompt(box=_box(part))]
            prompts += [Prompt(inside=_inner_points(cells, part.shape))] if with_points else []
            for prompt in prompts:
                logits, trust = _best_answer(self._sam.find_masks(self._embedding, prompt), cells)
                if trust:
                    masks.append(SamMask(label, logits, near, need * trust / len(prompts)))
        return masks


def mask_scores(evidence: Evidence, labels: np.ndarray, masks: list[SamMask]) -> np.ndarray:
    """Compute what the masks add to each pixel's log-probabilities."""
    scores, has_mask = (
        np.zeros(evidence.pixel_scores.shape, np.float32),
        np.zeros_like(labels, bool),
    )
    for mask in masks:
        votes = np.tanh(mask.enlarged(labels.shape) / _SOFTNESS)
        votes[(votes < 0) & ~resize_nearest(mask.near, labels.shape)] = 0
        scores[..., mask.label] += _GAIN * mask.trust * votes
        has_mask |= (votes > 0) & (labels == mask.label)
    scores[_fine_things(evidence, _on_data(evidence, labels), has_mask)] = 0
    return scores


def _on_data(evidence: Evidence, labels: np.ndarray) -> np.ndarray:
    if (valid := evidence.image.valid) is None:
        return labels
    return np.where(resize_labels(valid, labels.shape), labels, np.uint8(VOID))


def _vague_parts(evidence: Evidence, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
    """Yield each large part's class, its pixels, and from 0 to 1 how much it needs an outline."""
    parts, cell = connected_parts(labels), max(max(labels.shape) / MASK_SIDE, _LEAST_CELL)
    areas, scores = parts.sums(), evidence.pixel_scores
    rivals = np.count_nonzero(scores > scores.max(axis=-1, keepdims=True) - _DOUBT, axis=-1)
    for number in np.argsort(-areas, kind="stable")[:_MOST_PARTS]:
        if areas[number] < _LEAST_SHARE * labels.size:
            return
        part = np.zeros(labels.shape, np.bool_)
        part.flat[parts.pixels[parts.ids == number]] = True
        length = sum(np.count_nonzero(np.diff(part, axis=axis)) for axis in (0, 1))
        side = 2 * int(3 * cell) + 1
        along = ndimage.maximum_filter(part, side) & ~ndimage.minimum_filter(part, side)
        band = np.count_nonzero(along & (rivals > 1)) / max(length, 1) / cell
        if need := float(np.interp(band, _BANDS, (0, 1))):
            yield int(parts.classes[number]), part, need


def _box(part: np.ndarray) -> Points:
    rows, columns = (np.flatnonzero(part.any(axis=axis)).tolist() for axis in (1, 0))
    return (rows[0], columns[0]), (rows[-1], columns[-1])


def _inner_points(cells: np.ndarray, shape: tuple[int, ...]) -> Points:
    """Choose pixels that lie deep within a part, and far from each other."""
    steps, points = np.divide(shape, MASK_SIDE), []
    room = depth_within(cells, steps)
    rows, columns = (np.indices(cells.shape) + 0.5) * steps[:, None, None] - 0.5
    for _ in range(_POINTS):
        best = room.argmax()
        points.append((row := rows.flat[best], column := columns.flat[best]))
        room = np.minimum(room, _POINTS_APART * np.hypot(rows - row, columns - column))
    return tuple(points)


def _best_answer(answers: Masks, cells: np.ndarray) -> tuple[np.ndarray, float]:
    """Choose the mask that best matches a part. One that is of something else gets no trust."""
    logits, qualities = answers
    ious = ((logits > 0) & cells).sum(axis=(1, 2)) / ((logits > 0) | cells).sum(axis=(1, 2))
    best = np.argmax(ious + qualities / 2)
    return logits[best].copy(), float((ious[best] > _LEAST_IOU) * ious[best] * qualities[best] ** 3)


def _fine_things(evidence: Evidence, labels: np.ndarray, has_mask: np.ndarray) -> np.ndarray:
    """Mark what is too fine for SAM, where the unaries are sure of it and the image shows it.

    That is thin parts, which include the gaps between things, and small ones that have no mask.
    """
    parts, marked = connected_parts(labels), np.zeros(labels.shape, np.bool_)
    has_none = 2 * parts.sums(has_mask.flat[parts.pixels]) < parts.sums()
    small = parts.only(has_none & (parts.sums() < _SMALL_SHARE * labels.size))
    for fine in filter(len, (small, thin_parts(labels, _THIN_SIDE))):
        is_real = _is_sure(fine, evidence) & stands_out(
            fine, labels, evidence.image.lab, _SEEN_FROM
        )
        marked.flat[fine.only(is_real).pixels] = True
    return np.asarray(ndimage.maximum_filter(marked, 2 * _MARGIN + 1))


def _is_sure(parts: Parts, evidence: Evidence) -> np.ndarray:
    by_pixel = evidence.pixel_scores.reshape(-1, evidence.pixel_scores.shape[-1])
    own = by_pixel[parts.pixels, parts.classes[parts.ids]]
    return parts.sums(own > np.log(_SURE)) > 0
