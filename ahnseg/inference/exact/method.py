"""The `exact` method: range expansion, and then a proof of the optimum, within budgets."""

from math import ldexp

from ahnseg.inference.exact.costs import has_whole_costs, normalised
from ahnseg.inference.exact.proving import Prover
from ahnseg.inference.moves.methods import range_expansion
from ahnseg.inference.options import PROOF_SECONDS
from ahnseg.inference.run import CONVERGED, MEMORY_LIMIT, TIME_LIMIT, TOLERANCE, Run
from ahnseg.runtime.limits import memory_limit
from ahnseg.runtime.messages import log

PROOF_BYTES = 2 << 30
_SECONDS_BETWEEN_REPORTS = 5
# Below this, a grain could be lost in rounding.
_FINEST_GRAIN = 1e-8


def exact(run: Run) -> str:
    run.time_limit = run.time_limit or PROOF_SECONDS
    range_expansion(run)
    run.proved_excess, run.fixed_share, whole = 0.0, 1.0, has_whole_costs(run.problem)
    # A much better labelling calls for a finer tolerance, and so for another proof.
    while excess := run.problem.excess(run.labels):
        _prove(run, excess, whole)
        if run.is_optimal or run.out_of_time or run.problem.excess(run.labels) > excess / 2:
            break
    run.energy = run.problem.measure(run.labels)
    run.lower_bound = run.energy - max(run.problem.excess(run.labels) - run.proved_excess, 0)
    run.record("proof")
    return CONVERGED if run.is_optimal else TIME_LIMIT if run.out_of_time else MEMORY_LIMIT


def _prove(run: Run, excess: float, whole: bool) -> None:
    problem, power = normalised(run.problem, excess)
    floor, reported = run.problem.measure(run.labels) - excess, run.seconds

    def watch(energy: float, bound: float) -> None:
        nonlocal reported
        if (
            run.seconds < 1.2 * run.history[-1].seconds
            and run.seconds < reported + _SECONDS_BETWEEN_REPORTS
        ):
            return
        run.energy, run.lower_bound = (floor + ldexp(value, power) for value in (energy, bound))
        run.record("bounding")
        if run.seconds >= reported + _SECONDS_BETWEEN_REPORTS:
            reported = run.seconds
            log.info(
                "Proving the optimum: %.0f s of at most %g, gap %.3g%%",
                reported,
                run.time_limit,
                100 * (run.energy - run.lower_bound) / (abs(run.history[-1].energy) or excess),
            )

    grain = ldexp(0.5, -power) if whole else 0.0
    memory = min(PROOF_BYTES, memory_limit() / 4)
    prover = Prover(lambda: run.out_of_time, watch, memory, grain if grain > _FINEST_GRAIN else 0.0)
    run.proved_excess = ldexp(prover.bound(problem, run.labels, TOLERANCE / 8), power)
    run.fixed_share = prover.fixed_share
