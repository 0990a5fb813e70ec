"""Tell whether a matrix of label costs is Potts, a metric or neither, and what that guarantees."""

import numpy as np

POTTS, METRIC, SEMI_METRIC = "Potts", "metric", "semi-metric"
# Costs that were computed in 32 bits may break the triangle inequality by this share.
_ROUNDING = 1e-6


def potts_cost(label_costs: np.ndarray) -> float | None:
    """Return what every change of label costs, if they all cost the same."""
    changes = _changes(label_costs)
    return None if changes.size and changes.min() < changes.max() else float(label_costs.max())


def shortcut(label_costs: np.ndarray) -> tuple[int, int, int] | None:
    """Find labels a, b and c, such that a to c costs more than going by way of b.

    A metric has none.
    """
    for by_way_of, costs in enumerate(label_costs):
        is_shorter = (costs[:, None] + costs) * (1 + _ROUNDING) < label_costs
        if is_shorter.any():
            start, end = np.argwhere(is_shorter)[0].tolist()
            return start, by_way_of, end
    return None


def kind_of(label_costs: np.ndarray | None) -> str:
    if label_costs is None or potts_cost(label_costs) is not None:
        return POTTS
    return SEMI_METRIC if shortcut(label_costs) else METRIC


def approximation_factor(label_costs: np.ndarray | None) -> float | None:
    """Return range expansion's approximation factor, from section 4.1 of the paper.

    There is none for a semi-metric, or if two labels are 0 apart.
    """
    kind = kind_of(label_costs)
    if label_costs is None or kind == POTTS:
        return 4.0
    changes = _changes(label_costs)
    with np.errstate(divide="ignore", over="ignore"):
        factor = 2 * max(2, changes.max() / changes.min())
    return float(factor) if kind == METRIC and np.isfinite(factor) else None


def _changes(label_costs: np.ndarray) -> np.ndarray:
    return np.asarray(label_costs[~np.eye(len(label_costs), dtype=np.bool_)])
