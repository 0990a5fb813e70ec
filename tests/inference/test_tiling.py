import numpy as np
import pytest
from brute_force import energies, every_option, labellings, lowest, random_labels, random_network
from scenes import street

from ahnseg import Config, Network, energy, refine
from ahnseg.inference import tiling
from ahnseg.inference.problem import costs_by_label, fold
from ahnseg.inference.tiling import persistent_nodes


def test_a_folded_problem_differs_from_the_whole_by_a_constant():
    for seed in range(60):
        network = random_network(seed)
        labels = random_labels(network, seed)
        nodes = np.sort(np.random.default_rng(seed).permutation(7)[: 1 + seed % 4])
        part = fold(network, nodes, costs_by_label(network, nodes), labels)
        options = [o if v in nodes else [labels[v]] for v, o in enumerate(every_option(network))]
        rows = labellings(options).astype(np.int32)
        assert np.ptp(energies(network, rows) - [part.measure(row[nodes]) for row in rows]) == 0


def test_certain_nodes_together_extend_to_an_optimum():
    found = 0
    for seed in range(300):
        plain = random_network(seed, labels=2 + seed % 2, sizes=(6, 1))
        pairs = plain.edges, plain.edge_weights, plain.links, plain.link_weights
        network = Network((6, 1), plain.unary * (1 + seed % 4), plain.free_cost, *pairs)
        options, (cheapest, certain) = every_option(network), persistent_nodes(network)
        for node in np.flatnonzero(certain):
            options[node] = [cheapest[node]]
        found += certain.sum()
        assert lowest(network, options) == lowest(network)
    assert found > 300


def test_tiles_come_close_to_one_solve_and_say_that_they_were_used(monkeypatch):
    photo, truth = street(1, 108, 144)
    logits = 2 * np.eye(4)[truth] + np.random.default_rng(0).normal(size=(108, 144, 4))
    monkeypatch.setattr(tiling, "TILE_BYTES", 3_000_000)
    tiled, whole = (
        refine(photo, logits, kind="logits", config=Config(tiles=t, keep_small=False))
        for t in (True, False)
    )
    assert (tiled.report()["tiles"], whole.report()["tiles"]) == (8, 1)
    assert (tiled.labels == whole.labels).mean() > 0.995
    history = [step.energy for step in tiled.solution.history]
    assert np.all(np.diff(history) <= 1e-6)
    assert history[-1] == pytest.approx(energy(tiled.network, tiled.solution.labels))
    assert history[-1] == pytest.approx(whole.solution.energy, rel=1e-3)


@pytest.mark.parametrize("structure", ["unaries", "pixel-crf", "robust-pn", "full"])
def test_networks_built_without_checks_pass_them(structure):
    photo, truth = street(1)
    built = refine(
        photo, np.eye(4)[truth], kind="logits", config=Config(structure=structure)
    ).network
    checked = Network(**vars(built))
    for name, value in vars(checked).items():
        assert np.array_equal(value, vars(built)[name])
        assert np.asarray(value).dtype == np.asarray(vars(built)[name]).dtype
