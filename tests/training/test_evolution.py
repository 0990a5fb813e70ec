import numpy as np

from ahnseg.training.weight_search import search


def climb(height, ceilings):
    def score(points):
        return [height(np.log(point["a"]), np.log(point["b"])) for point in points]

    start, spreads = {"a": 1.0, "b": 1.0, "fixed": 7.0}, {"a": 3, "b": 3}
    return search([start], spreads, score, 4, ceilings, np.random.default_rng(0))


def test_it_follows_a_ridge_on_which_no_single_doubling_helps():
    best = climb(lambda a, b: a + b - 3 * abs(a - b), {})
    assert min(best["a"], best["b"]) > 2
    assert best["fixed"] == 7


def test_it_keeps_to_ceilings_and_stays_put_on_a_plain():
    assert climb(lambda a, b: a, {"a": 1.5})["a"] == 1.5
    assert climb(lambda a, b: 0, {}) == {"a": 1, "b": 1, "fixed": 7}
