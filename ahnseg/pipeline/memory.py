"""Refusing a network that would not fit in memory, before it is built."""

from ahnseg.config import Config
from ahnseg.hierarchy.layers import auxiliary_layers, segment_scales
from ahnseg.inference.solve import memory_needed
from ahnseg.inference.tiles.tiling import TILE_BYTES
from ahnseg.pipeline.solving import is_tiled
from ahnseg.pipeline.task import Setup
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.parameters import param


def require_room(setup: Setup, pixels: int, from_strokes: bool) -> None:
    """`pixels` are those of one network, at the working scale."""
    classes = len(setup.classes)
    work = f"one network of {pixels / 1e6:.1f} megapixels with {classes} classes"
    if setup.model:
        remedy = (
            f"pass a smaller {param('scale')}, or train the model with a smaller {param('size')}"
        )
        require_memory(bytes_to_segment(pixels, classes), work, remedy)
    elif from_strokes:
        remedy = (
            f"pass a smaller {param('scale')}, or train a model with `ahnseg train --scribbles`"
        )
        needed = _bytes_to_refine(pixels, classes, setup.config)
        require_memory(max(needed, bytes_to_segment(pixels, classes)), work, remedy)
    else:
        remedy = (
            f"scale the photo down, or use {param('scale', 'native')} or "
            f"{param('config', 'pixel-crf')}"
        )
        require_memory(_bytes_to_refine(pixels, classes, setup.config), work, remedy)


def bytes_to_segment(pixels: int, classes: int) -> int:
    """Roughly the memory that a model's features, scores and network take at this working size."""
    return pixels * (400 + 24 * classes)


def _bytes_to_refine(pixels: int, classes: int, config: Config) -> int:
    edges = 4 * pixels if config.structure != "unaries" else 0
    links = pixels * len(segment_scales(config)) if auxiliary_layers(config.structure) else 0
    solver = memory_needed(config.method, pixels, classes, edges, links)
    if is_tiled(config):
        solver = min(solver, TILE_BYTES)
    return solver + 8 * pixels * classes + 28 * (edges + links)
