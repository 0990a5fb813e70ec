"""The names of methods and engines, importable without loading a kernel."""

METHODS = (
    "range-expansion",
    "range-swap",
    "alpha-expansion",
    "alpha-beta-swap",
    "trws",
    "bp",
    "icm",
)
MAXFLOWS = ("push-relabel", "bk")
MAX_ITERATIONS = 500
