"""Any of the four kinds of move as a binary problem, built afresh and cut by either engine.

A node has two bits, take ≤ leave: (0, 0) is its `kept` label, (0, 1) is FREE and (1, 1) is
alpha. The kinds differ only in which bits are variables, constants or one shared variable.
"""

from typing import NamedTuple

import numpy as np

from ahnseg.inference.maxflow import BinaryProblem, Engine
from ahnseg.inference.problem import (
    EDGE,
    TO_PARENT,
    Adjacency,
    Problem,
    accept_if_better,
    build_adjacency,
    expansion_terms,
)
from ahnseg.network.network import FREE
from ahnseg.runtime.compiled import kernel

_ZERO, _ONE = -1, -2
_EVERY_LABEL = -2


class Move(NamedTuple):
    """Expand `alpha`, or swap it with `beta`. In a range move, auxiliary nodes may also go free."""

    alpha: int
    beta: int = _EVERY_LABEL
    ranged: bool = False

    def __str__(self) -> str:
        alpha, beta = ("free" if label == FREE else label for label in (self.alpha, self.beta))
        return f"expand {alpha}" if self.beta == _EVERY_LABEL else f"swap {alpha} {beta}"


class _Bits(NamedTuple):
    """For each node: the variable number of each bit, or _ZERO or _ONE; and its `kept` label."""

    take: np.ndarray
    leave: np.ndarray
    kept: np.ndarray


class MoveMaker:
    """Applies optimal moves to `labels`, in place."""

    def __init__(self, problem: Problem, labels: np.ndarray, engine: Engine) -> None:
        self._problem, self._labels, self._engine = problem, labels, engine
        self._proposal = labels.copy()
        self._arcs = build_adjacency(problem)
        self._bits = _Bits(*np.empty((3, len(labels)), np.int32))
        room = len(self._arcs.head) + len(labels)
        self._pairs, self._capacities = np.empty((room, 2), np.int32), np.empty((room, 2))

    def __call__(self, move: Move) -> float:
        """Make the best such move, and return the change in energy."""
        costs, bits = self._problem.costs, self._bits
        moving, variables = _assign_bits(
            self._labels, self._problem.base_nodes, move.ranged, move.alpha, move.beta, bits
        )
        if not variables:
            return 0.0
        gain = np.zeros(variables)
        count = _add_terms(
            self._arcs, costs, bits, moving, move.alpha, gain, self._pairs, self._capacities
        )
        cut = self._engine(BinaryProblem(gain, self._pairs[:count], self._capacities[:count]))
        values = np.append(cut, [True, False])  # so that _ONE and _ZERO index their own values
        left = np.where(values[bits.leave[moving]], FREE, bits.kept[moving])
        self._proposal[moving] = np.where(values[bits.take[moving]], move.alpha, left)
        moved = moving[self._proposal[moving] != self._labels[moving]]
        return accept_if_better(self._arcs, costs, self._labels, self._proposal, moved)


@kernel
def _assign_bits(
    labels: np.ndarray, base: int, ranged: bool, alpha: int, beta: int, bits: _Bits
) -> tuple[np.ndarray, int]:
    """Number a move's variables. Return the nodes that may move, and the count of variables.

    A swap's alpha is not FREE.
    """
    take, leave, kept = bits.take, bits.leave, bits.kept
    moving = np.empty(len(labels), np.int32)
    count = variables = 0
    for node in range(len(labels)):
        label, auxiliary = labels[node], node >= base
        kept[node] = label
        take[node] = _ONE if label == alpha and alpha != FREE else _ZERO
        leave[node] = _ONE if label == alpha or label == FREE else _ZERO
        if beta == _EVERY_LABEL:
            moves = (label != alpha or (ranged and auxiliary)) and (auxiliary or alpha != FREE)
        else:
            moves = label == alpha or label == beta or (ranged and label == FREE)
            moves = moves and (auxiliary or beta != FREE)
        if not moves:
            continue
        moving[count] = node
        count += 1
        if beta != _EVERY_LABEL:
            kept[node] = beta
        if alpha == FREE:
            leave[node] = variables
        elif kept[node] == FREE or kept[node] == alpha:
            take[node], leave[node] = variables, _ONE
        else:
            take[node] = variables
            variables += ranged and auxiliary
            leave[node] = variables
        variables += 1
    return moving[:count], variables


@kernel
def _add_terms(
    arcs: Adjacency,
    costs: np.ndarray,
    bits: _Bits,
    moving: np.ndarray,
    alpha: int,
    gain: np.ndarray,
    pairs: np.ndarray,
    capacities: np.ndarray,
) -> int:
    """Fill in the move's binary problem. Returns the number of pairs."""
    first, head, weight = arcs.first, arcs.head, arcs.weight
    kind, (matrix, with_matrix) = arcs.kind, arcs.distances
    take, leave, kept = bits.take, bits.leave, bits.kept

    def add(count: int, u: int, v: int, if_u_only: float, if_v_only: float) -> int:
        if u >= 0 and v >= 0:
            pairs[count, 0], pairs[count, 1] = u, v
            capacities[count, 0], capacities[count, 1] = if_u_only, if_v_only
            return count + 1
        if u >= 0:
            gain[u] += if_v_only if v == _ONE else -if_u_only
        elif v >= 0:
            gain[v] += if_u_only if u == _ONE else -if_v_only
        return count

    count = 0
    for node in moving:
        a, b = take[node], leave[node]
        if a == b:
            gain[a] += costs[kept[node], node] - costs[alpha, node]
        else:
            if a >= 0:
                gain[a] += costs[FREE, node] - costs[alpha, node]
            if b >= 0:
                gain[b] += costs[kept[node], node] - costs[FREE, node]
            if a >= 0 and b >= 0:
                count = add(count, a, b, np.inf, 0.0)
        for arc in range(first[node], first[node + 1]):
            other, w = head[arc], weight[arc]
            other_a, other_b = take[other], leave[other]
            if other < node and (other_a >= 0 or other_b >= 0):
                continue
            if max(node, other) < with_matrix:
                now, if_here = w * matrix[kept[node], kept[other]], w * matrix[alpha, kept[other]]
                if other_a < 0:
                    gain[a] += now - if_here
                    continue
                own_gain, capacity = expansion_terms(now, if_here, w * matrix[kept[node], alpha])
                gain[a] += own_gain
                gain[other_a] += now - own_gain
                count = add(count, a, other_a, capacity, capacity)
                continue
            # The cost if only this node takes alpha, and if only the other does.
            # For the leave bits the two change places.
            here = w / 2 if kind[arc] == EDGE else 0.0 if kind[arc] == TO_PARENT else w
            there = w - here
            if kept[node] != kept[other]:
                if b >= 0:
                    gain[b] += here
                if other_b >= 0:
                    gain[other_b] += there
            elif a == b and other_a == other_b:
                here = there = w
            else:
                count = add(count, b, other_b, there, here)
            count = add(count, a, other_a, here, there)
    return count
