"""Describe each candidate: its shape, the cues in and around it, and who else proposed it."""

import numpy as np

from ahnseg.image.classes import VOID
from ahnseg.objects.candidates import Candidates, membership
from ahnseg.objects.zones import Cues
from ahnseg.runtime.compiled import kernel

# The columns, each with its usual weight: the one that suits the training images of the objects
# benchmark. A model stores its own, so their order and their meaning are part of its format.
FEATURES = {
    "log size": 0.1,
    "smallness": -2.1,
    "size unlike the others": -0.4,
    "concavity": -3.0,
    "unlike an ellipse": -4.1,
    "elongation": -0.3,
    "on the image's edge": 0.5,
    "inside, in all": -0.6,
    "inside, on the rim": 0.8,
    "inside, beyond": 0.8,
    "depth, within": 1.6,
    "greatest depth": 1.8,
    "depth, on the rim": -2.8,
    "depth, beyond": -1.5,
    "greatest depth on the rim": -0.4,
    "contact, within": -4.5,
    "greatest contact within": 0.1,
    "contact, on the rim": 3.0,
    "rim's gradient": 0.2,
    "rim's gradient over the inner": 0.2,
    "rim with no gradient": -0.8,
    "share of other classes": -10.0,  # set by hand, as that benchmark has one class
    "votes": 0.3,
    "votes of those alike": 0.5,
    "is SAM's": 0.2,
    "SAM's rating": 0.1,
    "SAM's stability": 0.1,
    "agreement with SAM": 0.9,
    "IoU with the other source": -0.1,
}
# In pixels, and in steps of Lab.
_SMALL, _FAINT = 20, 0.5
_ALIKE, _CHORDS = 0.7, 200


def describe_candidates(candidates: Candidates, cues: Cues) -> np.ndarray:
    """Compute the (candidates, FEATURES) table."""
    if not len(candidates):
        return np.zeros((0, len(FEATURES)), np.float32)
    members, shape = candidates.members, np.array(cues.inside.shape)
    members.sort_indices()
    beyond, concavity = np.empty(members.nnz, np.int32), np.zeros(len(candidates))
    marks, rim = np.full(members.shape[1], -1, np.int32), np.empty(candidates.sizes.max(), np.int32)
    starts, pixels = members.indptr.astype(np.int64), members.indices.astype(np.int32, copy=False)
    _trace_rims(starts, pixels, shape, marks, rim, beyond, concavity)
    log_size = np.log(candidates.sizes)
    usual = np.average(log_size, weights=(candidates.votes + 1) * np.sqrt(candidates.sizes))
    columns = [
        log_size,
        _SMALL / (candidates.sizes + _SMALL),
        np.abs(log_size - usual),
        concavity,
        *_shape_columns(candidates, cues),
        *_cue_columns(candidates, cues, beyond),
        _share_of_other_classes(candidates, cues.labels.ravel()),
        *_agreement_columns(candidates),
    ]
    return np.column_stack(columns).astype(np.float32)


def _shape_columns(candidates: Candidates, cues: Cues) -> list[np.ndarray]:
    members, sizes, axes = candidates.members, candidates.sizes, cues.inside.ndim
    places = np.indices(cues.inside.shape).reshape(axes, -1) * cues.steps[:, None]
    means = [members @ each / sizes for each in places]
    covariances = np.tile(np.diag(cues.steps**2 / 12), (len(sizes), 1, 1))  # of one pixel
    for row, column in zip(*np.tril_indices(axes), strict=True):
        products = members @ (places[row] * places[column]) / sizes
        covariances[:, row, column] += products - means[row] * means[column]
    radii = np.sqrt((axes + 2) * np.linalg.eigvalsh(covariances))
    ellipse = np.pi * (1 if axes == 2 else 4 / 3) * radii.prod(axis=1) / cues.steps.prod()
    is_edge = np.ones(cues.inside.shape, np.float32)
    is_edge[(slice(1, -1),) * axes] = 0
    return [
        np.log(ellipse / sizes),
        np.log(radii[:, -1] / radii[:, 0]),
        members @ is_edge.ravel() > 0,
    ]


def _cue_columns(candidates: Candidates, cues: Cues, beyond: np.ndarray) -> list[np.ndarray]:
    """Average the cues within each candidate, along its rim, and just beyond that."""
    pixels, starts = candidates.members.indices, candidates.members.indptr[:-1]
    is_rim = beyond >= 0
    owners = np.searchsorted(starts, np.flatnonzero(is_rim), "right") - 1
    rim, outer, count = pixels[is_rim], beyond[is_rim], len(candidates)
    rim_sizes = np.bincount(owners, minlength=count)

    def along_rim(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(owners, values, count) / np.maximum(rim_sizes, 1))

    def within(cue: np.ndarray) -> np.ndarray:
        total = candidates.members @ cue - along_rim(cue[rim]) * rim_sizes
        return np.asarray(np.maximum(total, 0) / np.maximum(candidates.sizes - rim_sizes, 1))

    inside, depth, contact, gradient = (
        each.ravel() for each in (cues.inside, cues.depth, cues.contact, cues.gradient)
    )
    depths, edge = depth[pixels], np.maximum(gradient[rim], gradient[outer])
    mean_edge, inner_edge = along_rim(edge) + _FAINT, within(gradient) + _FAINT
    return [
        candidates.members @ inside / candidates.sizes,
        along_rim(inside[rim]),
        along_rim(inside[outer]),
        within(depth),
        np.maximum.reduceat(depths, starts),
        along_rim(depth[rim]),
        along_rim(depth[outer]),
        np.maximum.reduceat(depths * is_rim, starts),
        within(contact),
        np.maximum.reduceat(contact[pixels] * ~is_rim, starts),
        along_rim(contact[rim]),
        np.log(mean_edge),
        np.log(mean_edge / inner_edge),
        along_rim(edge < mean_edge[owners] / 2),
    ]


def _share_of_other_classes(candidates: Candidates, labels: np.ndarray) -> np.ndarray:
    """Find how much of each candidate has another class of objects than most of it has."""
    pixels = np.flatnonzero(labels != VOID)
    by_class = candidates.members @ membership(pixels, labels[pixels], (len(labels), VOID))
    return np.asarray(
        (by_class.sum(axis=1) - by_class.max(axis=1).toarray().ravel()) / candidates.sizes
    )


def _agreement_columns(candidates: Candidates) -> list[np.ndarray]:
    """Rate how far the other candidates bear each one out."""
    shared, sizes = (candidates.members @ candidates.members.T).tocoo(), candidates.sizes
    own, other = shared.coords
    ious = shared.data / (sizes[own] + sizes[other] - shared.data)
    is_sams, ratings = candidates.votes == 0, candidates.sam_scores[:, 0]

    def greatest(values: np.ndarray) -> np.ndarray:
        found = np.zeros(len(sizes))
        np.maximum.at(found, own, values)
        return found

    return [
        np.log1p(candidates.votes),
        np.log1p(np.bincount(own, candidates.votes[other] * (ious > _ALIKE), len(sizes))),
        is_sams,
        *candidates.sam_scores.T,
        greatest(ious**2 * ratings[other]),
        greatest(ious * (is_sams[own] != is_sams[other])),
    ]


@kernel
def _trace_rims(
    starts: np.ndarray,
    pixels: np.ndarray,
    shape: np.ndarray,
    marks: np.ndarray,
    rim: np.ndarray,
    beyond: np.ndarray,
    concavity: np.ndarray,
) -> None:
    """Give each of the `pixels` a neighbour `beyond` its candidate, or -1.

    `concavity` is the share of chords between rim pixels whose middle lies outside.
    """
    for number in range(len(starts) - 1):
        for entry in range(starts[number], starts[number + 1]):
            marks[pixels[entry]] = number
        count = 0
        for entry in range(starts[number], starts[number + 1]):
            pixel, stride, beyond[entry] = pixels[entry], len(marks), -1
            for length in shape:
                stride //= length
                for step in (-1, 1):
                    other = pixel + step * stride
                    is_outside = 0 <= other < len(marks) and marks[other] != number
                    if is_outside and 0 <= pixel // stride % length + step < length:
                        beyond[entry] = other
            if beyond[entry] >= 0:
                rim[count] = pixel
                count += 1
        for chord in range(_CHORDS if count else 0):
            # The golden ratio spreads the chords' other ends evenly.
            start, end = rim[chord * count // _CHORDS], rim[int(chord * 0.618034 % 1 * count)]
            stride, low, high = len(marks), 0, 0
            for length in shape:
                stride //= length
                total = start // stride % length + end // stride % length
                low, high = low + total // 2 * stride, high + (total + 1) // 2 * stride
            concavity[number] += (marks[low] != number and marks[high] != number) / _CHORDS
