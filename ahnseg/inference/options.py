"""The methods, the engines and the limits of a solve. Importing this loads no kernel."""

from importlib.util import find_spec
from numbers import Integral

from ahnseg.errors import UsageError, check_name, param, require, within

# Each method's module in this package, and its function. They are imported on demand, as message
# passing needs SciPy's sparse graphs, which are slow to load.
IMPLEMENTATIONS = {
    "range-expansion": ("moves.methods", "range_expansion"),
    "range-swap": ("moves.methods", "range_swap"),
    "alpha-expansion": ("moves.methods", "alpha_expansion"),
    "alpha-beta-swap": ("moves.methods", "alpha_beta_swap"),
    "trws": ("message_passing", "trws"),
    "bp": ("message_passing", "belief_propagation"),
    "icm": ("moves.icm", "icm"),
    "exact": ("exact.branch_and_bound", "exact"),
}
METHODS = tuple(IMPLEMENTATIONS)
# These need a metric. Each has a counterpart that does not.
EXPANSIONS = {"range-expansion": "range-swap", "alpha-expansion": "alpha-beta-swap"}
MAXFLOWS = ("push-relabel", "bk")
MAX_ITERATIONS = 500
PROOF_SECONDS = 60.0


def check_options(method: str, maxflow: str, max_iterations: int, time_limit: float | None) -> None:
    check_name("method", method, METHODS)
    check_name("maxflow", maxflow, MAXFLOWS)
    if maxflow == "bk" and not find_spec("maxflow"):
        raise UsageError(
            f"{param('maxflow', 'bk')} needs PyMaxflow, which has no wheel for this Python and "
            "platform; with a C++ compiler, run `pip install PyMaxflow`, or use the default, "
            "push-relabel"
        )
    whole = isinstance(max_iterations, Integral) and within(max_iterations, 1)
    require(whole, "max_iterations", max_iterations, "a whole number from 1 up")
    timed = time_limit is None or (within(time_limit, 0) and time_limit > 0)
    require(timed, "time_limit", time_limit, "a number of seconds above 0")
