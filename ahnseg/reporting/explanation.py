"""A picture of how an answer came about, layer by layer."""

import numpy as np
from PIL import Image, ImageDraw

from ahnseg.hierarchy.layers import segment_scales
from ahnseg.imaging.label_maps import png_bytes
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.network.network import FREE
from ahnseg.pipeline.segmentation import Segmentation
from ahnseg.reporting.pictures import font, outlines, paint, with_legend

_PANEL, _TITLE, _GAP, _COLUMNS = 320, 22, 6, 4


def explanation_png(result: Segmentation) -> bytes:
    trace = result.trace
    shape = working_shape(trace.photo.shape, _PANEL)
    unaries = resize_nearest(trace.evidence.pixel_scores, shape).argmax(axis=-1).astype(np.uint8)
    final = resize_nearest(result.numbers, shape)
    panels = [
        ("photo", resize_photo(trace.working_photo, shape)),
        ("unaries", paint(unaries, trace.classes)),
        *_layer_panels(result, shape),
        ("result", paint(final, trace.classes)),
    ]
    columns = min(len(panels), _COLUMNS)
    step_x, step_y = _PANEL + _GAP, shape[0] + _TITLE + _GAP
    sheet = Image.new("RGB", (columns * step_x, -(-len(panels) // columns) * step_y), "white")
    draw, typeface = ImageDraw.Draw(sheet), font(12)
    for index, (title, pixels) in enumerate(panels):
        x, y = index % columns * step_x + _GAP, index // columns * step_y
        draw.text((x, y + 4), title, "black", typeface)
        sheet.paste(Image.fromarray(pixels), (x, y + _TITLE))
    return png_bytes(with_legend(sheet, final, trace.classes, also=unaries, size=14))


def _layer_panels(result: Segmentation, shape: tuple[int, int]) -> list[tuple[str, np.ndarray]]:
    panels = []
    titles = [f"{kind.title} {scale:g}" for kind, scale in segment_scales(result.trace.config)]
    hatching = np.where(np.indices(shape).sum(axis=0) % 6 < 2, 120, 255)[..., None]
    layer_labels = result.network.split(result.solution.labels)[1:]
    for layer, labels in zip(result.trace.evidence.layers, layer_labels, strict=True):
        for index, partition in enumerate(layer.partitions):
            own = labels[layer.starts[index] : layer.starts[index + 1]]
            ids = resize_nearest(partition.ids, shape)
            pixels = paint(own[ids], result.trace.classes)
            pixels = np.where((own[ids] == FREE)[..., None], hatching, pixels).astype(np.uint8)
            if index < len(layer.connected):
                pixels[outlines(ids)] = 230
            else:  # outlines would cover such scattered regions, so each gets its own shade
                shades = np.random.default_rng(0).uniform(0.55, 1, len(own))
                pixels = (pixels * shades[ids][..., None]).astype(np.uint8)
            title = "super-segments" if layer.merged_from else titles[index]
            panels.append((f"{title}: {(own == FREE).sum()} of {len(own)} free (hatched)", pixels))
    return panels
