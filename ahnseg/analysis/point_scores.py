"""Score the reference points of `ahnseg sample`: each class's share and area, with its interval."""

from pathlib import Path

import numpy as np

from ahnseg.analysis.areas import point_weights, report_areas
from ahnseg.analysis.evaluate import FORMAT_VERSION, Evaluation
from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.config import Config, as_config
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.bands import pack_band_choice
from ahnseg.image.classes import VOID
from ahnseg.image.load import preprocess
from ahnseg.image.stored import read_bands
from ahnseg.labels.reference_points import OPEN, UNSURE, ReferencePoints, place_on_grid, read_points
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.segment import label_image

_ASSUMPTION = "This holds if the points' classes are right, and none was used in training."


def evaluate_points(
    points: str | Path,
    model: Model | str | Path | None = None,
    config: Config | str | Path | None = None,
    *,
    images: str | Path | None = None,
) -> Evaluation:
    """Estimate each class's share and area, from the labelled points of `sample_points`.

    Args:
        points: Their file.
        model: Score this model at the points, in place of the labels that they were drawn from.
            The shares and areas do not depend on it.
        config: A Config, a preset's name or the path of a config file, for that model.
        images: Its image, or a folder of them, if they have moved.

    Returns:
        An Evaluation, whose `report()` has the `areas`.

    Example:
        >>> import json, pathlib
        >>> path = pathlib.Path("points.geojson")
        >>> _ = ahnseg.sample_points("my-data/test/masks", path, count=99)
        >>> document = json.loads(path.read_text())
        >>> for point in document["features"]:  # here the labels are right at every point
        ...     point["properties"]["class"] = point["properties"]["mapped_as"]
        >>> _ = path.write_text(json.dumps(document))
        >>> sky = ahnseg.evaluate_points(path).report()["areas"]["per_class"]["class 0"]
        >>> sky["share_low"] < sky["mapped_share"] < sky["share_high"]
        True
    """
    found = read_points(Path(points))
    if not (is_known := found.answers >= 0).any():
        raise AhnsegError(f"{points}: no point has a class yet; run `ahnseg paint --points` on it")
    predicted, loaded = found.strata, as_model(model) if model else None
    entries = found.record["images"].values()
    if loaded and (config or any(each["model"] != loaded.fingerprint for each in entries)):
        predicted = _predict(found, SegmentOptions(as_config(config), loaded), images)
    truth, strata, predicted = (each[is_known] for each in (found.answers, found.strata, predicted))
    classes, weights = len(found.names), point_weights(strata, found.sizes)
    counts = confusion_matrix(truth, predicted, classes)
    weighted = np.bincount(truth * classes + predicted, weights, classes**2).reshape(counts.shape)
    by_stratum = confusion_matrix(truth, strata, classes)
    areas = report_areas(by_stratum, found.sizes, found.record["unit"], found.names)
    report = {
        "format_version": FORMAT_VERSION,
        "images": len(entries),
        **Accuracy(weighted).figures(found.names),
        "areas": areas | {"assumes": _ASSUMPTION},
        "sample": {
            "design": found.record["design"],
            "seed": found.record.get("seed"),
            "labelled": len(truth),
            "unsure": int(np.sum(found.answers == UNSURE)),
            "open": int(np.sum(found.answers == OPEN)),
        },
        "model": loaded and loaded.identity(),
    }
    return Evaluation(len(entries), counts, counts, (), found.names, weighted, report)


def _predict(
    found: ReferencePoints, options: SegmentOptions, images: str | Path | None
) -> np.ndarray:
    """Label the images with a model, and return its class at each point that has an answer."""
    model, predicted = options.model, found.strata.copy()
    assert model
    if unknown := set(model.class_names) - set(found.names):
        raise AhnsegError(
            f"{found.path}: has no class {min(unknown)!r}, which {model.name} has; leave "
            f"{param('model')} out, or give one of the same classes"
        )
    choice = pack_band_choice(None, None, None, None, True, found.record.get("series"))
    labelled = np.flatnonzero(found.answers >= 0)
    for name in dict.fromkeys(found.points[number]["image"] for number in labelled):
        path = found.image_of(name, Path(images) if images else None)
        stored = read_bands(path, choice, model.preprocessing, found.labels_of(name))
        result = label_image(open_inputs(Inputs(preprocess(stored, model.preprocessing)), options))
        with error_context(path):
            for number in (n for n in labelled if found.points[n]["image"] == name):
                label = result.numbers[place_on_grid(result.image.grid, found.points[number])]
                if label == VOID:
                    raise AhnsegError("has no data at some points; give the image that they are of")
                predicted[number] = found.names.index(model.class_names[label])
    return predicted
