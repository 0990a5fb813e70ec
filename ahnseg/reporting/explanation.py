"""A picture of how an answer came about, layer by layer."""

import numpy as np

from ahnseg.hierarchy.layers import segment_scales
from ahnseg.imaging.label_images import png_bytes
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.network.network import FREE
from ahnseg.pipeline.result import Segmentation
from ahnseg.reporting.pictures import hatched, outlines, paint, sheet_of, with_legend

_PANEL, _COLUMNS = 320, 4


def explanation_png(result: Segmentation) -> bytes:
    prepared, classes = result.whole.prepared, result.classes
    shape = working_shape(prepared.photo.shape, _PANEL)
    unaries = resize_nearest(prepared.evidence.pixel_scores, shape).argmax(axis=-1).astype(np.uint8)
    final = resize_nearest(result.numbers, shape)
    panels = [
        ("photo", resize_photo(prepared.working_photo, shape)),
        ("unaries", paint(unaries, classes)),
        *_layer_panels(result, shape),
        ("result", paint(final, classes)),
    ]
    sheet = sheet_of(panels, _COLUMNS, _PANEL)
    return png_bytes(with_legend(sheet, final, classes, also=unaries, size=14))


def _layer_panels(result: Segmentation, shape: tuple[int, int]) -> list[tuple[str, np.ndarray]]:
    panels, prepared = [], result.whole.prepared
    titles = [f"{kind.title} {scale:g}" for kind, scale in segment_scales(prepared.config)]
    layer_labels = result.network.split(result.solution.labels)[1:]
    for layer, labels in zip(prepared.evidence.layers, layer_labels, strict=True):
        for index, partition in enumerate(layer.partitions):
            own = labels[layer.starts[index] : layer.starts[index + 1]]
            ids = resize_nearest(partition.ids, shape)
            pixels = hatched(paint(own[ids], result.classes), own[ids] == FREE)
            if index < len(layer.connected):
                pixels[outlines(ids)] = 230
            else:  # outlines would cover such scattered regions, so each gets its own shade
                shades = np.random.default_rng(0).uniform(0.55, 1, len(own))
                pixels = (pixels * shades[ids][..., None]).astype(np.uint8)
            title = "super-segments" if layer.merged_from else titles[index]
            panels.append((f"{title}: {(own == FREE).sum()} of {len(own)} free (hatched)", pixels))
    return panels
