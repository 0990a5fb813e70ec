import numpy as np
import pytest

from ahnseg import AhnsegError
from ahnseg.io.reproject import LONGITUDE_LATITUDE, reproject_points


def test_a_point_with_no_place_spoils_no_other():
    points = np.array([[15.0, 0], [15, 200]])
    moved = reproject_points(points, LONGITUDE_LATITUDE, "EPSG:32633")
    assert moved[0] == pytest.approx([500_000, 0], abs=1e-3)
    assert np.isnan(moved[1]).all()


def test_a_local_grid_cannot_be_put_on_the_earth():
    local = 'LOCAL_CS["site",UNIT["metre",1]]'
    with pytest.raises(AhnsegError, match="cannot be converted"):
        reproject_points(np.ones((2, 2)), local, "EPSG:32633")
