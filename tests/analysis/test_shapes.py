"""The measures of shape, against shapes whose measures are known."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import ellipe
from skimage.measure import label, regionprops

import ahnseg


def measured(inside, **keywords):
    return ahnseg.measure(inside.astype(np.uint8), only="1", **keywords).objects


def places(random, radius, steps):
    """True coordinates around a random centre, with the axes last."""
    shape = [int(2.4 * radius / step) + 4 for step in steps]
    centre = np.divide(shape, 2) + random.uniform(-0.5, 0.5, len(shape))
    return (np.moveaxis(np.indices(shape), 0, -1) - centre) * steps


@pytest.mark.parametrize("seed", range(24))
def test_discs_and_ellipses_are_measured_within_three_percent(seed):
    random, steps = np.random.default_rng(seed), [(1, 1), (0.2, 0.2), (0.3, 0.5)][seed % 3]
    short, angle = max(steps) * random.uniform(9, 30), random.uniform(5, 175)
    long = short * (random.uniform(1.3, 3) if seed % 2 else 1)
    down, across = np.moveaxis(places(random, long, steps), -1, 0)
    turned = (across - 1j * down) * np.exp(-1j * np.radians(angle))
    inside = np.hypot(turned.real / long, turned.imag / short) < 1
    (row,) = measured(inside, spacing=f"{steps[0]},{steps[1]} um")
    perimeter = 4 * long * ellipe(1 - (short / long) ** 2)
    expected = {"perimeter": perimeter, "feret_diameter": 2 * long, "solidity": 1}
    expected["circularity"] = 4 * np.pi**2 * long * short / perimeter**2
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.03)
    assert long == short or row["orientation"] == pytest.approx(angle, abs=2)


@pytest.mark.parametrize("seed", range(12))
def test_balls_and_spheroids_are_measured_within_three_percent(seed):
    random, steps = np.random.default_rng(seed), [(1, 1, 1), (2, 0.8, 0.8), (3, 1, 1)][seed % 3]
    short, axis = (
        random.uniform(6, 8) * (steps[0] + 1) / 1.5,
        Rotation.random(1, random).apply([1, 0, 0])[0],
    )
    long = short * (1.7 if seed % 2 else 1)
    points = places(random, long, steps)
    along = points @ axis
    inside = (along / long) ** 2 + ((points**2).sum(axis=-1) - along**2) / short**2 < 1
    (row,) = measured(inside, spacing=",".join(map(str, steps)) + " um")
    eccentricity = (1 - (short / long) ** 2) ** 0.5 or 1e-9
    area = 2 * np.pi * short * (short + long * np.arcsin(eccentricity) / eccentricity)
    expected = {"surface_area": area, "feret_diameter": 2 * long, "solidity": 1}
    expected["sphericity"] = 4 * np.pi * (long * short**2) ** (2 / 3) / area
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.03)
    assert long == short or row["tilt"] == pytest.approx(np.degrees(np.arcsin(abs(axis[0]))), abs=2)


def test_a_square_a_cross_a_line_and_a_speck():
    inside = np.zeros((120, 260), bool)
    inside[5:105, 5:105] = inside[40:70, 120:210] = inside[10:100, 150:180] = True
    inside[110, 10:60] = inside[115, 250] = True
    square, cross, line, speck = measured(inside)
    assert [square["perimeter"], square["feret_diameter"]] == pytest.approx([400, 141.4], rel=0.03)
    assert cross["solidity"] == pytest.approx(5 / 7, rel=0.01) and square["solidity"] == 1
    assert (line["orientation"], line["solidity"], speck["solidity"]) == (0, 1, 1)
    assert (
        np.isnan(speck["orientation"]) and speck["feret_diameter"] == speck["equivalent_diameter"]
    )


@pytest.mark.parametrize("shape", [(60, 70), (14, 16, 18)])
def test_blocks_change_no_measure(shape, monkeypatch):
    inside = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.2) > 0.1
    whole = measured(inside, fill_holes=True)
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 100)
    for one, other in zip(whole, measured(inside, fill_holes=True), strict=True):
        assert one == pytest.approx(other, nan_ok=True, abs=1e-5)
    assert len(whole) > 4


@pytest.mark.parametrize("seed", range(6))
def test_holes_and_borders_are_as_scikit_image_finds_them(seed, monkeypatch):
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 150)
    random, shape = np.random.default_rng(seed), [(50, 60), (16, 18, 20)][seed % 2]
    inside = ndimage.gaussian_filter(random.normal(size=shape), 2) > 0.04
    inside &= random.random(shape) > 0.1
    filled = ndimage.binary_fill_holes(inside)
    assert filled.sum() > inside.sum()
    found = ahnseg.measure(inside.astype(np.uint8), fill_holes=True, exclude_border=True)
    whole = [
        r.area
        for r in regionprops(label(filled))
        if all(
            a > 0 and b < n for a, b, n in zip(r.bbox, r.bbox[len(shape) :], shape, strict=False)
        )
    ]
    assert [row["pixels"] for row in found.objects if row["class"] == "class 1"] == whole
    assert (found.classes[1]["pixels"], found.classes[1]["objects"]) == (filled.sum(), len(whole))


def test_the_space_between_numbered_objects_is_no_hole():
    objects = np.zeros((20, 30), np.uint8)
    objects[2:12, 2:7], objects[2:12, 7:12], objects[2:12, 15:25] = 1, 2, 3
    objects[5:8, 6:8] = objects[5:8, 18:20] = 0
    given, found = objects.copy(), ahnseg.measure(objects, instances=True, fill_holes=True)
    assert [row["pixels"] for row in found.objects] == [47, 47, 100]
    assert np.array_equal(objects, given)
