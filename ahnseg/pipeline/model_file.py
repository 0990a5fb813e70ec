"""Save and load models, as plain arrays and JSON that outlive library versions.

The tables of keys never change, whatever the code calls its fields. After renaming a field, give
the key that it had: `_keys("weights", offset="bias")`.
"""

import hashlib
import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ahnseg.backbones.backbone import Backbone
from ahnseg.backbones.weights import dinov2_from_folder
from ahnseg.compat.first_bands import FirstBandSource, FirstProjection, FirstRendering
from ahnseg.compat.lite2 import Lite2Source
from ahnseg.compat.migrate import StoredModel, migrate_model
from ahnseg.compat.region_classifiers import RegionClassifier, TextonsWithRegions
from ahnseg.config import FEATURES, Weights
from ahnseg.errors import AhnsegError, UsageError, error_context, param, require
from ahnseg.image.classes import ClassTable
from ahnseg.image.normalize import ContrastLimits, Projection, Ranges, Rendering
from ahnseg.image.preprocessing import BandPreprocessing, PhotoPreprocessing, Preprocessing
from ahnseg.io.npz import Declared, check_version, flatten, npz_bytes, read_arrays, unflatten
from ahnseg.io.source import Source
from ahnseg.io.write import write_output
from ahnseg.objects.chooser import Chooser
from ahnseg.objects.finder import ObjectFinder, ObjectSettings
from ahnseg.pipeline.model import Model, TrainingScale
from ahnseg.runtime.folders import BUNDLED_MODEL
from ahnseg.unaries.classifiers import MLP, Stacker
from ahnseg.unaries.pretrained import Pass, PretrainedSource
from ahnseg.unaries.textons.classifier import FirstLearners, Stack, Stumps, TextonSource
from ahnseg.unaries.textons.encoding import Dictionary, Mixture
from ahnseg.unaries.trees import Trees
from ahnseg.unaries.volumes import VolumeSource

Record = TypeVar("Record")
FORMAT_VERSION = 10
# The type of each record under `learned.`, unless an older file has its own.
_KINDS: dict[str, type] = {
    "pretrained": PretrainedSource,
    "textons": TextonSource,
    "projection": Projection,
}
_HALF_PRECISION_FROM = 20_000
Arrays = dict[str, np.ndarray]


def _keys(named_alike: str, **renamed: str) -> dict[str, str]:
    """Map each field to its stored key."""
    return {name: name for name in named_alike.split()} | renamed


_PRETRAINED = _keys("passes classifiers mirror_helps step coarse_cell first_trees trees")
_PROJECTION = _keys("mean axes rendering")
_RENDERING = _keys("black middle to_guide lab_gains quantiles")

# An array's name is the path of these keys and of positions in tuples, joined by dots.
ARRAY_KEYS: dict[type, dict[str, str]] = {
    MLP: _keys("hidden_weights hidden_bias output_weights output_bias"),
    Stacker: _keys("weights bias"),
    PretrainedSource: _PRETRAINED,
    Pass: _keys("side depths tile neighbours"),
    VolumeSource: _keys("first later reaches cell trees"),
    Trees: _keys("features thresholds leaves"),
    TextonSource: _keys("long_side dictionaries first stack"),
    Dictionary: _keys("centre projection words region_mixture scene_mixture kind"),
    Mixture: _keys("means deviations log_weights"),
    FirstLearners: _keys("windows scene_weights scene_bias strides brief_strides"),
    Stack: _keys("stumps detail", stacker="blend", detail_stacker="detail_blend"),
    Stumps: _keys("features thresholds votes"),
    Chooser: _keys("weights bias threshold"),
    Ranges: _keys("low high"),
    Projection: _PROJECTION,
    Rendering: _RENDERING,
    # Only older files have these.
    TextonsWithRegions: _keys("long_side dictionaries first stack regions"),
    RegionClassifier: _keys("calibration", mlp="perceptron"),
    Lite2Source: _keys("magnification classifier"),
    FirstBandSource: _PRETRAINED,
    FirstProjection: _PROJECTION,
    FirstRendering: _RENDERING,
}

# The objects in the description. A field that is not listed is not stored.
JSON_KEYS: dict[type, dict[str, str]] = {
    TrainingScale: _keys("default factor window image_shape pixel_size long_sides"),
    ClassTable: _keys("names colours indices ignored_indices ignored_colours colours_identify"),
    Backbone: _keys("name source revision digest stride mean deviation"),
    Weights: _keys(
        "pairwise contrast segment segment_edge segment_truncation super_segment "
        "super_segment_edge super_segment_truncation colour_cell colour_cell_truncation "
        "region_evidence emphasis class_balance across_slices"
    ),
    ObjectSettings: _keys("classes gap_class diameter zoom long_side uses_sam"),
    PhotoPreprocessing: _keys("levels own_levels_up_to by_position"),
    ContrastLimits: _keys("black white floating"),
    BandPreprocessing: _keys(
        "names numbers among is_spectral dtype scaling is_volume orientation spacing unit "
        "raw_values"
    ),
}


def to_json(record: object) -> dict[str, Any]:
    """Give each stored field of a record its key."""
    return {key: getattr(record, name) for name, key in JSON_KEYS[type(record)].items()}


def from_json(kind: type[Record], stored: dict[str, Any], **others: Any) -> Record:
    """Make a record again. A key that an older file lacks leaves its field at the default."""
    found = {
        name: _as_tuples(stored[key]) for name, key in JSON_KEYS[kind].items() if key in stored
    }
    return kind(**found | others)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def load_model(path: str | Path | None = None, *, backbone: str | Path | None = None) -> Model:
    """Read a model file of this or any earlier release.

    Args:
        path: The file. The default is the bundled MSRC-21 model.
        backbone: A folder with the weights of the model's DINOv2. By default they are downloaded
            when they are first needed.

    Returns:
        A Model.

    Example:
        >>> ahnseg.load_model().class_names[:3]
        ('building', 'grass', 'tree')
    """
    model = _bundled_model() if path is None else _read_model(path)
    if backbone is None:
        return model
    if model.backbone is None:
        raise UsageError(f"{model.name}: has no pretrained features; leave {param('backbone')} out")
    return replace(model, dinov2=dinov2_from_folder(Path(backbone), wanted=model.backbone))


def _read_model(path: str | Path) -> Model:
    with error_context(path):
        source = Source(Path(path))
        arrays = read_arrays(source, "a model", lambda declared: _plausible(declared, source))
        if "format_version" in arrays:
            check_version(arrays["format_version"], FORMAT_VERSION)
        if not {"format_version", "description", "checksum"} <= set(arrays):
            raise AhnsegError("not an ahnseg model; make one with `ahnseg train`")
        if str(arrays["checksum"]) != _checksum(arrays):
            raise AhnsegError("the model is damaged (wrong checksum); copy or train it again")
        try:
            return _from_arrays(arrays, Path(path).name)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise AhnsegError(f"the model is incomplete ({error!r}); train it again") from error


def as_model(model: Model | str | Path | None) -> Model:
    require(isinstance(model, Model | str | Path | None), "model", model, "a Model or its path")
    return model if isinstance(model, Model) else load_model(model)


def save_model(model: Model, path: str | Path) -> None:
    """Write a model file atomically, in the format version that the model came in.

    A file that is there already is kept as a .bak, unless it is a model of the same data set.

    Args:
        model: What `train` or `load_model` returned.
        path: The file to write, usually ending in .npz.

    Example:
        >>> ahnseg.save_model(ahnseg.load_model(), "copy.npz")
        >>> ahnseg.load_model("copy.npz").fingerprint == ahnseg.load_model().fingerprint
        True
    """
    write_output(Path(path), npz_bytes(model.stored), job=model.learned_from or model.fingerprint)


def new_model(name: str, description: dict[str, Any], learned: dict[str, Any]) -> Model:
    """Make a model just as it will be after saving and loading. docs/formats.md has the keys."""
    arrays: Arrays = {}
    for prefix, record in learned.items():
        for key, array in flatten(record, prefix, ARRAY_KEYS).items():
            large = array.dtype == np.float32 and array.size >= _HALF_PRECISION_FROM
            arrays[key] = array.astype(np.float16) if large else array
    arrays["format_version"] = np.array(FORMAT_VERSION)
    arrays["description"] = np.frombuffer(json.dumps(description, default=to_json).encode(), "u1")
    return _from_arrays(arrays | {"checksum": np.array(_checksum(arrays))}, name)


def _plausible(declared: dict[str, Declared], source: Source) -> list[str]:
    """List the arrays that are safe to read.

    Learned weights hardly compress, so a model that inflates much has been tampered with.
    """
    if not {"description", "checksum"} <= declared.keys():
        return [key for key in declared if key == "format_version" and declared[key].nbytes < 99]
    if sum(each.nbytes for each in declared.values()) > 20 * source.path.stat().st_size + (1 << 24):
        raise AhnsegError("the model is damaged (its arrays are too large); copy or train it again")
    return list(declared)


@cache
def _bundled_model() -> Model:
    return replace(_read_model(BUNDLED_MODEL), is_bundled=True)


def _from_arrays(stored: Arrays, name: str) -> Model:
    description = json.loads(stored["description"].tobytes())
    arrays = {k: a.astype(np.float32) if a.dtype == np.float16 else a for k, a in stored.items()}
    current = migrate_model(StoredModel(description, arrays), int(stored["format_version"]))
    description, arrays = current.description, current.arrays
    weights, backbone = description["weights"], description["backbone"]
    kinds = _KINDS | current.kinds
    preprocessing = _preprocessing(description, arrays, kinds["projection"])
    if preprocessing.is_volume:
        kinds["pretrained"] = VolumeSource
    return Model(
        name=name,
        fingerprint=str(stored["checksum"])[:16],
        long_side=description["long_side"],
        scale=from_json(TrainingScale, description["scale"]),
        classes=from_json(ClassTable, description["classes"]),
        backbone=backbone and from_json(Backbone, backbone),
        sources={
            source: unflatten(kinds[source], arrays, f"learned.{source}", ARRAY_KEYS)
            for source in FEATURES["both"]
            if source in weights
        },
        stackers={
            features: unflatten(Stacker, arrays, f"blends.{features}", ARRAY_KEYS)
            for features in weights
            if f"blends.{features}.weights" in arrays
        },
        partitions=description["partitions"],
        weights={
            features: {structure: from_json(Weights, values) for structure, values in tuned.items()}
            for features, tuned in weights.items()
        },
        emphasis=arrays["learned.emphasis"],
        preprocessing=preprocessing,
        training=description["training"],
        solved_whole=description["solved_whole"],
        keeps_values=description["keeps_values"],
        stored=stored,
        finder=_finder(description["objects"], arrays, kinds["pretrained"]),
    )


def _finder(settings: dict[str, Any] | None, arrays: Arrays, zones: type) -> ObjectFinder | None:
    if not settings:
        return None
    return ObjectFinder(
        from_json(ObjectSettings, settings),
        unflatten(zones, arrays, "learned.zones", ARRAY_KEYS),
        unflatten(Chooser, arrays, "learned.chooser", ARRAY_KEYS),
    )


def preprocessing_records(preprocessing: Preprocessing) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a preprocessing into the description and the learned arrays that `new_model` takes."""
    if isinstance(preprocessing, PhotoPreprocessing):
        return {"bands": None, "photos": preprocessing}, {}
    learned = {
        "learned.ranges": preprocessing.ranges,
        "learned.projection": preprocessing.projection,
    }
    return {"bands": preprocessing, "photos": None}, learned


def _preprocessing(description: dict[str, Any], arrays: Arrays, projection: type) -> Preprocessing:
    if rgb := description["photos"]:
        levels = rgb["levels"] and from_json(ContrastLimits, rgb["levels"])
        return from_json(PhotoPreprocessing, rgb, levels=levels)
    return from_json(
        BandPreprocessing,
        description["bands"],
        ranges=unflatten(Ranges, arrays, "learned.ranges", ARRAY_KEYS),
        projection=unflatten(projection, arrays, "learned.projection", ARRAY_KEYS),
    )


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays.keys() - {"checksum"}):
        digest.update(f"{name} {arrays[name].dtype.str} {arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
