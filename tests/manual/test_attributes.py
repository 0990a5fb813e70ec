"""Results have the attributes that the manual shows."""

from released.releases import FOLDERS

import ahnseg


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
