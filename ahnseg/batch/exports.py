"""The outputs of `segment --export`, for other tools to open."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from ahnseg.annotations.coco_writing import coco_document
from ahnseg.annotations.geojson_writing import geojson_document
from ahnseg.annotations.labelme_writing import labelme_document
from ahnseg.errors import AhnsegError
from ahnseg.files import outputs
from ahnseg.imaging.classes import TRANSPARENT, VOID, ClassTable
from ahnseg.imaging.label_images import LARGEST_VALUE, looked_up, png_bytes
from ahnseg.pipeline.region_table import REGION_COLUMNS
from ahnseg.pipeline.result import Segmentation


@dataclass(frozen=True)
class Tracing:
    """For polygons: the path to their photo, and by how many pixels they may be simplified."""

    link: str
    simplify: float


def json_bytes(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _coco(result: Segmentation, tracing: Tracing) -> bytes:
    return json_bytes(coco_document(result.numbers, result.classes, tracing.link, tracing.simplify))


def _labelme(result: Segmentation, tracing: Tracing) -> bytes:
    return json_bytes(
        labelme_document(result.numbers, result.classes, tracing.link, tracing.simplify)
    )


def _geojson(result: Segmentation, tracing: Tracing) -> bytes:
    grid, name = result.image.grid, result.image.name
    return json_bytes(
        geojson_document(result.numbers, result.classes, grid, name, tracing.simplify)
    )


def _table(result: Segmentation, _: Tracing) -> bytes:
    from ahnseg.measuring.measure import measure
    from ahnseg.measuring.tables import class_csv

    return class_csv(measure(result).classes)


def _regions(result: Segmentation, _: Tracing) -> bytes:
    from ahnseg.measuring.tables import csv_parts

    return b"".join(csv_parts(REGION_COLUMNS, result.regions))


def _confidence(result: Segmentation, _: Tracing) -> bytes:
    return png_bytes(Image.fromarray(result.confidence))


def _mask(result: Segmentation, _: Tracing) -> bytes:
    """Stored as the model's training masks were. With no model, as the user's own input was."""
    model, classes = result.scorer.model, result.classes
    if model is None:
        return result.png()
    # Models from before 0.5.0 do not say, but their table shows whether colours told the classes.
    form = model.training.get("mask_form") or ("rgb" if classes.colours_identify else "grey")
    if TRANSPARENT in classes.indices or (form == "rgb" and classes.colours_identify):
        return _mask_of_colours(result.numbers, classes)
    return _mask_of_values(result.numbers, classes, with_palette=form == "palette")


def _mask_of_colours(numbers: np.ndarray, classes: ClassTable) -> bytes:
    colours = np.zeros((VOID + 1, 4), np.uint8)
    for label, (colour, index) in enumerate(zip(classes.colours, classes.indices, strict=True)):
        if index != TRANSPARENT:
            is_grey = not classes.colours_identify
            colours[label] = (*((index,) * 3 if is_grey else colour), 255)
    if classes.ignored_colours:
        colours[VOID] = (*classes.ignored_colours[0], 255)
    has_clear = TRANSPARENT in classes.indices or (numbers.max() == VOID and not colours[VOID, 3])
    return png_bytes(Image.fromarray(looked_up(colours[:, : 4 if has_clear else 3], numbers)))


def _mask_of_values(numbers: np.ndarray, classes: ClassTable, with_palette: bool) -> bytes:
    if not 0 <= min(classes.indices) <= max(classes.indices) <= LARGEST_VALUE:
        raise AhnsegError(
            f"the training masks' values are not within 0 to {LARGEST_VALUE}, so a PNG cannot "
            "hold them; leave --export mask out"
        )
    values = np.zeros(VOID + 1, np.uint8 if max(classes.indices) <= VOID else np.uint16)
    values[: len(classes)] = classes.indices
    unused = (value for value in range(VOID, -1, -1) if value not in classes.indices)
    ignored = [value for value in classes.ignored_indices if 0 <= value <= VOID]
    values[VOID] = ignored[-1] if ignored else next(unused)
    image = Image.fromarray(looked_up(values, numbers))
    if with_palette and values.dtype == np.uint8:
        palette = np.zeros((VOID + 1, 3), np.uint8)
        palette[list(classes.indices)] = classes.colours
        image.putpalette(palette.tobytes())
    return png_bytes(image)


EXPORTERS: dict[str, Callable[[Segmentation, Tracing], bytes]] = {
    outputs.COCO: _coco,
    outputs.LABELME: _labelme,
    outputs.GEOJSON: _geojson,
    outputs.MASK: _mask,
    outputs.CONFIDENCE: _confidence,
    outputs.TABLE: _table,
    outputs.REGIONS: _regions,
}
