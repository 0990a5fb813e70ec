"""Read Leica's .lif files. Each image is a series, and so is each tile of a mosaic."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from ahnseg.geometry import Shape
from ahnseg.io.image_file import (
    ImageFile,
    Series,
    choose_series,
    import_extra,
    plane_file,
    require_whole,
)
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS
from ahnseg.io.source import Source
from ahnseg.transform import Transform

# Channels, and sweeps of the emitted or the exciting wavelength.
_BANDS = "CλΛ"


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    liffile = import_extra("liffile", "LIF", "microscopy")
    with source.local_path() as path, liffile.LifFile(path) as file:
        # A damaged header could list any number of tiles.
        require_whole(
            source, sum(prod(image.shape[:-2]) for image in file.images if not image.is_flim)
        )
        every = [
            (image, fixed) for image in file.images if not image.is_flim for fixed in _parts(image)
        ]
        names = [
            " ".join([image.path, *(f"{axis}{n + 1}" for axis, n in fixed.items())])
            for image, fixed in every
        ]
        yield _describe(*every[choose_series(names, series)])


def _parts(image: Any) -> list[dict[str, int]]:
    """List each index along the axes that an ImageFile lacks, such as a mosaic's tiles."""
    others = [axis for axis in image.sizes if axis not in (*"TZYXS", *_BANDS)]
    indices = np.ndindex(*(image.sizes[axis] for axis in others))
    return [dict(zip(others, index, strict=True)) for index in indices]


def _describe(image: Any, fixed: dict[str, int]) -> ImageFile:
    sizes, coordinates = image.sizes, image.coords
    inner = list(sizes)[-3 if "S" in sizes else -2 :]
    bands = {axis: n for axis, n in sizes.items() if axis in _BANDS and axis not in inner}
    outer = [axis for axis in "TZ" if axis in sizes and axis not in inner]

    def read_frame(index: Shape, box: Box) -> np.ndarray:
        at = dict(zip(outer, index, strict=False)) | fixed
        band = np.unravel_index(index[-1], (*bands.values(), 1))
        at |= dict(zip(bands, map(int, band), strict=False))
        return np.asarray(image.frame(**at)[box])

    # A scan across X and Z is a flat image too, so a frame's axes are always Y and X.
    letters = {axis: axis for axis in outer} | dict(zip(inner, "YXS", strict=False))
    steps = {
        letter: 1e6 * np.diff(coordinates[axis]).mean()
        for axis, letter in letters.items()
        if axis in "XYZ" and axis in coordinates
    }
    return plane_file(
        (*(sizes[axis] for axis in outer), prod(bands.values()), *(sizes[axis] for axis in inner)),
        "".join(outer) + "C" + "YXS"[: len(inner)],
        image.dtype,
        len(outer) + 1,
        read_frame,
        names=COLOURS if "S" in sizes else _band_names(image, list(bands)),
        transform=Transform.of_steps(steps, "µm"),
    )


def _band_names(image: Any, axes: list[str]) -> tuple[str, ...]:
    """Name a sweep's bands by their wavelengths, and channels by their dyes or their colours."""
    if axes in (["λ"], ["Λ"]):
        return tuple(f"{1e9 * metres:.4g} nm" for metres in image.coords.get(axes[0], ()))
    names = []
    for channel in image.xml_element.iterfind("Data/Image/ImageDescription/Channels/*"):
        said = {each.findtext("Key"): each.findtext("Value") for each in channel}
        names.append((said.get("DyeName") or channel.get("LUTName", "")).rpartition("/")[2])
    return tuple(names) if len(names) > 1 else ()
