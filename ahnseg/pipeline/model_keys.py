"""The keys of a model file. They never change, whatever the code calls its fields.

After renaming a field, give the key that it had: `_keys("weights", offset="bias")`.
"""

from typing import Any, TypeVar

from ahnseg.compat.first_bands import FirstBandSource, FirstProjection, FirstRendering
from ahnseg.compat.lite2 import Lite2Source
from ahnseg.compat.region_classifiers import RegionClassifier, TextonsWithRegions
from ahnseg.config import Weights
from ahnseg.image.classes import ClassTable
from ahnseg.image.normalize import ContrastLimits, Projection, Ranges, Rendering
from ahnseg.image.preprocessing import BandPreprocessing, PhotoPreprocessing
from ahnseg.pipeline.model import TrainingScale
from ahnseg.unaries.auto_context import VolumeSource
from ahnseg.unaries.classifiers import MLP, Stacker
from ahnseg.unaries.dinov2 import Backbone
from ahnseg.unaries.pretrained import Pass, PretrainedSource
from ahnseg.unaries.textons.classifier import FirstLearners, Stack, Stumps, TextonSource
from ahnseg.unaries.textons.encoding import Dictionary, Mixture

Record = TypeVar("Record")


def _keys(named_alike: str, **renamed: str) -> dict[str, str]:
    """Map each field to its stored key."""
    return {name: name for name in named_alike.split()} | renamed


_PRETRAINED = _keys("passes classifiers mirror_helps step coarse_cell")
_PROJECTION = _keys("mean axes rendering")
_RENDERING = _keys("black middle to_guide lab_gains quantiles")

# An array's name is the path of these keys and of positions in tuples, joined by dots.
ARRAY_KEYS: dict[type, dict[str, str]] = {
    MLP: _keys("hidden_weights hidden_bias output_weights output_bias"),
    Stacker: _keys("weights bias"),
    PretrainedSource: _PRETRAINED,
    Pass: _keys("side depths tile neighbours"),
    VolumeSource: _keys("first later reaches cell"),
    TextonSource: _keys("long_side dictionaries first stack"),
    Dictionary: _keys("centre projection words region_mixture scene_mixture kind"),
    Mixture: _keys("means deviations log_weights"),
    FirstLearners: _keys("windows scene_weights scene_bias strides brief_strides"),
    Stack: _keys("stumps detail", stacker="blend", detail_stacker="detail_blend"),
    Stumps: _keys("features thresholds votes"),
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
    PhotoPreprocessing: _keys("levels own_levels_up_to by_position"),
    ContrastLimits: _keys("black white floating"),
    BandPreprocessing: _keys(
        "names numbers among is_spectral dtype scaling is_volume orientation spacing unit"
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
