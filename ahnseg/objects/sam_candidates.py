"""Propose candidate objects by prompting SAM 2 at the peaks of the watersheds."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import ndimage

from ahnseg.backbones.sam import CELLS, Embedding, Prompt, Sam
from ahnseg.geometry import Window, spans
from ahnseg.image.resample import interpolate
from ahnseg.objects.candidates import Candidates, membership
from ahnseg.objects.zones import Cues

# In diameters of a usual object: the side of what SAM embeds, and of what it decodes at first.
_TILE, _OVERLAP, _VIEW = 20, 2, 3
_LEAST_TILE, _LEAST_CELLS = 128, 10
# SAM's second answer is seldom a whole object.
_ANSWERS = [0, 2, 3]
# A mask is stable if its outline hardly moves between this logit and its negative.
_SURE, _LEAST_INSIDE, _LEAST_PIXELS = 1.0, 0.5, 6
# A seed needs no prompt if it lies in a mask that is this good.
_SETTLED = 0.7


def sam_candidates(
    sam: Sam, rgb: np.ndarray, cues: Cues, seeds: np.ndarray, diameter: float
) -> Candidates:
    """Prompt SAM at the `seeds` in turn, which are row-major pixel numbers."""
    shape, side = cues.inside.shape, max(round(_TILE * diameter), _LEAST_TILE)
    numbers, is_settled = np.arange(cues.inside.size).reshape(shape), np.zeros(shape, np.bool_)
    masks, scores = [], []
    for own in product(*(spans(length, side, round(_OVERLAP * diameter)) for length in shape)):
        tile = Window(own)
        rows, columns = np.nonzero(np.isin(numbers[tile.slices], seeds) & tile.own_part())
        if not len(rows):
            continue
        embedding, within = sam.embed(np.ascontiguousarray(rgb[tile.slices])), numbers[tile.slices]
        for number in np.argsort(-cues.depth[tile.slices][rows, columns], kind="stable"):
            seed = int(rows[number]), int(columns[number])
            if is_settled.flat[within[seed]]:
                continue
            for box, mask, rating, stability in _outline(sam, embedding, seed, diameter):
                pixels = within[box][mask]
                if len(pixels) >= _LEAST_PIXELS and cues.inside.flat[pixels].mean() > _LEAST_INSIDE:
                    masks.append(pixels)
                    scores.append((rating, stability))
                    is_settled.flat[pixels] |= rating * stability > _SETTLED
    owners = np.repeat(np.arange(len(masks)), list(map(len, masks)))
    members = membership(owners, np.concatenate([*masks, seeds[:0]]), (len(masks), numbers.size))
    return Candidates(members, np.zeros(len(masks), int), np.reshape(scores, (-1, 2)))


def _outline(
    sam: Sam, embedding: Embedding, seed: tuple[int, int], diameter: float
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, float, float]]:
    """Yield SAM's masks around a pixel: each as a box, the mask in it, its rating and stability.

    Decoding only the cells near the seed is several times quicker. If the best mask reaches the
    edge of that view, a wider one is decoded.
    """
    cell = np.divide(embedding.shape, CELLS)
    count = max(round(_VIEW * diameter / cell.min()), _LEAST_CELLS)
    while True:
        count = min(count, CELLS)
        first = np.clip(np.rint(seed / cell - count / 2), 0, CELLS - count).astype(int)
        view = tuple(slice(start, start + count) for start in first)
        logits, ratings = sam.find_masks(embedding, Prompt(inside=(seed,)), view)
        logits, ratings = logits[_ANSWERS], ratings[_ANSWERS]
        is_cut = np.zeros(len(logits), np.bool_)
        for axis, start in enumerate(first.tolist(), 1):
            for end in [0] * (start > 0) + [-1] * (start + count < CELLS):
                is_cut |= logits.take(end, axis).max(axis=1) > 0
        if not is_cut[ratings.argmax()]:
            break
        count *= 2
    box = tuple(map(slice, *np.rint([first * cell, (first + count) * cell]).astype(int)))
    places = [
        ((np.arange(side.start, side.stop) + 0.5) / size - start) * len(logits[0]) / count - 0.5
        for side, size, start in zip(box, cell, first, strict=True)
    ]
    enlarged = np.moveaxis(interpolate(np.moveaxis(logits, 0, -1), *places), -1, 0)
    at_seed = tuple(np.subtract(seed, [side.start for side in box]))
    for own, rating in zip(enlarged[~is_cut], ratings[~is_cut], strict=True):
        pieces = ndimage.label(own > 0)[0]
        if pieces[at_seed]:
            stability = np.count_nonzero(own > _SURE) / np.count_nonzero(own > -_SURE)
            yield box, pieces == pieces[at_seed], float(rating), float(stability)
