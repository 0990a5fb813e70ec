"""The contents of an older model file, restated in today's format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ahnseg.imaging.levels import Levels
from ahnseg.legacy.configs import PARTITIONS_OF_0_1
from ahnseg.legacy.lite2.checkpoint import LITE2
from ahnseg.legacy.lite2.source import Lite2Source
from ahnseg.legacy.region_classifiers import TextonsWithRegions
from ahnseg.unaries.source import EvidenceSource

Arrays = dict[str, np.ndarray]
Description = dict[str, Any]
_SCALES_OF_0_2 = {"slic_sizes": [22], "felzenszwalb_scales": [250], "colour_cell_sizes": [120] * 3}


def upgrade_model(
    version: int, description: Description, arrays: Arrays
) -> tuple[Description, Arrays, dict[str, type[EvidenceSource]]]:
    """Spell out what the release that wrote a file took for granted.

    Also returns the types of any of its sources that today's code does not train.
    """
    sources: dict[str, type[EvidenceSource]] = {}
    if version < 5:
        description = description | {"keeps_values": False}
    if version in (3, 4):
        arrays = _one_pass_and_one_classifier(arrays)
    if version < 4:
        # The images' own size was not recorded, so they count as photos of the working size.
        shape = [description["long_side"] * 3 // 4, description["long_side"]]
        scale = {"default": "fit", "factor": 1.0, "window": shape, "image_shape": shape}
        description = description | {"scale": scale | {"all_one_size": False}}
    if version < 3:
        sources["pretrained"] = Lite2Source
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
        sources["textons"] = TextonsWithRegions
        arrays = _textons_of_version_1(arrays)
    if version < 3:
        arrays = arrays | {"learned.textons.long_side": np.array(description["long_side"])}
    if version < 5 and (strides := arrays.get("learned.textons.first.strides")) is not None:
        arrays = arrays | {"learned.textons.first.brief_strides": strides}
    if version < 6:
        photos = {key: description[key] for key in ("levels", "own_levels_up_to")}
        description = description | {"photos": photos | {"by_position": version < 5}}
    return description, arrays, sources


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
