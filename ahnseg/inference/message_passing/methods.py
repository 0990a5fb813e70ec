"""TRW-S and sequential min-sum belief propagation."""

import numpy as np

from ahnseg.inference.message_passing.messages import Messages
from ahnseg.inference.run import CONVERGED, Run

# TRW-S has converged when this many iterations add less than this share of the remaining gap.
_PATIENCE, _STALL = 10, 1e-4


def trws(run: Run) -> str:
    messages = Messages(run.problem, reweighted=True, keeps_beliefs=False)
    bounds: list[float] = []
    floor = float(run.problem.costs.min(axis=0).sum())
    while not (limit := run.next_iteration()):
        bounds.append(messages.pass_backwards())
        run.lower_bound = bounds[-1] - messages.rounding
        run.proved_excess = max(run.lower_bound - floor, 0.0)
        messages.pass_forwards()
        run.offer(messages.labels())
        run.record(f"iteration {run.iterations}")
        gap = run.energy - bounds[-1]
        stalled = len(bounds) > _PATIENCE and bounds[-1] - bounds[-1 - _PATIENCE] <= _STALL * gap
        if stalled or gap <= 1e-11 * abs(run.energy):
            return CONVERGED
    return limit


def belief_propagation(run: Run) -> str:
    messages = Messages(run.problem, reweighted=False, keeps_beliefs=True)
    tolerance = 1e-9 * float(np.median(messages.weights)) if len(messages.weights) else 0.0
    while not (limit := run.next_iteration()):
        messages.pass_backwards()
        drift = messages.pass_forwards()
        run.offer(messages.labels())
        run.record(f"iteration {run.iterations}")
        if drift <= tolerance:
            return CONVERGED
    return limit
