"""Strokes, outlines and removals, applied to a map of objects."""

import json

import numpy as np
import pytest
from particles import LEFT, RIGHT, are_same_objects, iou, two_touch
from scipy import ndimage

from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.labels.brush import Stroke, draw_strokes
from ahnseg.labels.edited_objects import Objects, apply_edits
from ahnseg.labels.edits import Outline, Removal, edit_from_json, leave_a_trace

TRUTH = two_touch()[1]
SHAPE = TRUTH.shape


def outline(inside, label=1):
    return Outline.of(label, inside, 0, 0)


def start_of(numbers):
    return Objects.within(numbers, (numbers > 0).astype(np.uint8))


def objects_after(edits, start=None):
    return apply_edits(edits, SHAPE, None if start is None else start_of(start))[1].numbers


@pytest.mark.parametrize("seed", range(5))
def test_an_outline_is_read_back_whole(seed):
    inside = np.random.default_rng(seed).random((7, 5 + seed)) < 0.7
    record = json.loads(json.dumps(Outline.of(1, inside, 3, 4).to_json()))
    painted = apply_edits([edit_from_json(record, 2, (20, 20))], (20, 20), None)[0]
    np.testing.assert_array_equal(np.argwhere(painted == 1), np.argwhere(inside) + np.array([3, 4]))


@pytest.mark.parametrize(
    "fault",
    [
        {"label": 2},
        {"box": [19, 0, 2, 2]},
        {"box": [-1, 0, 2, 2]},
        {"box": [0, 0, 2]},
        {"runs": [1, 2]},
        {"runs": [4]},
        {"remove": [20, 0]},
        {"remove": "here"},
    ],
)
def test_a_bad_object_is_refused(fault):
    good = {"label": 1, "box": [0, 0, 2, 2], "runs": [1, 3]}
    assert edit_from_json(good, 2, (20, 20)).inside().sum() == 3
    with pytest.raises(AhnsegError):
        edit_from_json(good | fault, 2, (20, 20))


def test_a_neighbour_that_is_grazed_loses_only_the_overlap():
    wider = ndimage.binary_dilation(TRUTH == 2, iterations=2)
    found = objects_after([outline(TRUTH == 1), outline(wider)])
    assert are_same_objects(found, np.where(wider, 2, TRUTH == 1))


def test_outlining_one_of_a_merged_pair_leaves_the_other_and_no_fringe():
    tighter = ndimage.binary_erosion(TRUTH == 1, iterations=2)
    found = objects_after([outline(tighter)], start=np.where(TRUTH == 2, 1, TRUTH))
    assert len(np.unique(found)) == 4
    assert iou(found == found[RIGHT[::-1]], TRUTH == 2) > 0.93
    np.testing.assert_array_equal(found == found[LEFT[::-1]], tighter)


def test_outlining_a_split_object_replaces_its_parts():
    split = np.where((TRUTH == 3) & (np.arange(SHAPE[1]) > 220), 4, TRUTH)
    tighter = ndimage.binary_erosion(TRUTH == 3, iterations=2)
    found = objects_after([outline(tighter)], start=split)
    assert are_same_objects(found, np.where((TRUTH == 3) & ~tighter, 0, TRUTH))


def test_a_removal_takes_one_object_and_uncovers_what_it_hid():
    under = Stroke(0, 3, (LEFT,))
    edits = [under, outline(TRUTH == 1), outline(TRUTH == 2)]
    assert apply_edits(edits, SHAPE, None)[0][LEFT[::-1]] == 1
    painted, objects = apply_edits([*edits, Removal(*LEFT)], SHAPE, None)
    np.testing.assert_array_equal(objects.numbers > 0, TRUTH == 2)
    np.testing.assert_array_equal(painted, np.where(TRUTH == 2, 1, draw_strokes([under], SHAPE)))
    assert np.count_nonzero(objects.classes != VOID) == 1


def test_another_class_cuts_an_object_in_two_until_it_is_erased():
    merged, line = np.where(TRUTH == 2, 1, TRUTH), ((102, 60), (102, 140))
    found = objects_after([Stroke(0, 1, line)], start=merged)
    assert are_same_objects(found, TRUTH * (np.arange(SHAPE[1]) != 102))
    assert are_same_objects(
        objects_after([Stroke(0, 1, line), Stroke(None, 3, line)], merged), merged
    )


def test_only_a_plain_stroke_extends_the_object_that_it_starts_in():
    for plain in (False, True):
        found = objects_after([Stroke(1, 3, (LEFT, (80, 150)), plain)], start=TRUTH)
        assert found[148, 80] == plain * found[LEFT[::-1]]


@pytest.mark.parametrize("seed", range(30))
def test_a_trace_is_found_just_where_drawing_leaves_one(seed):
    random, shape = np.random.default_rng(seed), (12, 15)
    strokes = [
        Stroke(label, size, tuple(map(tuple, random.uniform(-6, 20, (2, 2)))))
        for label, size in ((0, 1), (1, 2), (None, 12), (None, 14))
    ]
    assert leave_a_trace(strokes, shape) == (draw_strokes(strokes, shape) != VOID).any()
