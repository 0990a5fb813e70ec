import numpy as np
import pytest
from stacks import balls, few_slices, write_imagej

from ahnseg.io.source import Source
from ahnseg.labels.masks import read_mask
from ahnseg.labels.unlabelled import labelled_part

CROWDED = balls(1, (40, 60, 60))[1]
BALL = np.uint8(np.linalg.norm(np.indices((30, 40, 40)) - 17, axis=0) < 9)


def labelled(labels, choice=None, thickness=1):
    part, _ = labelled_part(labels, 0, thickness, choice)
    return None if part is None else np.flatnonzero(part.all(axis=(1, 2))).tolist()


@pytest.mark.parametrize("numbers", [[17], [12, 16, 20], [12, 13, 19, 20]])
def test_lone_slices_are_the_labelled_ones(numbers):
    assert labelled(few_slices(BALL, numbers, 0)) == numbers
    assert labelled(few_slices(BALL, numbers, 0), "background") is None


def test_a_block_that_stops_abruptly_is_the_labelled_part():
    assert labelled(few_slices(CROWDED, range(10, 20), 0)) == list(range(10, 20))


def test_things_that_end_by_themselves_leave_background():
    box, specks = np.zeros((2, 30, 40, 40), np.uint8)
    box[10:20, 10:25, 10:25] = specks[5:7, 5:8, 5:8] = specks[20:22, 30:33, 9:12] = 1
    assert all(labelled(each) is None for each in (BALL, CROWDED, box, specks, 0 * box))
    assert labelled(few_slices(BALL, [16, 17], 0), thickness=6) is None
    assert labelled(box, "unlabelled") == list(range(10, 20))


@pytest.mark.parametrize("planes", [[np.s_[:, :, 14]], [np.s_[17], np.s_[:, 15], np.s_[:, :, 19]]])
def test_planes_may_lie_along_any_axis(planes):
    painted = np.zeros(BALL.shape, np.bool_)
    for plane in planes:
        painted[plane] = True
    assert np.array_equal(labelled_part(BALL * painted, 0, 1, None)[0], painted)


def test_void_slices_show_that_zeros_are_meant(tmp_path):
    sparse = few_slices(BALL, [2, 17])
    write_imagej(tmp_path / "a.tif", sparse)
    assert read_mask(Source(tmp_path / "a.tif")).covered is None
    write_imagej(tmp_path / "a.tif", sparse % 255)
    values = read_mask(Source(tmp_path / "a.tif")).values
    assert (sum(values.counts), values.empty_slices) == (BALL[0].size, 29)
