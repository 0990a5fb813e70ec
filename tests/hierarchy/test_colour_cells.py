import numpy as np
import pytest

from ahnseg.hierarchy.superpixels import colour_cells
from ahnseg.image.image import Image


def test_a_cell_joins_one_colour_across_a_gap_but_only_within_its_reach():
    photo = np.full((4, 100, 3), 30, np.uint8)
    photo[:, [5, 15, 75]] = 200, 40, 40
    (cells,) = colour_cells(Image.of(photo), [50], True)
    assert cells.ids[0, 5] == cells.ids[3, 15]
    assert len({cells.ids[0, 5], cells.ids[0, 10], cells.ids[0, 75]}) == 3


def test_grids_of_one_size_are_shifted():
    first, second = colour_cells(Image.of(np.zeros((1, 40, 3), np.uint8)), [20, 20], True)
    assert (first.areas.tolist(), second.areas.tolist()) == ([20, 20], [10, 20, 10])


@pytest.mark.parametrize("size", [2, 7, 1e9])
def test_cells_are_exactly_the_grids(size):
    picture = Image.of(np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8) & 0xC1)
    (cells,) = colour_cells(picture, [size], True)
    keys = np.dstack([*(np.indices((30, 40)) // size), (picture.lab + 128) // 6]).reshape(-1, 5)
    paired = np.column_stack([keys, cells.ids.ravel()])
    assert len(np.unique(keys, axis=0)) == len(cells) == len(np.unique(paired, axis=0))
