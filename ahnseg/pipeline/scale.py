"""How much is worked at once: the scale, the windows, and the memory that a network takes."""

from dataclasses import dataclass, replace
from itertools import product
from math import ceil, prod

from ahnseg.config import Config
from ahnseg.errors import param
from ahnseg.grid import Grid, Window, converted, spans
from ahnseg.hierarchy.layers import auxiliary_layers, segment_scales
from ahnseg.imaging.intake import BandIntake
from ahnseg.imaging.scaling import scaled_shape
from ahnseg.inference.solve import memory_needed
from ahnseg.inference.tiling import TILE_BYTES
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.solving import is_tiled
from ahnseg.runtime.limits import require_memory

# From these ratios on, a photo is unlike the training images.
_OTHER_SIZE, _OTHER_PROPORTIONS = 3, 2
# Imported scores: up to this size they are one network. Windows shrink as the classes grow.
_MOST_PIXELS_WHOLE = 2_200_000
_IMPORTED_SIDE, _USUAL_CLASSES = 1024, 24
_LEAST_SIDE = 4
_MOST_PIXELS_FROM_STROKES = 1_500_000
# A volume is scored in blocks of so many bytes, and solved in smaller ones of so many voxels.
_BYTES_IN_A_BLOCK, _VOXELS_IN_A_NETWORK, _MOST_VOXELS_FOR_A_PROOF = 450 << 20, 1_300_000, 8_000_000
# In pixels. Blocks are at least one slice apart from their neighbours' ends.
_OVERLAP_OF_BLOCKS, _OVERLAP_OF_NETWORKS = 10, 6
_LEAST_SIDE_OF_A_BLOCK, _OTHER_SPACING = 256, 1.25


@dataclass(frozen=True)
class Scaling:
    """`name` is "fit", "native" or a number. `factor` is working pixels for each of the photo's.

    `note` tells a user who named no scale what was done with an unusual photo. A volume's window
    is cut further, into networks of about `network_voxels`, unless that is None.
    """

    name: str | float
    factor: float
    windows: list[Window]
    note: str | None = None
    network_voxels: int | None = None


def scaling_for_model(grid: Grid, model: Model, config: Config) -> Scaling:
    if model.intake.is_volume:
        flat = _slices_for_model(grid, model, config)
    else:
        flat = _flat_for_model(grid.flat.shape, model, config)
    if not model.intake.is_volume or grid.depth == 1:
        return replace(flat, windows=grid.in_every_slice(flat.windows)) if grid.is_stack else flat
    assert isinstance(model.intake, BandIntake)
    voxels = _network_voxels(grid, config, len(model.classes))
    a_slice = prod(flat.windows[0].shape) * max(flat.factor**2, 1)
    a_voxel = 6 * len(model.classes) + 4 * min(len(model.intake.names), 16) + 8
    overlap = max(ceil(_OVERLAP_OF_BLOCKS / (grid.thickness * flat.factor)), 2)
    depth = max(int(_BYTES_IN_A_BLOCK / a_voxel / a_slice), 3 * overlap) if voxels else grid.depth
    return replace(flat, windows=grid.blocks(flat.windows, depth, overlap), network_voxels=voxels)


def _slices_for_model(grid: Grid, model: Model, config: Config) -> Scaling:
    """Small training volumes do not make for small windows, whose overlaps would cost much."""
    shape, name = grid.flat.shape, config.scale or model.scale.default
    if name == "fit":
        return Scaling(name, model.long_side / max(shape), _one_window(shape))
    factor = model.scale.factor if name == "native" else float(name)
    side = max(min(_LEAST_SIDE_OF_A_BLOCK, 2 * model.long_side), model.long_side)
    note = None if config.scale else _note_on_spacing(grid, model)
    return Scaling(name, factor, _windows(shape, (side, side), factor), note)


def _note_on_spacing(grid: Grid, model: Model) -> str | None:
    intake = model.intake
    assert isinstance(intake, BandIntake)
    if not (grid.is_stack and grid.spacing and intake.spacing and intake.unit):
        return None
    if not (pixel := converted(min(grid.spacing[1:]), grid.unit, intake.unit)):
        return None
    ratio = pixel / min(intake.spacing[1:])
    if max(ratio, 1 / ratio) < _OTHER_SPACING:
        return None
    return (
        f"its pixels are {ratio:.3g} times as wide as the training volumes'; if that is right, "
        f"pass {param('scale', float(f'{ratio * model.scale.factor:.3g}'))}, and otherwise "
        f"{param('spacing')}"
    )


def _network_voxels(grid: Grid, config: Config, classes: int) -> int | None:
    """None if a time point is to be one network, as proofs and comparisons of methods want."""
    wants_one = config.scale == "fit" or config.certify or not is_tiled(config)
    if wants_one and prod(grid.shape) // grid.times <= _MOST_VOXELS_FOR_A_PROOF:
        return None
    return round(_VOXELS_IN_A_NETWORK * min(_USUAL_CLASSES / classes, 1))


def network_blocks(grid: Grid, voxels: int | None) -> list[Window]:
    """Of about so many voxels, and about as deep as they are wide."""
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


def _flat_for_model(shape: tuple[int, ...], model: Model, config: Config) -> Scaling:
    trained = model.scale
    name = config.scale or ("native" if _is_strip_of_tiles(shape, model) else trained.default)
    if name == "fit":
        factor, windows = model.long_side / max(shape[:2]), _one_window(shape)
    else:
        factor = trained.factor if name == "native" else float(name)
        windows = _windows(shape, trained.window, factor)
    unusual = config.scale is None and _is_unlike(shape, trained.image_shape)
    scaling = Scaling(name, factor, windows)
    return Scaling(name, factor, windows, _note(shape, model, scaling)) if unusual else scaling


def scaling_without_model(grid: Grid, config: Config, classes: int = _USUAL_CLASSES) -> Scaling:
    """The photo keeps its size unless a factor is given. With "fit", it is never cut."""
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
    """Strokes speak of the whole photo, so it is never cut. By default a large one is shrunk."""
    name, windows = config.scale or "fit", _one_window(shape)
    if name != "fit":
        return Scaling(name, 1.0 if name == "native" else float(name), windows)
    factor = min((_MOST_PIXELS_FROM_STROKES / prod(shape[:2])) ** 0.5, 1.0)
    note = (
        f"is {_size(shape)}, and was scaled to {_size(scaled_shape(shape, factor))}; to keep "
        f"finer detail, pass {param('scale', 'native')}, or for a mosaic train a model with "
        "`ahnseg train --scribbles`"
    )
    return Scaling(name, factor, windows, note if factor < 1 and not config.scale else None)


def _one_window(shape: tuple[int, ...]) -> list[Window]:
    return Grid(shape).windows()


def _windows(shape: tuple[int, ...], working: tuple[int, int], factor: float) -> list[Window]:
    height, width = scaled_shape(working, 1 / factor)
    return Grid(shape).windows((max(height, _LEAST_SIDE), max(width, _LEAST_SIDE)))


def _is_strip_of_tiles(shape: tuple[int, ...], model: Model) -> bool:
    """Whether it is too long to be a photo like the training images, which were all one size."""
    usual = model.scale.image_shape
    longer = _elongation(shape) >= _OTHER_PROPORTIONS * _elongation(usual)
    return model.scale.all_one_size and longer and max(shape[:2]) >= 2 * max(usual)


def _is_unlike(shape: tuple[int, ...], usual: tuple[int, int]) -> bool:
    size, proportions = max(shape[:2]) / max(usual), _elongation(shape) / _elongation(usual)
    return (
        max(size, 1 / size) >= _OTHER_SIZE
        or max(proportions, 1 / proportions) >= _OTHER_PROPORTIONS
    )


def _elongation(shape: tuple[int, ...]) -> float:
    return max(shape[:2]) / min(shape[:2])


def _note(shape: tuple[int, ...], model: Model, scaling: Scaling) -> str:
    usual = _size(model.scale.image_shape)
    start = f"is {_size(shape)}, unlike the training images ({usual}), and was"
    if scaling.name == "fit":
        return (
            f"{start} scaled to {_size(scaled_shape(shape, scaling.factor))}; if its pixels are "
            f"the same size as theirs, as in a micrograph or a map, pass {param('scale', 'native')}"
        )
    windows = f" in {len(scaling.windows)} windows" if len(scaling.windows) > 1 else ""
    return (
        f"{start} worked{windows} as if its pixels were the same size as theirs; "
        f"if it shows one scene as they do, pass {param('scale', 'fit')}"
    )


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[0]}"


def require_room(needed: int, pixels: int, classes: int, remedy: str) -> None:
    """Refuse a network that would not fit in memory, before it is built."""
    require_memory(
        needed, f"one network of {pixels / 1e6:.1f} megapixels with {classes} classes", remedy
    )


def bytes_to_segment(pixels: int, classes: int) -> int:
    """Roughly the memory that a model's features, scores and network take at this working size."""
    return pixels * (400 + 24 * classes)


def bytes_to_refine(pixels: int, classes: int, config: Config) -> int:
    edges = 4 * pixels if config.structure != "unaries" else 0
    links = pixels * len(segment_scales(config)) if auxiliary_layers(config.structure) else 0
    solver = memory_needed(config.method, pixels, classes, edges, links)
    if is_tiled(config):
        solver = min(solver, TILE_BYTES)
    return solver + 8 * pixels * classes + 28 * (edges + links)
