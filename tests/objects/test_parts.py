"""The steps from an instance map to zones, and from cues to objects, each against a plain way."""

from itertools import product

import numpy as np
import pytest
from particles import are_same_objects, particles
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_maxima, reconstruction

from ahnseg.analysis.counts import COLUMNS, count_matches
from ahnseg.geometry import Window, spans
from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN, close_gaps, keep_largest_pieces, link_slices
from ahnseg.objects import zones
from ahnseg.objects.basins import find_basins
from ahnseg.objects.chooser import choose_objects
from ahnseg.objects.stitching import ObjectStitcher


def test_zones_run_from_the_gap_to_the_core():
    objects = np.zeros((30, 30), np.int32)
    objects[:, 3:14], objects[:, 15:26], objects[:, 29] = 1, 2, UNKNOWN
    rising = [zones.RIM, *[zones.MIDDLE] * 2, *[zones.CORE] * 5, *[zones.MIDDLE] * 2, zones.CONTACT]
    expected = [*[zones.OUTSIDE] * 3, *rising, zones.GAP, *rising[::-1], *[zones.OUTSIDE] * 3, VOID]
    # The image's edge is no outline, so every row is the same.
    assert zones.draw_zones(objects, 1, 1.5).tolist() == [expected] * 30


def test_a_slice_with_no_labels_is_no_outline():
    flat = particles(0)[1].astype(np.int32)
    volume = np.stack([np.full_like(flat, UNKNOWN), flat, np.full_like(flat, UNKNOWN)])
    assert np.array_equal(zones.draw_zones(volume, 1, 1.5)[1], zones.draw_zones(flat, 1, 1.5))


@pytest.mark.parametrize("seed", range(6))
def test_merged_basins_are_the_hills_that_reconstruction_leaves(seed):
    random, shape = np.random.default_rng(seed), [(40, 50), (12, 14, 16)][seed % 2]
    relief = 1 + 3 * ndimage.gaussian_filter(random.random(shape), 1).astype(np.float32)
    mask, sides = random.random(shape) > 0.1, ndimage.generate_binary_structure(len(shape), 1)
    basins, heights = find_basins(relief, mask, 0), relief * mask
    for dip in (0.003, 0.02, 0.1):
        lowered = reconstruction(heights * (1 - dip), heights, footprint=sides)
        hills = label(local_maxima(lowered, footprint=sides), connectivity=1)
        groups = basins.merge(dip)
        assert groups.max() + 1 == hills.max()
        highest = ndimage.maximum_position(basins.heights, groups, range(hills.max()))
        assert sorted(hills.flat[basins.peaks[np.ravel(highest)]]) == [*range(1, hills.max() + 1)]


def test_the_best_candidate_wins_and_the_next_takes_what_is_left():
    candidates = [np.arange(0, 10), np.arange(8, 18), np.arange(0, 18), np.arange(19, 22)]
    objects = choose_objects(candidates, np.array([0.8, 0.9, 0.7, 0.1]), 0.2, (1, 22))
    assert objects.tolist() == [[2] * 8 + [1] * 10 + [0] * 4]


def stitched(truth, side, overlap):
    """Each window sees the pieces of the true objects."""
    stitcher = ObjectStitcher(truth.shape)
    for own in product(*(spans(length, side, overlap) for length in truth.shape)):
        window = Window(own)
        stitcher.add(window, label(truth[window.slices], connectivity=1))
    return stitcher.finish()


@pytest.mark.parametrize("seed", range(8))
def test_stitching_gives_back_the_true_objects(seed):
    shape, radius = [((150, 170), 9), ((50, 60, 70), 6)][seed % 2]
    truth = keep_largest_pieces(particles(seed, shape, radius)[1])
    assert are_same_objects(stitched(truth, 30 + 3 * seed, 10), truth)


def test_an_object_that_winds_through_many_windows_is_one():
    rows, columns = np.mgrid[:120, :160]
    truth = (np.abs(np.hypot(rows - 60, columns - 80) - 50) < 4).astype(int)
    truth[57:63, 40:120] = 2
    assert are_same_objects(stitched(truth, 40, 8), truth)


def test_slices_are_linked_within_a_time_point():
    truth = particles(0, (30, 40, 40), 6)[1]
    by_slice = np.concatenate([truth] * 2).astype(np.uint32)
    by_slice += (by_slice > 0) * np.arange(0, 60_000, 1000, np.uint32)[:, None, None]
    link_slices(by_slice, 30)
    assert close_gaps(by_slice) == 2 * truth.max() and are_same_objects(by_slice[30:], truth)


def count_plainly(truth, true_labels, found, labels, wanted):
    def listed(objects, classes):
        masks = [objects == number for number in np.unique(objects[objects > 0])]
        return [mask for mask in masks if np.bincount(classes[mask]).argmax() == wanted]

    known = truth != UNKNOWN
    true = listed(truth, true_labels)
    ours = [
        each & known for each in listed(found, labels) if 2 * (each & known).sum() >= each.sum()
    ]
    ious = [(a & b).sum() / (a | b).sum() for a, b in product(true, ours)]

    def holding_several(wholes, parts):
        return sum(sum(2 * (w & p).sum() > p.sum() for p in parts) > 1 for w in wholes)

    matched = [sum(iou > least for iou in ious) for least in (0.5, 0.75)]
    return [
        len(true),
        len(ours),
        *matched,
        holding_several(ours, true),
        holding_several(true, ours),
    ]


def test_matches_are_counted_as_by_comparing_every_pair():
    totals = np.zeros(len(COLUMNS))
    for seed in range(12):
        truth = particles(seed)[1].astype(np.int32)
        true_labels = np.where(truth > 0, 1 + (truth % 5 == 0), 0).astype(np.uint8)
        labels = np.roll(true_labels, seed % 3, axis=1)
        found = label(labels) + 100 * (labels > 0) * (np.arange(96) > 8 * seed)
        truth[:20, :30] = UNKNOWN
        counts = count_matches(truth, true_labels, found, labels, 3)
        assert counts.tolist() == [
            count_plainly(truth, true_labels, found, labels, n) for n in range(3)
        ]
        totals += counts.sum(axis=0)
    assert totals.all()
