"""Lower bounds from the linear relaxation: by Chambolle and Pock's method, or by TRW-S.

Every edge that is not within the core is replaced by its duals, which never cost more than it does.
The other nodes then stand alone, so the core's optimum plus their least prices is a lower bound.
That bound meets the labelling's energy once the core's optimum agrees with its surroundings.

This is for problems with no links. A region would draw all of its children into the core.

Every node holds shares of the labels, and every pair a dual for each label. Any duals within their
ranges give a lower bound, so it may stop at any time. To save work, the labels that are not in play
are merged into one, at the least of their costs, which can only lower an energy.

The primal-dual method has one dual for each pair and label, which is enough only for Potts edges.
"""

from typing import NamedTuple

import numpy as np

from ahnseg.inference.exact.persistency import labels_in_use
from ahnseg.inference.message_passing import Messages
from ahnseg.inference.problem import Problem, weight_at_nodes
from ahnseg.network.network import FREE
from ahnseg.runtime.compiled import inlined, kernel

# The dual steps grow with this, and the primal steps shrink.
_BALANCE = 0.3
_MIXED = -1
# Gains fall off as 1 / iterations², so what is to come is about the last one times the iterations.
_HOPE = 4
# A label that leads by this share of its node's weight is half in doubt.
_SLIGHT_MARGIN = 0.01


class Duals(NamedTuple):
    """The state of a relaxation, from which its bound follows.

    An edge adds its row of `values` to the costs of its first end, and takes it from those of its
    second. `prices` are the nodes' costs after that, shaped like a Problem's. `columns` gives
    each label's column of `values`, and last that of FREE, which holds zeros.
    """

    values: np.ndarray
    columns: np.ndarray
    prices: np.ndarray

    @property
    def size_in_bytes(self) -> int:
        return self.values.nbytes + self.prices.nbytes


def slack_nodes(problem: Problem, duals: Duals, labels: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark where `labels` pay more than the bound counts. The rest add up to under `tolerance`."""
    negligible = tolerance / (problem.node_count + len(problem.edges))
    own_price = duals.prices[labels, np.arange(len(labels))]
    marked = own_price - duals.prices.min(axis=0) > negligible
    first, second = labels[problem.edges.T]
    distance = np.where((first == FREE) | (second == FREE), 0.5, 1.0) * (first != second)
    rows = np.arange(len(problem.edges))
    counted = duals.values[rows, duals.columns[first]] - duals.values[rows, duals.columns[second]]
    marked[problem.edges[problem.edge_weights * distance - counted > negligible]] = True
    return np.asarray(marked)


def with_neighbours(problem: Problem, marked: np.ndarray, rings: int) -> np.ndarray:
    """Return the marked nodes with those that are at most `rings` edges away."""
    marked, edges = marked.copy(), problem.edges
    for _ in range(rings):
        marked[edges[marked[edges[:, 0]] | marked[edges[:, 1]]]] = True
    return marked


def core_problem(problem: Problem, duals: Duals, in_core: np.ndarray) -> tuple[Problem, float]:
    """Return the problem over the marked nodes, and what the other nodes add to its bound."""
    nodes, position = np.flatnonzero(in_core), np.cumsum(in_core, dtype=np.int32) - 1
    inside = in_core[problem.edges]
    added = np.zeros((len(nodes), duals.values.shape[1]))
    for end, sign in ((0, 1), (1, -1)):
        crossing = inside[:, end] & ~inside[:, 1 - end]
        np.add.at(added, position[problem.edges[crossing, end]], sign * duals.values[crossing])
    costs = problem.costs.take(nodes, 1) + added.T[duals.columns]
    within = inside.all(axis=1)
    edges, weights = position[problem.edges[within]], problem.edge_weights[within]
    edges.flags.writeable = weights.flags.writeable = False  # as the kernels were compiled for
    base_nodes = int(np.isinf(costs[FREE]).sum())
    core = Problem(base_nodes, costs, edges, weights, problem.links, problem.link_weights)
    return core, float(duals.prices.min(axis=0)[~in_core].sum())


class _Pairs(NamedTuple):
    """Edges, then links as (parent, child). A dual lies within `low` and `low + weight`."""

    ends: np.ndarray
    weight: np.ndarray
    low: np.ndarray


class _State(NamedTuple):
    """Columns are the labels in play, the merged rest, and FREE, which has no dual.

    `duals` has a row a pair, and the others a row a node. `prices` are the `costs` with the duals
    added, and `ahead` is the `shares` carried on by their last step.
    """

    costs: np.ndarray
    prices: np.ndarray
    shares: np.ndarray
    ahead: np.ndarray
    duals: np.ndarray


class Relaxation:
    """The linear relaxation, solved by Chambolle and Pock's primal-dual method."""

    def __init__(self, problem: Problem, labels: np.ndarray) -> None:
        self._problem, self.in_play = problem, labels_in_use(labels, problem)
        self._pairs = _Pairs(
            np.concatenate([problem.edges, problem.links[:, ::-1]]),
            np.concatenate([problem.edge_weights, problem.link_weights]),
            np.concatenate([-problem.edge_weights / 2, np.zeros(len(problem.links))]),
        )
        self.node_weights = weight_at_nodes(problem)
        self.work = len(self._pairs.ends)
        self._steps = 1 / (_BALANCE * np.maximum(self.node_weights, 1e-100))
        shares = np.eye(len(self.in_play) + 2)[self._columns()[labels]]
        self._start(shares, np.zeros((len(self._pairs.ends), len(self.in_play) + 1)))

    @staticmethod
    def memory_needed(problem: Problem, in_play: int) -> int:
        rows = len(problem.edges) + len(problem.links) + 4 * problem.node_count
        return 16 * rows * (in_play + 4)

    def advance(self, iterations: int) -> tuple[float, float]:
        """Iterate. Return a lower bound, and the shares' energy, which no bound here passes."""
        _iterate(self._pairs, self._state, self._steps, _BALANCE, iterations)
        return _values(self._pairs, self._state)

    def rounded(self) -> np.ndarray:
        """Round the relaxed labelling: each node takes the label of which it holds most."""
        columns = self._state.shares.argmax(axis=1)
        labels = np.array([*self.in_play, 0, FREE], np.int32)[columns]
        merged = columns == len(self.in_play)
        labels[merged] = self._best_of_rest[merged]
        return labels

    def doubt(self) -> np.ndarray:
        """Return the share that each node gives to other labels than its first."""
        return np.asarray(1 - self._state.shares.max(axis=1))

    def reduced_costs(self) -> np.ndarray:
        """Return how far above the last bound each label puts any energy, shaped as the costs."""
        prices = self._prices()
        return np.asarray(prices - prices.min(axis=0))

    def duals(self) -> Duals:
        values = np.pad(self._state.duals, ((0, 0), (0, 1)))
        return Duals(values, self._columns(), self._prices())

    def wanted_label(self) -> int | None:
        """Return the merged label that the shares lean on most, if they lean on any."""
        fixed = self._state.shares[:, len(self.in_play)]
        return int(np.bincount(self._best_of_rest, fixed).argmax()) if fixed.max() > 0.05 else None

    def bring_into_play(self, label: int) -> None:
        """Give a merged label a column of its own.

        It keeps the merged label's duals, so the bound does not fall.
        """
        rest, state, own = len(self.in_play), self._state, self._best_of_rest == label
        shares = np.insert(state.shares, rest, state.shares[:, rest] * own, axis=1)
        shares[own, rest + 1] = 0
        self.in_play = [*self.in_play, label]
        self._start(shares, np.insert(state.duals, rest, state.duals[:, rest], axis=1))

    def _prices(self) -> np.ndarray:
        """Return the problem's costs with the duals added."""
        added = self._state.prices[:, :FREE] - self._state.costs[:, :FREE]
        prices = self._problem.costs.copy()
        prices[:FREE] += added.T[self._columns()[:FREE]]
        return prices

    def _columns(self) -> np.ndarray:
        """Return the column of each label, and last of FREE."""
        columns = np.full(len(self._problem.costs), len(self.in_play))
        columns[self.in_play], columns[FREE] = range(len(self.in_play)), len(self.in_play) + 1
        return columns

    def _start(self, shares: np.ndarray, duals: np.ndarray) -> None:
        own = self._problem.costs
        rest = own[:FREE].copy()
        rest[self.in_play] = 1e30  # hopeless, should every label be in play
        self._best_of_rest = rest.argmin(axis=0)
        costs = np.ascontiguousarray(np.vstack([own[self.in_play], rest.min(axis=0), own[FREE]]).T)
        self._state = _State(costs, np.empty_like(costs), shares, shares.copy(), duals)
        _values(self._pairs, self._state)


@kernel
def _iterate(pairs: _Pairs, state: _State, steps: np.ndarray, balance: float, count: int) -> None:
    """Run `count` primal-dual iterations.

    Pairs whose ends are wholly at one label cannot move, and nodes at rest are passed over.
    """
    ends, weight, low = pairs.ends, pairs.weight, pairs.low
    prices, shares, ahead, duals = state.prices, state.shares, state.ahead, state.duals
    nodes, columns = shares.shape
    restless, moved = np.ones(nodes, np.bool_), np.empty(columns)
    whole = np.full(nodes, _MIXED, np.int32)
    for _ in range(count):
        for pair in range(len(ends)):
            one, other = np.uint32(ends[pair, 0]), np.uint32(ends[pair, 1])
            if whole[one] == whole[other] and whole[one] != _MIXED:
                continue
            step, least = balance * weight[pair] / 2, low[pair]
            most, changed = least + weight[pair], False
            for column in range(columns - 1):
                old = duals[pair, column]
                new = min(
                    max(old + step * (ahead[one, column] - ahead[other, column]), least), most
                )
                duals[pair, column] = new
                prices[one, column] += new - old
                prices[other, column] -= new - old
                changed |= new != old
            restless[one] |= changed
            restless[other] |= changed
        for node in range(nodes):
            if not restless[node]:
                continue
            cheapest = np.inf
            for column in range(columns):
                cheapest = min(cheapest, prices[node, column])
            for column in range(columns):
                moved[column] = shares[node, column] - steps[node] * (
                    prices[node, column] - cheapest
                )
            level, changed, only = _water_level(moved), False, _MIXED
            for column in range(columns):
                old, new = shares[node, column], max(moved[column] - level, 0.0)
                if new > 1 - 1e-14:
                    new, only = 1.0, column
                shares[node, column], ahead[node, column] = new, 2 * new - old
                changed |= new != old
            restless[node], whole[node] = changed, _MIXED if changed else only


@inlined
def _water_level(values: np.ndarray) -> float:
    """Find the level above which the values add up to 1 (Michelot's projection on the simplex)."""
    level, above = -1.0, len(values) + 1  # the largest value is at least 0
    while True:
        total, count = 0.0, 0
        for value in values:
            if value > level:
                total, count = total + value, count + 1
        if count >= above:
            return level
        level, above = (total - 1) / count, count


@kernel
def _values(pairs: _Pairs, state: _State) -> tuple[float, float]:
    """Return the bound and the shares' energy.

    Prices are summed afresh, so no rounding builds up.
    """
    ends, weight, low = pairs.ends, pairs.weight, pairs.low
    costs, prices, shares, duals = state.costs, state.prices, state.shares, state.duals
    nodes, columns = costs.shape
    bound = energy = 0.0
    for node in range(nodes):
        for column in range(columns):
            prices[node, column] = costs[node, column]
            if shares[node, column] > 0:
                energy += shares[node, column] * costs[node, column]
    for pair in range(len(ends)):
        one, other = ends[pair, 0], ends[pair, 1]
        for column in range(columns - 1):
            prices[one, column] += duals[pair, column]
            prices[other, column] -= duals[pair, column]
            margin = shares[one, column] - shares[other, column]
            energy += low[pair] * margin + weight[pair] * max(margin, 0.0)
    for node in range(nodes):
        cheapest = np.inf
        for column in range(columns):
            cheapest = min(cheapest, prices[node, column])
        bound += cheapest
    return bound, energy


class MessageRelaxation:
    """The linear relaxation, solved by TRW-S. It is used as `Relaxation` is, with every label."""

    def __init__(self, problem: Problem) -> None:
        self._messages = Messages(problem, reweighted=True, keeps_beliefs=True)
        self._bound, self._iterations = 0.0, 0
        self.node_weights = weight_at_nodes(problem)
        self.work = (len(problem.edges) + len(problem.links)) * problem.label_count

    @staticmethod
    def memory_needed(problem: Problem) -> int:
        rows = len(problem.edges) + len(problem.links) + 4 * problem.node_count
        return 8 * rows * (problem.label_count + 8)

    def advance(self, iterations: int) -> tuple[float, float]:
        """Pass messages, and return a lower bound and a guess of how high it can get."""
        for _ in range(iterations):
            earlier, self._bound = self._bound, self._messages.pass_backwards()
            self._messages.pass_forwards()
        self._iterations += iterations
        to_come = _HOPE * self._iterations * (self._bound - earlier)
        return self._bound - self._messages.rounding, self._bound + to_come

    def rounded(self) -> np.ndarray:
        return self._messages.labels()

    def doubt(self) -> np.ndarray:
        margin = np.partition(self.reduced_costs(), 1, axis=0)[1]
        return np.asarray(
            1 / (1 + margin / (_SLIGHT_MARGIN * np.maximum(self.node_weights, 1e-100)))
        )

    def reduced_costs(self) -> np.ndarray:
        return self._messages.beliefs()
