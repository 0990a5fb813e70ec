"""The core takes any number of bands and two or three axes, and partitions of any kind."""

from itertools import combinations
from math import prod

import numpy as np
import pytest

import ahnseg
from ahnseg.config import Config, Weights
from ahnseg.geometry import Grid
from ahnseg.hierarchy.build import build_network
from ahnseg.hierarchy.potentials import Evidence, mean_scores
from ahnseg.image.image import Image
from ahnseg.image.load import open_flat_image
from ahnseg.image.partition import UNCOVERED, Layer, Partition, Strength
from ahnseg.inference.tiling import cut_tiles
from ahnseg.network.energy import is_consistent


@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (2, 3, 4)])
@pytest.mark.parametrize("diagonals", [False, True])
def test_edges_join_each_two_neighbours_once(shape, diagonals):
    places = np.argwhere(np.ones(shape))
    wanted = set()
    for one, other in combinations(range(len(places)), 2):
        gap = np.abs(places[one] - places[other])
        if gap.sum() == 1 or (diagonals and gap.sum() == 2 and gap[-2:].tolist() == [1, 1]):
            wanted.add((one, other))
    edges = Grid(shape).edges(diagonals)
    assert sorted(map(tuple, np.sort(edges, axis=1).tolist())) == sorted(wanted)


def test_distances_follow_the_spacing_and_resizing_keeps_the_extent():
    grid = Grid((4, 10, 10), spacing=(5, 0.5, 0.5), unit="µm")
    assert grid.distances(diagonals=True) == pytest.approx([1, 1, 2**0.5, 2**0.5, 10])
    assert grid.resized((4, 5, 20)).spacing == (5, 1, 0.25)


def test_tiles_cover_a_volume_once_and_none_is_too_full():
    marked, count = np.random.default_rng(0).random((9, 20, 13)) < 0.3, np.zeros((9, 20, 13))
    for box in cut_tiles(marked, most=50, overlap=0):
        count[box] += 1
        assert marked[box].sum() <= 50
    assert (count == 1).all()


def test_a_window_of_a_deep_volume_keeps_its_values_and_has_a_guide(tmp_path):
    values = np.lib.format.open_memmap(tmp_path / "v.npy", "w+", np.float32, (30, 40, 50, 7))
    values[:] = np.random.default_rng(0).normal(size=values.shape)
    rendering = open_flat_image(values[0]).rendering
    image = Image.of(values, Grid(values.shape[:3], spacing=(2, 1, 1)), rendering)
    window = image.grid.windows((16, 24, 24))[-1]
    part = image.crop(window)
    assert np.array_equal(part.values, values[window.slices])
    assert (part.lab.shape, part.grid.spacing) == ((*window.shape, 3), (2, 1, 1))
    assert np.array_equal(part.guide[0], rendering.guide(part.values[0]))


def solved(image, probabilities, partitions, weights):
    layers = (Layer(partitions),) if partitions else ()
    evidence = Evidence(image, np.log(probabilities), layers, mean_scores(probabilities, layers))
    network = build_network(evidence, "two-layer" if partitions else "pixel-crf", weights)
    assert is_consistent(network)
    return ahnseg.solve(network).labels.ravel()[: prod(image.shape)].reshape(image.shape)


def test_edges_across_slices_mend_a_slice_that_disagrees():
    probabilities = np.tile(np.float32([0.9, 0.1]), (3, 4, 4, 1))
    probabilities[1] = 0.4, 0.6
    for spacing, label in (((1, 1, 1), 0), ((50, 1, 1), 1)):
        image = Image.of(np.zeros((3, 4, 4, 1), np.uint8), Grid((3, 4, 4), spacing))
        assert (solved(image, probabilities, (), Weights(pairwise=1))[1] == label).all()


def test_a_partition_pulls_with_its_own_strength_and_only_on_the_pixels_it_covers():
    image, probabilities = (
        Image.of(np.zeros((4, 8, 3), np.uint8)),
        np.tile(np.float32([0.9, 0.1]), (4, 8, 1)),
    )
    probabilities[0, [0, 7]] = 0.3, 0.7
    ids = np.where(np.indices((4, 8))[1] < 4, 0, UNCOVERED).astype(np.int32)
    for weight, corners in ((1.0, [0, 1]), (0.001, [1, 1])):
        partition = Partition(ids, strength=Strength(weight, truncation=0.3))
        assert solved(image, probabilities, (partition,), Weights())[0, [0, 7]].tolist() == corners


def test_only_a_file_with_no_version_is_taken_for_an_old_one(tmp_path):
    photo, labels = np.zeros((20, 30), np.uint8), np.tile(np.arange(30) // 15, (20, 1))
    (old := tmp_path / "old.toml").write_text("[weights]\ncontrast = 1.0\n")
    (path := tmp_path / "new.toml").write_text(f"format_version = 2\n{old.read_text()}")
    new = Config(weights={"contrast": 1.0})
    for refine, given in ((ahnseg.refine, 0.1 + 0.8 * labels), (ahnseg.refine_labels, labels)):
        for config, sizes in ((old, (12, 22, 40)), (new, (22,)), (path, (22,))):
            assert refine(photo, given, config=config).report()["settings"]["slic_sizes"] == sizes
