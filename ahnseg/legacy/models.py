"""The contents of an older model file, restated in today's format."""

from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np

from ahnseg.grid import converted
from ahnseg.imaging.levels import Levels
from ahnseg.legacy.configs import PARTITIONS_OF_0_1
from ahnseg.legacy.first_bands import FirstBandSource, FirstProjection
from ahnseg.legacy.lite2.checkpoint import LITE2
from ahnseg.legacy.lite2.source import Lite2Source
from ahnseg.legacy.region_classifiers import TextonsWithRegions

Arrays = dict[str, np.ndarray]
Description = dict[str, Any]
_SCALES_OF_0_2 = {"slic_sizes": [22], "felzenszwalb_scales": [250], "colour_cell_sizes": [120] * 3}


def upgrade_model(
    version: int, description: Description, arrays: Arrays
) -> tuple[Description, Arrays, dict[str, type]]:
    """Spell out what the release that wrote a file took for granted.

    Also returns the types of any of its records that today's code does not train.
    """
    kinds: dict[str, type] = {}
    if version < 5:
        description = description | {"keeps_values": False}
    if version in (3, 4):
        arrays = _one_pass_and_one_classifier(arrays)
    if version < 4:
        # The images' own size was not recorded, so they count as photos of the working size.
        shape = [description["long_side"] * 3 // 4, description["long_side"]]
        scale = {"default": "fit", "factor": 1.0, "window": shape, "image_shape": shape}
        description = description | {"scale": scale}
    if version < 3:
        kinds["pretrained"] = Lite2Source
        description = description | {
            "backbone": asdict(LITE2) if "pretrained" in description["weights"] else None,
            "partitions": _SCALES_OF_0_2,
            "levels": description["training"].get("levels"),
            "own_levels_up_to": 0,
            "solved_whole": True,
        }
    if version < 2:
        description = description | {
            "weights": {"textons": description["weights"]},
            "partitions": PARTITIONS_OF_0_1,
            # It learned from the high byte, which would leave 12 bits or fewer nearly black.
            "levels": asdict(Levels(0, 65535)),
            "own_levels_up_to": 4095,
        }
        kinds["textons"] = TextonsWithRegions
        arrays = _textons_of_version_1(arrays)
    if version < 3:
        arrays = arrays | {"learned.textons.long_side": np.array(description["long_side"])}
    if version < 5 and (strides := arrays.get("learned.textons.first.strides")) is not None:
        arrays = arrays | {"learned.textons.first.brief_strides": strides}
    if version < 6:
        photos = {key: description[key] for key in ("levels", "own_levels_up_to")}
        description = description | {"photos": photos | {"by_position": version < 5}}
    if version == 6 and description["bands"] and "is_spectral" not in description["bands"]:
        description = description | {"bands": description["bands"] | {"is_spectral": True}}
        kinds = {"pretrained": FirstBandSource, "projection": FirstProjection}
        # Only training reads it.
        arrays = arrays | {"learned.projection.rendering.middle": np.zeros(0)}
    if version < 8:
        description = description | {"scale": description["scale"] | _sizes(version, description)}
    return description, arrays, kinds


def _sizes(version: int, description: Description) -> Description:
    """Only a model of volumes has a pixel size, and only one image's size was recorded."""
    scale, bands = description["scale"], description.get("bands") or {}
    if scale["default"] == "native":
        steps = (bands.get("spacing") or ())[1:]
        return {"pixel_size": converted(prod(steps) ** 0.5, bands["unit"], "m") if steps else None}
    if version < 4 or description["training"]["dataset"] == "msrc":
        return {}
    return {"long_sides": [max(scale["image_shape"])] * 2}


def _textons_of_version_1(stored: Arrays) -> Arrays:
    """Its one source has all seven kinds of descriptor, and classifies windows at every cell."""
    arrays = {name.replace("learned.", "learned.textons."): each for name, each in stored.items()}
    arrays["learned.emphasis"] = stored["learned.emphasis"]
    arrays["learned.textons.first.strides"] = np.ones(3, int)
    for kind in range(7):
        arrays[f"learned.textons.dictionaries.{kind}.kind"] = np.array(kind)
    return arrays


def _one_pass_and_one_classifier(stored: Arrays) -> Arrays:
    arrays = {
        name.replace(".overview.", ".passes.0.").replace(
            "pretrained.classifier.", "pretrained.classifiers.0."
        ): each
        for name, each in stored.items()
    }
    implied = {"passes.0.tile": 0, "mirror_helps": True, "step": 1, "coarse_cell": 0}
    return arrays | {f"learned.pretrained.{key}": np.array(value) for key, value in implied.items()}
