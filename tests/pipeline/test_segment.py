import dataclasses

import numpy as np
import pytest
from PIL import Image
from scenes import street
from skimage import data

import ahnseg
from ahnseg import Config, higher_order_energy, load_model, segment
from ahnseg.config import SCALE_KEYS, STRUCTURES, Weights
from ahnseg.hierarchy.build import build_network
from ahnseg.image.load import open_flat_image
from ahnseg.network.energy import is_consistent
from ahnseg.pipeline import settings
from ahnseg.pipeline.scorers import ModelScorer
from ahnseg.pipeline.steps import prepare_one_network
from ahnseg.runtime.folders import BUNDLED_MODEL


@pytest.fixture(scope="module")
def cat():
    return segment(data.chelsea())


def test_the_bundled_model_is_small_and_knows_a_cat_and_a_face(cat):
    assert BUNDLED_MODEL.stat().st_size <= 15_000_000
    assert cat.report()["class_shares"]["cat"] > 0.8
    result = segment(data.astronaut()[:240, 60:380])
    assert result.class_names[result.labels[120, 165]] == "face"


def test_the_same_input_gives_the_same_labels(cat):
    again = segment(Image.fromarray(data.chelsea()))
    assert cat.labels.shape == (300, 451)
    assert np.array_equal(again.labels, cat.labels)
    assert again.solution.energy == cat.solution.energy


def test_the_report_adds_up(cat):
    report = cat.report()
    assert sum(report["terms"].values()) == pytest.approx(report["energy"])
    assert report["history"][-1]["energy"] == pytest.approx(report["energy"])
    assert report["initial_energy"] > report["energy"] > 0
    assert cat.network.unary.min() >= 0
    assert report["higher_order_energy_is"] == "exact"
    assert [layer["nodes"] for layer in report["layers"]] == list(cat.network.layer_sizes)
    assert sum(report["class_shares"].values()) == pytest.approx(1)
    base = cat.solution.labels[: cat.network.layer_sizes[0]]
    assert higher_order_energy(cat.network, base).energy == pytest.approx(report["energy"])


def test_any_weights_give_a_consistent_hierarchy_with_no_negative_cost(cat):
    random, names = np.random.default_rng(0), list(vars(Weights()))
    networks = [
        build_network(cat.whole.evidence, structure, weights)
        for structure, weights in load_model().weights["both"].items()
    ]
    for _ in range(16):
        values = {name: random.choice([0, 1e-3, 1, 1e4]) for name in names}
        values |= {name: 0.499 for name in names if name.endswith("truncation")}
        values |= {name: random.choice([0, 1, 8]) for name in ("emphasis", "class_balance")}
        networks.append(build_network(cat.whole.evidence, "full", Weights(**values)))
    assert all(is_consistent(network) and network.unary.min() >= 0 for network in networks)


def test_the_default_has_both_sources_and_every_kind_of_region(cat):
    settings = cat.report()["settings"]
    assert settings["features"] == "both"
    assert all(settings[key] for key in SCALE_KEYS)
    assert len(cat.network.layer_sizes) == 3


def test_textons_alone_load_nothing_pretrained(monkeypatch):
    monkeypatch.setattr(settings, "load_dinov2", None)
    result = segment(data.astronaut()[:240, 60:380], config=Config(features="textons"))
    assert result.class_names[result.labels[120, 165]] == "face"


def test_the_pipeline_can_stop_at_the_network(cat):
    network = prepare_one_network(
        open_flat_image(data.chelsea()), ModelScorer(load_model(), Config())
    ).network
    assert ahnseg.energy(network, cat.solution.labels) == cat.solution.energy


@pytest.mark.parametrize(
    ("structure", "layers"), list(zip(STRUCTURES, [1, 1, 2, 2, 3], strict=True))
)
def test_structures_have_their_layers(structure, layers):
    network = segment(street(20)[0], load_model(), Config(structure=structure)).network
    assert len(network.layer_sizes) == layers
    assert (len(network.edges) == 0) == (structure == "unaries")


@pytest.mark.parametrize("shape", [(1, 1), (1, 5000), (5000, 1), (2, 3), (40, 60)])
def test_odd_sizes_and_flat_colour(shape):
    flat = np.full((*shape, 3), 90, np.uint8)
    result = segment(flat)
    assert result.labels.shape == shape
    assert result.report()["hierarchically_consistent"]
    assert ahnseg.refine(flat, np.full(shape, 0.9)).labels.all()


@pytest.mark.slow
def test_accuracy_on_a_sample_of_msrc(msrc_root):
    """A guard against features drifting away from the stored model, not a way to choose one."""
    dataset = ahnseg.open_dataset("msrc", msrc_root)
    sample = dataclasses.replace(dataset, splits={"test": dataset.split("val")[::6]})
    assert ahnseg.evaluate(sample, jobs=2).report()["global_accuracy"] > 0.95
