"""Coordinate search over positive parameters, for scores that are costly and have no gradient."""

from collections.abc import Callable, Mapping, Sequence

Point = dict[str, float]
# A smaller gain in accuracy is noise, and following it would only overfit.
_LEAST_GAIN = 1e-4
_MOST_STEPS = 5


def coordinate_search(
    start: Point,
    names: Sequence[str],
    score: Callable[[list[Point]], list[float]],
    ceilings: Mapping[str, float],
) -> Point:
    """Double or halve each named parameter in turn, for as long as the score rises."""
    best, (best_score,) = start, score([start])
    for name in names:
        factors = [2.0, 0.5]
        for _ in range(_MOST_STEPS):
            values = [min(best[name] * f, ceilings.get(name, float("inf"))) for f in factors]
            trials = [best | {name: value} for value in values]
            scores = score(trials)
            winner = scores.index(max(scores))
            if scores[winner] < best_score + _LEAST_GAIN:
                break
            best, best_score, factors = trials[winner], scores[winner], [factors[winner]]
    return best
