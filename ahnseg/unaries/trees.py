"""Score pixels with boosted decision trees, which a model stores as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ahnseg.runtime.compiled import vector_kernel


@dataclass(frozen=True)
class Trees:
    """Complete binary trees of one depth, whose leaves hold a score for each class.

    Node n of a tree leads to node 2n + 2 if its feature is above its threshold, and else to 2n + 1.

    Attributes:
        features: (trees, leaves - 1) numbers of the features that the nodes test.
        thresholds: (trees, leaves - 1) doubles, which a model file does not round.
        leaves: (trees, leaves, classes) scores.
    """

    features: np.ndarray
    thresholds: np.ndarray
    leaves: np.ndarray

    def __post_init__(self) -> None:
        # The compiled loops check no index, and a file may hold anything.
        trees, leaves, _ = self.leaves.shape
        shapes = {self.features.shape, self.thresholds.shape}
        if shapes != {(trees, leaves - 1)} or leaves.bit_count() != 1:
            raise ValueError("the trees are not complete")

    @classmethod
    def joined(cls, parts: Sequence["Trees"], weight: float = 1.0) -> "Trees":
        """Join ensembles into one, whose scores are the sum of theirs, times `weight`."""
        return cls(
            np.concatenate([each.features for each in parts]),
            np.concatenate([each.thresholds for each in parts]),
            np.concatenate([each.leaves for each in parts]) * np.float32(weight),
        )

    def find_leaves(self, inputs: np.ndarray) -> np.ndarray:
        """Find the (trees, samples) leaves that (samples, features) `inputs` reach."""
        # NumPy refuses a feature that the inputs lack.
        tested = np.arange(inputs.shape[1], dtype=np.uint32)[self.features]
        found = np.empty((len(tested), len(inputs)), np.uint32)
        depth, thresholds = tested.shape[1].bit_length(), self.thresholds.astype(np.float32)
        _descend(np.ascontiguousarray(inputs, np.float32), tested, thresholds, depth, found)
        return found

    def scores(self, inputs: np.ndarray) -> np.ndarray:
        """Compute (samples, classes) scores for (samples, features) `inputs`."""
        by_class = np.zeros((self.leaves.shape[2], len(inputs)), np.float32)
        _add_leaves(self.leaves, self.find_leaves(inputs), by_class)
        return by_class.T


@vector_kernel
def _descend(
    inputs: np.ndarray, features: np.ndarray, thresholds: np.ndarray, depth: int, found: np.ndarray
) -> None:
    """Move 64 samples down a tree side by side, so that none waits for another's branch."""
    one, splits = np.uint32(1), np.uint32(features.shape[1])
    for start in range(0, len(inputs), 64):
        block = inputs[start : start + 64]
        for tree in range(len(features)):
            nodes, tested, limits = found[tree, start:], features[tree], thresholds[tree]
            for row in range(len(block)):
                nodes[row] = 0
            for _ in range(depth):
                for row in range(len(block)):
                    node = nodes[row]
                    is_above = np.uint32(block[row, tested[node]] > limits[node])
                    nodes[row] = node + node + one + is_above
            for row in range(len(block)):
                nodes[row] -= splits


@vector_kernel
def _add_leaves(leaves: np.ndarray, found: np.ndarray, by_class: np.ndarray) -> None:
    for tree in range(len(leaves)):
        reached = found[tree]
        for label in range(len(by_class)):
            total, scores = by_class[label], leaves[tree, :, label]
            for row in range(len(total)):
                total[row] += scores[reached[row]]
