"""Draw each image's errors beside its truth, and a page that lists those pictures, worst first."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

import numpy as np
from scipy.ndimage import minimum_filter

from ahnseg.analysis.drawing import (
    add_scale_bar,
    overlay_colours,
    stretch_contrast,
    tint,
    true_width,
)
from ahnseg.analysis.overlays import add_entries, arrange_panels, hatch
from ahnseg.analysis.tables import Row
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts, png_bytes
from ahnseg.image.resample import resize_bytes, resize_nearest, resize_strokes, working_shape
from ahnseg.io.lazy import copy_window
from ahnseg.io.suffixes import ERRORS
from ahnseg.io.write import write_output
from ahnseg.runtime.messages import printable

PAGE = "errors.html"
_PANEL, _WHITE, _WRONG = 420, (255, 255, 255), (255, 40, 40)
_FEW_LABELS, _DOT = 0.01, 5


def errors_png(image: Image, truth: np.ndarray, labels: np.ndarray, classes: ClassTable) -> bytes:
    """Draw an image, its truth, its result and their differences. A stack shows its worst slice."""
    title, width = "image", true_width(image.grid)
    if image.grid.is_stack:
        pairs = ([copy_window(each, (n,)) for each in (truth, labels)] for n in range(len(truth)))
        worst = int(
            np.argmax([np.sum((t != f) & (t != VOID)) + (t.min() != VOID) for t, f in pairs])
        )
        title, image = f"slice {worst + 1} of {len(truth)}", image.slice(worst)
        truth, labels = copy_window(truth, (worst,)), copy_window(labels, (worst,))
    shape = working_shape(truth.shape, _PANEL)
    rgb = resize_bytes(stretch_contrast(image.guide, labels != VOID), shape)
    wrong = np.where((truth != labels) & (truth != VOID), np.uint8(0), np.uint8(VOID))
    are_few = label_counts(truth)[:VOID].sum() < _FEW_LABELS * truth.size
    if are_few:  # points would be too small to see
        true, wrong = (minimum_filter(resize_strokes(each, shape), _DOT) for each in (truth, wrong))
    else:
        true, wrong = resize_nearest(truth, shape), resize_nearest(wrong, shape)
    dimmed = np.broadcast_to(rgb.mean(axis=2, keepdims=True) * 0.6, rgb.shape)
    of_truth, found = tint(rgb, true, classes), resize_nearest(labels, shape)
    panels = [
        (title, rgb),
        ("truth", of_truth if are_few else hatch(of_truth, true == VOID)),
        ("result", tint(rgb, found, classes)),
        ("errors", np.where(wrong[..., None] == 0, _WRONG, dimmed).astype(np.uint8)),
    ]
    shown, colours = np.setdiff1d(np.union1d(true, found), [VOID]), overlay_colours(classes)
    entries = [(classes.names[n], colours[n] or _WHITE) for n in shown]
    entries += [("hatched: no label", _WHITE)] * bool(true.max() == VOID and not are_few)
    sheet = add_scale_bar(arrange_panels(panels, len(panels), shape[1]), *width, pixels=shape[1])
    return png_bytes(add_entries(sheet, entries, 13))


def picture_name(image: str) -> str:
    """Name a picture after its image. A name that is a whole path must not lead out of a folder."""
    parts = [part for part in Path(image).parts if part not in ("..", Path(image).anchor)]
    return f"{'/'.join(parts)}.{ERRORS}"


def write_errors(folder: Path, pictures: Mapping[str, bytes | None], rows: Sequence[Row]) -> None:
    """Write each image's picture, and a page that shows them in the order of the `rows`."""
    lines = ["<!doctype html>", '<meta charset="utf-8">', "<title>Errors, worst first</title>"]
    lines += ["<style>body { font: 15px sans-serif } img { max-width: 100% }</style>"]
    for rank, row in enumerate(rows, 1):
        name, title = picture_name(row["image"]), escape(printable(row["image"]))
        write_output(folder / name, pictures[row["image"]] or b"")
        lines.append(f"<h3>{rank}. {title}: mean IoU {100 * row['mean_iou']:.1f}</h3>")
        lines.append(f'<img src="{quote(name, errors="surrogateescape")}" loading="lazy" alt="">')
    write_output(folder / PAGE, "\n".join(lines).encode(errors="replace"))
