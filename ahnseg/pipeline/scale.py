"""Choose the scale and the windows that an image is worked in, and estimate their memory."""

from dataclasses import dataclass, replace
from itertools import product
from math import ceil, prod

from ahnseg.config import LEAST_FACTOR, MOST_FACTOR, Config
from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid, Window, size_text, spans
from ahnseg.hierarchy.layers import count_auxiliary_layers, segment_scales
from ahnseg.image.calibration import pixel_size
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.resample import scaled_shape
from ahnseg.inference.solve import memory_needed
from ahnseg.inference.tiling import TILE_BYTES
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.solving import is_tiled
from ahnseg.runtime.limits import require_memory
from ahnseg.units import length_text

# As ratios: pixels this alike count as the same, and images this unlike leave the scale open.
_SAME_PIXELS, _OTHER_SIZE = 1.05, 1.5
# From these ratios on, the bundled model says that an image is unlike its own.
_UNUSUAL_SIZE, _UNUSUAL_PROPORTIONS = 3, 2
# Imported scores: up to this size they are one network. Windows shrink as the classes grow.
_MOST_PIXELS_WHOLE = 2_200_000
_IMPORTED_SIDE, _USUAL_CLASSES = 1024, 24
_LEAST_SIDE = 4
_MOST_PIXELS_FROM_STROKES = 1_500_000
# A volume is scored in blocks of so many bytes, and solved in smaller ones of so many voxels.
_BYTES_IN_A_BLOCK, _VOXELS_IN_A_NETWORK, _MOST_VOXELS_FOR_A_PROOF = 450 << 20, 1_300_000, 8_000_000
# In pixels. Blocks are at least one slice apart from their neighbours' ends.
_OVERLAP_OF_BLOCKS, _OVERLAP_OF_NETWORKS = 10, 6
_LEAST_SIDE_OF_A_BLOCK = 256


@dataclass(frozen=True)
class Scaling:
    """The scale and the windows for one image.

    `name` is "fit", "native" or a number. `factor` is working pixels for each of the image's.
    `note` tells a user who named no scale what was done with an unusual image. A volume's window is
    cut further, into networks of about `network_voxels`, unless that is None.
    """

    name: str | float
    factor: float
    windows: list[Window]
    note: str | None = None
    network_voxels: int | None = None


def scaling_for_model(grid: Grid, model: Model, config: Config) -> Scaling:
    flat = _flat_for_model(grid.flat.shape, model, config.scale or _scale_for(grid, model))
    if model.is_bundled and not config.scale:
        flat = replace(flat, note=_note_if_unusual(grid.flat.shape, model, flat.factor))
    if not model.preprocessing.is_volume or grid.depth == 1:
        return replace(flat, windows=grid.in_every_slice(flat.windows)) if grid.is_stack else flat
    assert isinstance(model.preprocessing, BandPreprocessing)
    voxels = _network_voxels(grid, config, len(model.classes))
    a_slice = prod(flat.windows[0].shape) * max(flat.factor**2, 1)
    a_voxel = 6 * len(model.classes) + 4 * min(len(model.preprocessing.names), 16) + 8
    overlap = max(ceil(_OVERLAP_OF_BLOCKS / (grid.thickness * flat.factor)), 2)
    depth = max(int(_BYTES_IN_A_BLOCK / a_voxel / a_slice), 3 * overlap) if voxels else grid.depth
    return replace(flat, windows=grid.blocks(flat.windows, depth, overlap), network_voxels=voxels)


def _scale_for(grid: Grid, model: Model) -> str | float:
    """Find the scale at which an image's pixels have the size that the model learned from."""
    trained, own = model.scale, pixel_size(grid)
    if trained.pixel_size and own:
        ratio = pixel_ratio(own, trained.pixel_size)
        return "native" if ratio == 1 else trained.factor * ratio
    if trained.long_sides:
        (least, most), side = trained.long_sides, max(grid.flat.shape)
        if not least / _OTHER_SIZE <= side <= most * _OTHER_SIZE:
            sides = least if least == most else f"{least} to {most}"
            raise AhnsegError(
                f"is {size_text(grid.flat.shape)}, but the model learned from images {sides} "
                f"pixels long, and {'it has' if own else 'this one states'} no pixel size; pass "
                f"{param('scale', 'native')} if the pixels are as large as theirs, or "
                f"{param('scale', 'fit')} if it shows as much as one of them. Training with "
                f"{param('scale')} settles this for good"
            )
    return trained.default


def pixel_ratio(own: float, trained: float) -> float:
    """Return how many times as wide an image's pixels are as those of the training images."""
    ratio = own / trained
    if not LEAST_FACTOR <= ratio <= MOST_FACTOR:
        raise AhnsegError(
            f"its pixels are {length_text(own)} wide, but those of the training images are "
            f"{length_text(trained)}; give the right size with {param('spacing')}, or choose a "
            f"{param('scale')}"
        )
    return 1 if max(ratio, 1 / ratio) <= _SAME_PIXELS else float(f"{ratio:.4g}")


def _network_voxels(grid: Grid, config: Config, classes: int) -> int | None:
    """Choose how many voxels one network may have.

    Return None if a time point is to be one network, as proofs and comparisons of methods want.
    """
    wants_one = config.scale == "fit" or config.certify or not is_tiled(config)
    if wants_one and prod(grid.shape) // grid.times <= _MOST_VOXELS_FOR_A_PROOF:
        return None
    return round(_VOXELS_IN_A_NETWORK * min(_USUAL_CLASSES / classes, 1))


def network_blocks(grid: Grid, voxels: int | None) -> list[Window]:
    """Cut a volume into blocks of about so many voxels, about as deep as they are wide."""
    if not voxels:
        return grid.blocks(grid.flat.windows(), grid.depth, 0)
    depth = min(max(round((voxels / grid.thickness**2) ** (1 / 3)), 6), grid.depth)
    height = min(round((voxels / depth) ** 0.5), grid.shape[1])
    width = min(voxels // (depth * height), grid.shape[2])
    rows = spans(grid.shape[1], voxels // (depth * width), _OVERLAP_OF_NETWORKS)
    flat = [
        Window(each) for each in product(rows, spans(grid.shape[2], width, _OVERLAP_OF_NETWORKS))
    ]
    overlap = max(ceil(_OVERLAP_OF_NETWORKS / grid.thickness), 2)
    return grid.blocks(flat, max(voxels // prod(flat[0].shape), depth), overlap)


def _flat_for_model(shape: tuple[int, ...], model: Model, name: str | float) -> Scaling:
    if name == "fit":
        return Scaling(name, model.long_side / max(shape), _one_window(shape))
    factor, window = model.scale.factor if name == "native" else float(name), model.scale.window
    if model.preprocessing.is_volume:  # small windows would cost much in overlaps
        side = max(min(_LEAST_SIDE_OF_A_BLOCK, 2 * model.long_side), model.long_side)
        window = side, side
    return Scaling(name, factor, _windows(shape, window, factor))


def scaling_without_model(grid: Grid, config: Config, classes: int = _USUAL_CLASSES) -> Scaling:
    """Choose the scale and the windows for imported scores or labels.

    The image keeps its size unless a factor is given. With "fit", it is never cut.
    """
    name = config.scale or "native"
    factor = 1.0 if isinstance(name, str) else name
    if grid.depth > 1:
        voxels = _network_voxels(grid, config, classes)
        return Scaling(
            name, factor, network_blocks(grid, voxels and int(voxels / max(factor**2, 1)))
        )
    if grid.is_stack:
        flat = scaling_without_model(grid.flat, config, classes)
        return replace(flat, windows=grid.in_every_slice(flat.windows))
    shape = grid.shape
    # Proofs and comparisons of methods are about one network.
    needs_one = config.scale is None and (config.certify or not is_tiled(config))
    if name == "fit" or needs_one or prod(scaled_shape(shape, factor)) <= _MOST_PIXELS_WHOLE:
        return Scaling(name, factor, _one_window(shape))
    side = round(_IMPORTED_SIDE * min(_USUAL_CLASSES / classes, 1) ** 0.5)
    return Scaling(name, factor, _windows(shape, (side, side), factor))


def scaling_for_strokes(shape: tuple[int, ...], config: Config) -> Scaling:
    """Choose the scale for an image with strokes.

    Strokes speak of the whole image, so it is never cut. By default a large one is shrunk.
    """
    name, windows = config.scale or "fit", _one_window(shape)
    if name != "fit":
        return Scaling(name, 1.0 if name == "native" else float(name), windows)
    factor = min((_MOST_PIXELS_FROM_STROKES / prod(shape[:2])) ** 0.5, 1.0)
    note = (
        f"is {size_text(shape)}, and was scaled to {size_text(scaled_shape(shape, factor))}; "
        f"to keep finer detail, pass {param('scale', 'native')}, or for a mosaic train a model "
        "with `ahnseg train --scribbles`"
    )
    return Scaling(name, factor, windows, note if factor < 1 and not config.scale else None)


def _one_window(shape: tuple[int, ...]) -> list[Window]:
    return Grid(shape).windows()


def _windows(shape: tuple[int, ...], working: tuple[int, int], factor: float) -> list[Window]:
    height, width = scaled_shape(working, 1 / factor)
    return Grid(shape).windows((max(height, _LEAST_SIDE), max(width, _LEAST_SIDE)))


def _note_if_unusual(shape: tuple[int, ...], model: Model, factor: float) -> str | None:
    usual = model.scale.image_shape
    size, proportions = max(shape) / max(usual), _elongation(shape) / _elongation(usual)
    is_usual = max(size, 1 / size) < _UNUSUAL_SIZE
    if is_usual and max(proportions, 1 / proportions) < _UNUSUAL_PROPORTIONS:
        return None
    return (
        f"is {size_text(shape)}, unlike the training images ({size_text(usual)}), and was scaled "
        f"to {size_text(scaled_shape(shape, factor))}; if its pixels are the same size as theirs, "
        f"as in a micrograph or a map, pass {param('scale', 'native')}"
    )


def _elongation(shape: tuple[int, ...]) -> float:
    return max(shape) / min(shape)


def require_room(needed: int, pixels: int, classes: int, remedy: str) -> None:
    """Refuse a network that would not fit in memory, before it is built."""
    require_memory(
        needed, f"one network of {pixels / 1e6:.1f} megapixels with {classes} classes", remedy
    )


def bytes_to_segment(pixels: int, classes: int) -> int:
    """Estimate the memory that a model's features, scores and network take at this working size."""
    return pixels * (400 + 24 * classes)


def bytes_to_refine(pixels: int, classes: int, config: Config) -> int:
    edges = 4 * pixels if config.structure != "unaries" else 0
    links = pixels * len(segment_scales(config)) if count_auxiliary_layers(config.structure) else 0
    solver = memory_needed(config.method, pixels, classes, edges, links)
    if is_tiled(config):
        solver = min(solver, TILE_BYTES)
    copies_of_scores = 5 if config.sam else 2
    return solver + 4 * copies_of_scores * pixels * classes + 28 * (edges + links)
