"""Photos beside their masks, as training will see them."""

import numpy as np

from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.label_images import png_bytes
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.reporting.pictures import hatched, paint, sheet_of, with_entries

_PANEL, _COLUMNS = 200, 6


def contact_sheet_png(
    examples: list[tuple[str, np.ndarray, np.ndarray]], classes: ClassTable
) -> bytes:
    """Each example is a name, a photo and its class numbers."""
    panels = []
    for name, photo, truth in examples:
        shape = working_shape(photo.shape, _PANEL)
        labels = resize_nearest(truth, shape)
        mask = hatched(paint(np.where(labels == VOID, 0, labels), classes), labels == VOID)
        panels += [(name[-28:], resize_photo(photo, shape)), ("", mask)]
    entries = [*zip(classes.names, classes.colours, strict=True), ("hatched: ignored", (255,) * 3)]
    return png_bytes(with_entries(sheet_of(panels, _COLUMNS, _PANEL), entries, 13))
