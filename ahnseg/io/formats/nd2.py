"""Read Nikon's .nd2 files. Each position on the stage is a series."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ahnseg.geometry import Shape
from ahnseg.io.image_file import UNNAMED, ImageFile, Series, choose_series, import_extra, plane_file
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS
from ahnseg.io.source import Source
from ahnseg.transform import Transform


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    nd2 = import_extra("nd2", "ND2", "microscopy")
    with source.local_path() as path, nd2.ND2File(path) as file:
        loops = {axis: n for axis, n in file.sizes.items() if axis not in "CYXS"}
        frame = {axis: n for axis, n in file.sizes.items() if axis in "CYXS"}
        position = choose_series([""] * loops.get("P", 1), series)
        outer = {axis: n for axis, n in loops.items() if axis != "P"}
        channels = [] if file.is_legacy else file.metadata.channels or []

        def read_frame(index: Shape, box: Box) -> np.ndarray:
            at = dict(zip(outer, index, strict=True)) | {"P": position}
            number = np.ravel_multi_index([at[a] for a in loops], [*loops.values()]) if loops else 0
            return np.asarray(file.read_frame(number).reshape(*frame.values())[box])

        is_known = channels[0].volume.axesCalibrated if channels else (file.is_legacy,) * 3
        sizes = zip("XYZ", file.voxel_size(), is_known, strict=True)
        yield plane_file(
            (*outer.values(), *frame.values()),
            "".join(axis if axis in "TZCYXS" else UNNAMED for axis in (*outer, *frame)),
            file.dtype,
            len(outer),
            read_frame,
            names=COLOURS if file.is_rgb else tuple(each.channel.name for each in channels),
            transform=Transform.of_steps(
                {axis: step for axis, step, known in sizes if known}, "µm"
            ),
        )
