"""A search over positive parameters, for scores that are costly and have no gradient."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

Point = dict[str, float]
_TRIALS = 8
_NARROWING = 0.7


def search(
    starts: Sequence[Point],
    spreads: Mapping[str, float],
    score: Callable[[list[Point]], list[float]],
    rounds: int,
    ceilings: Mapping[str, float],
    random: np.random.Generator,
) -> Point:
    """The best point seen, on an evolution strategy from the best of `starts`.

    Each round moves all the parameters in `spreads` at once, by up to that factor either way, and
    then centres on the better trials. Ties go to the earlier point.
    """
    seen = list(zip(score(list(starts)), starts, strict=True))
    base = _best(seen)
    names = [name for name in spreads if base[name] > 0]
    centre = np.log([base[name] for name in names])
    widths = np.log([spreads[name] for name in names])
    highest = np.log([ceilings.get(name, np.inf) for name in names])

    def point(logs: np.ndarray) -> Point:
        values = np.exp(np.minimum(logs, highest))
        return base | {name: float(f"{v:.3g}") for name, v in zip(names, values, strict=True)}

    for _ in range(rounds):
        # Opposite pairs cancel the pull of the parameters that do not matter.
        steps = random.choice([-1, -0.5, 0.5, 1], (_TRIALS // 2, len(names))) * widths
        trials = np.minimum(centre + np.concatenate([steps, -steps]), highest)
        points = list(map(point, trials))
        scores = score(points)
        seen += zip(scores, points, strict=True)
        better = np.argsort(-np.array(scores), kind="stable")[:3]
        centre, widths = np.average(trials[better], 0, [4, 2, 1]), widths * _NARROWING
    if rounds:
        seen += [(score([point(centre)])[0], point(centre))]
    return _best(seen)


def _best(seen: list[tuple[float, Point]]) -> Point:
    return max(seen, key=lambda entry: entry[0])[1]
