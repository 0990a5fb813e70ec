"""Migrate older model files and configs to today's formats, one version at a time.

Each step spells out what the release that wrote the file took for granted. Steps are pure: they
return a new `StoredModel`, and touch no file.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import cache
from math import prod
from typing import Any

import numpy as np

from ahnseg.compat.first_bands import FirstBandSource, FirstProjection
from ahnseg.compat.lite2 import LITE2, Lite2Source
from ahnseg.compat.region_classifiers import TextonsWithRegions
from ahnseg.config import Config, Weights, with_partitions
from ahnseg.hierarchy.layers import count_auxiliary_layers
from ahnseg.image.normalize import ContrastLimits
from ahnseg.io.formats.geo import without_wavelengths
from ahnseg.runtime.messages import log
from ahnseg.units import convert_length, parse_unit

PARTITIONS_OF_0_1 = {
    "slic_sizes": (12, 22, 40),
    "felzenszwalb_scales": (60, 250, 800),
    "shrink_superpixels": False,
}
_ADDED_IN_0_2 = {"colour_cell", "colour_cell_truncation", "region_evidence"}
_ADDED_IN_0_2 |= {"emphasis", "class_balance"}
_WEIGHTS_OF_0_1 = Weights(
    pairwise=0.1,
    contrast=2.0,
    segment=0.15,
    segment_edge=0.2,
    super_segment=0.02,
    super_segment_edge=0.2,
)
_ADDED_IN_0_9 = {"across_slices"}
_SCALES_OF_0_2 = {"slic_sizes": [22], "felzenszwalb_scales": [250], "colour_cell_sizes": [120] * 3}


def upgrade_refining_config(config: Config) -> Config:
    """Restate a config of version 1 as version 2, in which a missing key has today's default."""
    if config.format_version > 1:
        return config
    return replace(_as_it_was_meant(config), format_version=2)


def _as_it_was_meant(config: Config) -> Config:
    """Fill in the settings that a config of version 1 took for granted.

    One that sets only weights which 0.1.0 had gets all of that release's settings. Neither it nor
    one that an older `tune` wrote, with every weight, keeps small things unasked.
    """
    if config.keep_small is None and set(config.weights) >= set(asdict(Weights())) - _ADDED_IN_0_9:
        return replace(config, keep_small=False)
    if not config.weights or _ADDED_IN_0_2 & set(config.weights):
        return config
    if count_auxiliary_layers(config.structure):
        _announce()
    weights = asdict(replace(_WEIGHTS_OF_0_1, **config.weights))
    config = with_partitions(config, PARTITIONS_OF_0_1)
    return replace(config, weights=weights, keep_small=bool(config.keep_small))


@cache
def _announce() -> None:
    log.warning(
        "the config sets weights but not colour_cell, so refining uses the network of release "
        "0.1.0; set format_version = 2 for today's, or see CHANGELOG.md to keep this one"
    )


@dataclass(frozen=True)
class StoredModel:
    """A model file's JSON description and arrays.

    `kinds` gives the type of each record that today's code no longer trains.
    """

    description: dict[str, Any]
    arrays: dict[str, np.ndarray]
    kinds: dict[str, type] = field(default_factory=dict)


def migrate_model(model: StoredModel, version: int) -> StoredModel:
    """Bring a model from the format `version` to today's."""
    for step in _STEPS[version - 1 :]:
        model = step(model)
    return model


def _from_1_to_2(model: StoredModel) -> StoredModel:
    """Format 1 has textons alone, with all seven kinds of descriptor and a window at every cell."""
    arrays = {name.replace("learned.", "learned.textons."): a for name, a in model.arrays.items()}
    arrays["learned.emphasis"] = model.arrays["learned.emphasis"]
    arrays["learned.textons.first.strides"] = np.ones(3, int)
    for kind in range(7):
        arrays[f"learned.textons.dictionaries.{kind}.kind"] = np.array(kind)
    added = {
        "weights": {"textons": model.description["weights"]},
        "partitions": PARTITIONS_OF_0_1,
        # It learned from the high byte, which would leave 12 bits or fewer nearly black.
        "levels": asdict(ContrastLimits(0, 65535)),
        "own_levels_up_to": 4095,
    }
    return StoredModel(model.description | added, arrays, {"textons": TextonsWithRegions})


def _from_2_to_3(model: StoredModel) -> StoredModel:
    """Format 2 has EfficientNet-Lite2 for its backbone, and fixed sizes of superpixels."""
    old = model.description
    implied = {
        "backbone": asdict(LITE2) if "pretrained" in old["weights"] else None,
        "partitions": _SCALES_OF_0_2,
        "levels": old["training"].get("levels"),
        "own_levels_up_to": 0,
        "solved_whole": True,
    }
    arrays = model.arrays | {"learned.textons.long_side": np.array(old["long_side"])}
    return StoredModel(implied | old, arrays, model.kinds | {"pretrained": Lite2Source})


def _from_3_to_4(model: StoredModel) -> StoredModel:
    """Format 3 did not record its images' size, so they count as images of the working size."""
    shape = [model.description["long_side"] * 3 // 4, model.description["long_side"]]
    scale = {"default": "fit", "factor": 1.0, "window": shape, "image_shape": shape}
    return replace(model, description=model.description | {"scale": scale | {"long_sides": None}})


def _from_4_to_5(model: StoredModel) -> StoredModel:
    """Format 4 has one pass of DINOv2 and one classifier, and takes bands by their position."""
    arrays = dict(model.arrays)
    if "pretrained" not in model.kinds:
        arrays = {
            name.replace(".overview.", ".passes.0.").replace(
                "pretrained.classifier.", "pretrained.classifiers.0."
            ): array
            for name, array in arrays.items()
        }
        implied = {"passes.0.tile": 0, "mirror_helps": True, "step": 1, "coarse_cell": 0}
        arrays |= {f"learned.pretrained.{key}": np.array(value) for key, value in implied.items()}
    if (strides := arrays.get("learned.textons.first.strides")) is not None:
        arrays["learned.textons.first.brief_strides"] = strides
    added = {"keeps_values": False, "by_position": True}
    return replace(model, description=model.description | added, arrays=arrays)


def _from_5_to_6(model: StoredModel) -> StoredModel:
    """Format 5 reads 8-bit photos alone, and keeps their settings at the top of its description."""
    old = {"by_position": False} | model.description
    rgb = {key: old[key] for key in ("levels", "own_levels_up_to", "by_position")}
    return replace(model, description=old | {"photos": rgb, "bands": None})


def _from_6_to_7(model: StoredModel) -> StoredModel:
    """The first models of bands, in format 6, read other features than the later ones."""
    bands = model.description["bands"]
    if not bands or "is_spectral" in bands:
        return model
    return StoredModel(
        model.description | {"bands": bands | {"is_spectral": True}},
        model.arrays | {"learned.projection.rendering.middle": np.zeros(0)},  # for training only
        {"pretrained": FirstBandSource, "projection": FirstProjection},
    )


def _from_7_to_8(model: StoredModel) -> StoredModel:
    """Format 7 has a pixel size only for volumes, and records the size of one training image.

    It learned from stored values, and names ENVI's bands with their wavelengths.
    """
    old = model.description
    if bands := old["bands"]:
        names, unit = without_wavelengths(bands["names"]), parse_unit(bands.get("unit"))
        old = old | {"bands": bands | {"names": names, "unit": unit, "raw_values": True}}
    sizes: dict[str, Any] = {}
    if old["scale"]["default"] == "native":
        if bands and bands.get("spacing") and unit:
            sizes["pixel_size"] = convert_length(prod(bands["spacing"][1:]) ** 0.5, unit, "m")
    elif old["training"]["dataset"] != "msrc":
        sizes["long_sides"] = [max(old["scale"]["image_shape"])] * 2
    return replace(model, description=old | {"scale": sizes | old["scale"]})


def _from_8_to_9(model: StoredModel) -> StoredModel:
    """Format 8 has no trees, which a model of format 9 may lack too."""
    return model


def _from_9_to_10(model: StoredModel) -> StoredModel:
    """Format 9 has no objects."""
    return replace(model, description=model.description | {"objects": None})


_STEPS = (
    _from_1_to_2,
    _from_2_to_3,
    _from_3_to_4,
    _from_4_to_5,
    _from_5_to_6,
    _from_6_to_7,
    _from_7_to_8,
    _from_8_to_9,
    _from_9_to_10,
)
