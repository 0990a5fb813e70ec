from dataclasses import replace
from pathlib import Path

import pytest

from ahnseg import AhnsegError, Config, load_config, load_model
from ahnseg.compat import migrate
from ahnseg.config import Weights
from ahnseg.pipeline.settings import resolve_settings

VERSION_1 = Path(__file__).parent.parent / "released/0.1.0/model.npz"


def test_unset_scales_follow_the_model_and_set_ones_do_not():
    old, new = load_model(VERSION_1), load_model()
    assert resolve_settings(Config(), old)[0].slic_sizes == (12, 22, 40)
    assert resolve_settings(Config(), new)[0].slic_sizes == (22,)
    assert resolve_settings(Config(slic_sizes=[22]), old)[0].slic_sizes == (22,)


def test_colour_cells_are_found_only_if_they_have_a_weight():
    assert resolve_settings(Config(), None)[0].colour_cell_sizes
    assert not resolve_settings(Config(weights={"colour_cell": 0}), None)[0].colour_cell_sizes


def test_weights_written_for_the_first_release_get_its_network_and_a_warning(caplog):
    migrate._announce.cache_clear()
    explicit = migrate.upgrade_refining_config(Config(weights={"contrast": 6}, format_version=1))
    assert "network of release 0.1.0" in caplog.text
    assert migrate.upgrade_refining_config(explicit) is explicit
    config, weights = resolve_settings(explicit, None)
    assert not config.shrink_superpixels
    assert (config.slic_sizes, config.colour_cell_sizes) == ((12, 22, 40), ())
    assert (weights.contrast, weights.segment, weights.region_evidence) == (6, 0.15, 1)


def test_each_choice_of_features_has_its_own_weights():
    choices = {"both": 1, "textons": 2, "pretrained": 3}
    weights = {name: {"full": Weights(contrast=value)} for name, value in choices.items()}
    model = replace(load_model(), weights=weights)
    for name, contrast in choices.items():
        assert resolve_settings(Config(features=name), model)[1].contrast == contrast


def test_a_missing_source_is_replaced_for_a_preset_and_refused_by_name(run, street_model):
    assert resolve_settings(load_config("fast"), load_model(VERSION_1))[0].features == "textons"
    with pytest.raises(AhnsegError, match="without the textons"):
        resolve_settings(Config(features="textons"), load_model(street_model))
    result = run("segment", "a.png", "--model", VERSION_1, "--features", "pretrained", status=2)
    assert "model.npz: was trained without the pretrained" in result.stderr
