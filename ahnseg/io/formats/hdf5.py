"""Read HDF5 files, as ilastik exports its labels. Each array in one is a series."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ahnseg.errors import AhnsegError
from ahnseg.io.image_file import UNNAMED, ImageFile, Series, array_file, choose_series, import_extra
from ahnseg.io.source import Source
from ahnseg.transform import Transform


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    h5py = import_extra("h5py", "HDF5", "microscopy")
    arrays: dict[str, Any] = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim >= 2:
            arrays[name] = item

    with source.open() as stream, h5py.File(stream) as file:
        file.visititems(collect)  # which follows no link to another file
        array = list(arrays.values())[choose_series(list(arrays), series)]
        if array.is_virtual or array.external:
            raise AhnsegError("its values lie in other files; export it as one file")
        tags = json.loads(array.attrs.get("axistags", "{}")).get("axes", ())
        letters = (str(tag["key"]).upper() for tag in tags)
        steps = zip("XYZ", array.attrs.get("element_size_um", ())[::-1], strict=False)
        yield array_file(
            array,
            "".join(letter if letter in tuple("TZYXC") else UNNAMED for letter in letters),
            has_colours=False,
            is_windowed=True,
            # ilastik gives this name to the brush strokes, in which 0 is unpainted.
            no_data=0 if tags and source.path.stem.lower().endswith("_labels") else None,
            transform=Transform.of_steps(dict(steps), "µm"),
        )
