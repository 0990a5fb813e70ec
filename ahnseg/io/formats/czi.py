"""Read Zeiss's .czi files, with a mosaic's tiles joined. Each scene is a series."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import prod
from xml.etree import ElementTree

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

_BLOCK, _LEAST_BYTES_A_PLANE = 2048, 256


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    czi = import_extra("pylibCZIrw.czi", "CZI", "microscopy")
    with source.local_path() as path, czi.open_czi(str(path)) as file:
        ranges = {axis: range(*ends) for axis, ends in file.total_bounding_box_no_pyramid.items()}
        planes = prod(len(own) for axis, own in ranges.items() if axis not in "YX")
        require_whole(source, _LEAST_BYTES_A_PLANE * planes)
        outer = [axis for axis in "TZC" if len(ranges.get(axis, ())) > 1]
        # Views, phases and the like are series too.
        others = [axis for axis in ranges if axis not in "TZCYX" and len(ranges[axis]) > 1]
        whole = ranges["X"].start, ranges["Y"].start, len(ranges["X"]), len(ranges["Y"])
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: whole}
        every = list(product(scenes, *(ranges[axis] for axis in others)))
        scene, *fixed = every[choose_series([""] * len(every), series)]
        left, top, width, height = scenes[scene]
        first = {axis: own.start for axis, own in ranges.items() if axis not in "YX"}
        first |= dict(zip(others, fixed, strict=True))

        def read_plane(index: Shape, box: Box) -> np.ndarray:
            rows, columns, *colours = box
            plane = first | {axis: ranges[axis][n] for axis, n in zip(outer, index, strict=True)}
            size = columns.stop - columns.start, rows.stop - rows.start
            values = file.read((left + columns.start, top + rows.start, *size), plane, scene)
            return np.asarray(values[..., ::-1][..., colours[0] if colours else 0])  # stored as BGR

        pixels = [file.read((left, top, 1, 1), first | {"C": c}, scene) for c in ranges["C"]]
        colours = (3,) if pixels[0].shape[2] == 3 else ()
        said = ElementTree.fromstring(file.raw_metadata)
        channels = said.iterfind("Metadata/Information/Image/Dimensions/Channels/Channel")
        distances = said.iterfind("Metadata/Scaling/Items/Distance")
        steps = {
            str(each.get("Id")): 1e6 * float(each.findtext("Value") or 0) for each in distances
        }
        yield plane_file(
            (*(len(ranges[axis]) for axis in outer), height, width, *colours),
            "".join(outer) + "YX" + "S" * len(colours),
            np.result_type(*pixels),
            len(outer),
            read_plane,
            block=(*[1] * len(outer), _BLOCK, _BLOCK, *colours),
            is_windowed=True,
            names=COLOURS if colours else tuple(each.get("Name", "") for each in channels),
            transform=Transform.of_steps({axis: steps.get(axis) for axis in "XYZ"}, "µm"),
        )
