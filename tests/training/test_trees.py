"""Boosted trees: their arrays say what scikit-learn's trees say, and a file cannot abuse them."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from ahnseg.image.image import Image
from ahnseg.training.trees import _complete, fit_trees
from ahnseg.unaries.pretrained import apply_trees, description_from, on_one_grid
from ahnseg.unaries.trees import Trees


@pytest.mark.parametrize("seed", range(5))
def test_the_arrays_group_samples_as_the_grown_tree_does(seed):
    random = np.random.default_rng(seed)
    inputs, others = random.normal(size=(2, 301, 6)).astype(np.float32)
    read = np.array([0, 2, 5])
    grown = DecisionTreeRegressor(max_depth=5, min_samples_leaf=25, random_state=0)
    grown.fit(inputs[:, read], random.normal(size=(301, 3)))
    (ours,) = _complete(grown.tree_, read, 3).find_leaves(others)
    theirs = grown.apply(others[:, read])
    assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


def test_trees_find_a_sharp_threshold_and_mend_earlier_scores():
    random = np.random.default_rng(0)
    inputs = random.random((6000, 4)).astype(np.float32)
    labels = np.digitize(inputs[:, 1], [0.3, 0.32])
    earlier = 2 * np.eye(3, dtype=np.float32)[2 * (inputs[:, 1] > 0.4)]
    trees = fit_trees(inputs[:4000], labels[:4000], earlier[:4000], 16, random)
    found = (earlier + trees.scores(inputs)).argmax(axis=1)[4000:]
    assert np.mean(found == labels[4000:]) > 0.995
    assert np.mean(found[labels[4000:] == 1] == 1) > 0.9


@pytest.mark.parametrize("count", [0, 50])
def test_no_samples_or_constant_ones_give_trees_that_tell_nothing_apart(count):
    inputs, labels = np.ones((count, 3), np.float32), np.arange(count) % 2
    trees = fit_trees(inputs, labels, np.zeros((count, 2)), 3, np.random.default_rng(0))
    assert np.allclose(trees.scores(np.eye(3)), 0)


def test_joined_trees_give_the_weighted_sum():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(500, 3)).astype(np.float32)
    parts = [fit_trees(inputs, 1 * (each > 0), np.zeros((500, 2)), 2, random) for each in inputs.T]
    mean = np.mean([each.scores(inputs) for each in parts], axis=0)
    np.testing.assert_allclose(Trees.joined(parts, 1 / 3).scores(inputs), mean, atol=1e-6)


def test_arrays_that_would_be_read_out_of_bounds_are_refused():
    features, thresholds = np.full((1, 3), 7), np.zeros((1, 3))
    with pytest.raises(ValueError, match="not complete"):
        Trees(features, thresholds, np.zeros((1, 2, 2), np.float32))
    with pytest.raises(IndexError):
        Trees(features, thresholds, np.zeros((1, 4, 2), np.float32)).scores(np.zeros((5, 7)))


def test_trees_leave_sure_pixels_alone():
    features = description_from(on_one_grid([]), Image.of(np.zeros((1, 2, 3), np.uint8)))
    trees = Trees(np.zeros((1, 1), np.int32), np.zeros((1, 1)), np.ones((1, 2, 2), np.float32))
    earlier = np.log(np.array([[[0.9, 0.1], [0.3, 0.7]]], np.float32))
    added = apply_trees(trees, features.for_trees([]), earlier=earlier)
    assert added.tolist() == [[[0, 0], [1, 1]]]
