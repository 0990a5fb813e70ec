"""Fit boosted trees, on their own or to correct another classifier's scores.

This is gradient boosting (Friedman 2001) with one tree a round for all the classes, so that the
cost hardly grows with their number. scikit-learn grows each tree, on the samples that are most
wrong. Its `HistGradientBoostingClassifier` has no public way to read the trees that it fits.
"""

from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ahnseg.training.plan import Plan
from ahnseg.training.sampling import Samples
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.trees import Trees

_DEPTH, _RATE, _LEAST_IN_A_LEAF = 5, 0.45, 8
_SAMPLES_A_TREE, _FEATURES_A_SPLIT = 1500, 16
# In samples: it shrinks the leaves that few reach.
_PRIOR = 20.0


def fit_folds(
    plan: Plan, samples: Samples, earlier: np.ndarray, used: np.ndarray | bool = True
) -> tuple[tuple[Trees, ...], np.ndarray]:
    """Fit each fold's trees on the `used` samples. Also return what they add to `earlier` scores.

    That is out of fold, and 0 for the other samples.
    """
    inputs, rounds = samples.features, plan.recipe.tree_rounds
    by_fold, added = [], np.zeros_like(earlier)
    for fold in range(plan.folds):
        is_own, random = plan.fold_of[samples.image] == fold, plan.random("trees of", fold)
        taught, held_out = used & ~is_own, used & is_own
        trees = fit_trees(inputs[taught], samples.labels[taught], earlier[taught], rounds, random)
        added[held_out] = trees.scores(inputs[held_out])
        by_fold.append(trees)
    return tuple(by_fold), added


def fit_trees(
    inputs: np.ndarray,
    labels: np.ndarray,
    earlier: np.ndarray,
    rounds: int,
    random: np.random.Generator,
) -> Trees:
    """Fit trees that lower the log loss, when added to (samples, classes) `earlier` scores."""
    targets, trees = np.eye(earlier.shape[1], dtype=np.float32)[labels], []
    scores, varying = earlier.astype(np.float32), np.flatnonzero((inputs != inputs[:1]).any(axis=0))
    for _ in range(rounds):
        probabilities = softmax(scores)
        errors = targets - probabilities
        tree = _grow(inputs, varying, errors, random)
        (reached,), count = tree.find_leaves(inputs), tree.leaves.shape[1]
        # One Newton step, on all the samples.
        slopes = _sums(reached, errors, count)
        curvatures = _sums(reached, probabilities * (1 - probabilities), count)
        tree.leaves[0] = _RATE * slopes / (curvatures + _PRIOR)
        scores += tree.leaves[0].take(reached, axis=0)
        trees.append(tree)
    return Trees.joined(trees)


def _grow(
    inputs: np.ndarray, varying: np.ndarray, errors: np.ndarray, random: np.random.Generator
) -> Trees:
    """Grow one tree with empty leaves. Samples are drawn by their error, and weighted back."""
    sizes = np.abs(errors) @ np.ones(errors.shape[1], np.float32) + 0.02
    chances = np.minimum(_SAMPLES_A_TREE * sizes / max(sizes.sum(), 1), 1)
    rows = np.flatnonzero(random.random(len(chances)) < chances)
    if not (len(rows) and len(varying)):
        return _empty_tree(errors.shape[1])
    regressor = DecisionTreeRegressor(
        max_depth=_DEPTH,
        min_samples_leaf=_LEAST_IN_A_LEAF,
        max_features=min(_FEATURES_A_SPLIT, len(varying)),
        random_state=random.integers(2**31),
    )
    regressor.fit(inputs[rows][:, varying], errors[rows], 1 / chances[rows])
    return _complete(regressor.tree_, varying, errors.shape[1])


def _complete(grown: Any, varying: np.ndarray, classes: int) -> Trees:
    """Lay scikit-learn's tree out as a complete one. Below an early leaf, all samples go left."""
    tree, pending = _empty_tree(classes), [(0, 0)]
    while pending:
        node, place = pending.pop()
        left, right = grown.children_left[node], grown.children_right[node]
        if left != right:
            tree.features[0, place] = varying[grown.feature[node]]
            tree.thresholds[0, place] = grown.threshold[node]
            pending += [(left, 2 * place + 1), (right, 2 * place + 2)]
    return tree


def _empty_tree(classes: int) -> Trees:
    splits = 1, 2**_DEPTH - 1
    leaves = np.zeros((1, 2**_DEPTH, classes), np.float32)
    return Trees(np.zeros(splits, np.int32), np.full(splits, np.inf), leaves)


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    groups = groups.astype(np.intp)
    return np.transpose([np.bincount(groups, column, count) for column in values.T])
