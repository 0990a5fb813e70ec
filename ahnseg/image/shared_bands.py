"""Choose one set of bands, and one way to preprocess them, for all of a data set's images."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ahnseg.errors import param
from ahnseg.geometry import Grid
from ahnseg.image.bands import Names, describe_bands, find_model_bands, is_named
from ahnseg.image.preprocessing import BandPreprocessing, PhotoPreprocessing, Preprocessing
from ahnseg.image.stored import StoredBands


@dataclass(frozen=True)
class BandLayout:
    """What one image's bands are: a `StoredBands` without its values."""

    offered: Names
    numbers: tuple[int, ...]
    dtype: str
    is_photo: bool
    last_band: str | None
    has_alpha_tag: bool
    on_map: bool
    is_spectral: bool
    grid: Grid

    @property
    def names(self) -> Names:
        return tuple(self.offered[number] for number in self.numbers)


def layout_of(stored: StoredBands) -> BandLayout:
    raster = stored.raster
    dtype, last_band = raster.values.dtype.name, stored.last_band
    return BandLayout(
        stored.offered,
        stored.numbers,
        dtype,
        not raster.is_stack and stored.is_photo,
        last_band,
        raster.has_alpha,
        bool(raster.georeference),
        stored.is_spectral,
        stored.grid,
    )


def shared_last_band(layouts: Sequence[BandLayout]) -> str | None:
    """Vote on "alpha" or "data", if the images would not all be read alike on their own."""
    votes = Counter(each.last_band for each in layouts if each.has_alpha_tag)
    if not votes["data"] or len(votes) == 1:
        return None
    return "alpha" if votes["alpha"] > votes["data"] else "data"


def shared_preprocessing(
    layouts: Mapping[Any, BandLayout], from_shapes: bool = False
) -> tuple[Preprocessing, list[str]]:
    """Choose one preprocessing for these images, with a message for each that does not fit.

    A map that is learned `from_shapes` is read as bands even if it is RGB, as points and a few
    polygons are too little to learn a picture from.
    """
    deep = [each for each in layouts.values() if not each.is_photo]
    if few_shapes := from_shapes and all(each.on_map for each in layouts.values()):
        deep = list(layouts.values())
    stacks = [name for name, each in layouts.items() if each.grid.is_stack]
    are_few = 2 * len(deep) < len(layouts) and all(len(each.numbers) in (1, 3) for each in deep)
    if not stacks and (not deep or are_few):
        return PhotoPreprocessing(), []
    counts = Counter(each.names for each in layouts.values())

    def fitting(usual: BandLayout) -> list[Any]:
        """List the images that fit these bands. The user's own choice of bands always fits."""
        bands = usual.names, usual.numbers, len(usual.offered)
        return [
            name
            for name, each in layouts.items()
            if find_model_bands(*bands, each.offered)
            or (len(each.numbers) < len(each.offered) and len(each.numbers) == len(usual.numbers))
        ]

    kinds = {each.names: each for each in [*layouts.values(), *deep]}.values()
    # The commonest bands come first, so that one odd image does not cost the others some.
    usual = max(kinds, key=lambda each: (counts[each.names], len(fitting(each)), _named(each)))
    fit = set(fitting(usual))
    misfits = [
        f"{name}: has {describe_bands(each.names)}, but other images have "
        f"{describe_bands(usual.names)}; choose "
        f"bands that all have with {param('bands')}, or remove it"
        for name, each in layouts.items()
        if name not in fit
    ]
    misfits += [
        f"{name}: is flat, but {stacks[0]} is a stack; keep the two kinds in separate data sets"
        for name, each in layouts.items()
        if stacks and not each.grid.is_stack
    ]
    bands = usual.names, usual.numbers, len(usual.offered)
    preprocessing = BandPreprocessing(*bands, usual.is_spectral or few_shapes, usual.dtype)
    return preprocessing.for_grids([each.grid for each in layouts.values()]), misfits


def _named(layout: BandLayout) -> int:
    return sum(map(is_named, layout.names))
