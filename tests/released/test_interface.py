"""Names, parameters and flags may be added, but none that was released may go or move."""

import pytest
from released.interface import flags, signatures
from released.releases import EXPECTED, FOLDERS, each_of

import ahnseg
from ahnseg.config import SCALE_KEYS

# The changelog has the upgrade step for each.
CHANGED_DEFAULTS = {"Config": {"format_version": "2"}, "Segmenter": {"unlabelled": "'auto'"}}


@pytest.mark.parametrize("release", EXPECTED)
def test_every_name_and_method_is_still_there(release):
    methods = EXPECTED[release]["methods"]
    assert set(EXPECTED[release]["names"]) <= set(ahnseg.__all__)
    assert all(getattr(ahnseg, name) is not None for name in ahnseg.__all__)
    assert list(ahnseg.METHODS[: len(methods)]) == methods


@pytest.mark.parametrize(("release", "name"), each_of("signatures"))
def test_calls_mean_what_they_meant(release, name):
    old, new = EXPECTED[release]["signatures"][name], signatures()[name]
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    # Unset scales now follow the model, which test_stored_files.py checks by their results.
    defaults = {name: default for name, _, default in new}
    kept = {key: default for key, _, default in old if key not in SCALE_KEYS}
    assert {key: defaults[key] for key in kept} == kept | {
        key: default for key, default in CHANGED_DEFAULTS.get(name, {}).items() if key in kept
    }
    assert all(defaults[name] for name in defaults.keys() - {name for name, _, _ in old})


@pytest.mark.parametrize(("release", "command"), each_of("flags"))
def test_flags_take_what_they_took(release, command):
    old, new = EXPECTED[release]["flags"][command], flags()[command]
    for spelling, was in old.items():
        now = new[spelling]
        assert (now["flag"], now["multiple"]) == (was["flag"], was["multiple"])
        assert set(now["choices"]) >= set(was["choices"])
    required = ({name for name, flag in each.items() if flag["required"]} for each in (new, old))
    assert next(required) <= next(required)


def test_results_keep_their_attributes(streets, street_model):
    model = ahnseg.load_model(street_model)
    result = ahnseg.segment(FOLDERS["0.1.0"] / "photos/a.png", model)
    evaluation = ahnseg.evaluate(ahnseg.open_dataset("folder", streets), model)
    documented = [
        (model, "class_names colours seen_images fingerprint"),
        (result, "labels class_names network solution seconds report save"),
        (result.network, "layer_sizes unary free_cost edges edge_weights links link_weights"),
        (result.network, "shape node_count label_count split"),
        (result.solution, "labels energy method converged stopped iterations seconds"),
        (result.solution, "lower_bound gap history"),
        (result.solution.history[0], "move seconds energy lower_bound"),
        (result.solution, "optimal fixed_share tiles"),
        (evaluation, "images confusion unary_confusion failures report"),
    ]
    assert not [name for it, names in documented for name in names.split() if not hasattr(it, name)]
