"""Read a folder that has a file for each band as one scene, as Sentinel and Landsat deliver it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Shape
from ahnseg.io.file_types import open_file
from ahnseg.io.image_file import ImageFile, plane_file
from ahnseg.io.lazy import Box
from ahnseg.io.source import Source

# A scene's name, a band's name and any resolution, as in T33UUP_B02_10m.jp2 or LC08_SR_B4.TIF.
_BAND_FILE = re.compile(
    r"(?:(.*?)(?:_S[RT])?[_.-])?"
    r"(b\d{1,2}a?|band_?\d+|coastal|blue|green|red|rededge\d?|nir\d*|swir\d*|pan|[vh]{2})"
    r"(?:[_-]\d+m)?\.(?:tiff?|jp2)",
    re.I,
)


def band_files(folder: Path) -> dict[str, Path]:
    """Find each band's file, if the folder is one scene, or else return no files.

    The files must be named after their bands, and be maps of one band with one footprint.
    """
    with suppress(OSError):
        return _band_files(folder.absolute(), folder.stat().st_mtime_ns)
    return {}


@lru_cache(256)
def _band_files(folder: Path, _changed: int) -> dict[str, Path]:
    # In this order, the finest of a band's resolutions is the one that is kept.
    paths = sorted((p for p in folder.iterdir() if p.name[0] != "."), reverse=True)
    found = {path: match for path in paths if (match := _BAND_FILE.fullmatch(path.name))}
    files = {match[2]: path for path, match in found.items()}
    is_one_scene = len(files) > 1 and len({match[1] for match in found.values()}) == 1
    return files if is_one_scene and share_one_footprint(list(files.values())) else {}


def share_one_footprint(paths: Sequence[Path]) -> bool:
    """Tell whether the files are all maps of one band, of the same ground to within a pixel."""
    footprints = []
    for path in paths:
        with suppress(Exception), open_file(Source(path)) as file:  # reading will say what is wrong
            if not (file.axes == "YX" and file.georeference and file.georeference.transform):
                return False
            matrix = np.reshape(file.georeference.transform, (2, 3))
            corners = matrix @ [[0, file.shape[1]], [0, file.shape[0]], [1, 1]]
            footprints.append((corners, np.abs(matrix[:, :2]).max()))
            first, pixel = footprints[0]
            if np.abs(corners - first).max() >= max(pixel, footprints[-1][1]):
                return False
    return len(footprints) > 1


def refuse_loose_bands(paths: Sequence[Path]) -> None:
    """Refuse a folder's files as separate images, if they may be the bands of one scene."""
    if share_one_footprint(paths):
        raise AhnsegError(
            f"{paths[0].parent}: its {len(paths)} files have one band each and one footprint. If "
            "they are one scene, give it a folder of its own, with names such as scene_B1.tif and "
            "scene_B2.tif; if they are separate images, name them by a pattern such as *.tif"
        )


@contextmanager
def open_bands(folder: Path) -> Iterator[ImageFile]:
    """Open a scene on the grid of its finest band. A coarser band's pixels are repeated."""
    from natsort import natsorted

    paths = band_files(folder)
    names = tuple(natsorted(paths, key=str.casefold))
    with ExitStack() as stack:
        files = [stack.enter_context(open_file(Source(paths[name]))) for name in names]
        finest = max(files, key=lambda file: file.shape)
        if len({str(file.no_data) for file in files}) > 1:
            raise AhnsegError("its bands have different no-data values; give them all the same")

        def read_band(index: Shape, window: Box) -> np.ndarray:
            file = files[index[0]]
            rows, columns = (
                ((np.arange(side.start, side.stop) + 0.5) * own / most).astype(int)
                for side, own, most in zip(window, file.shape, finest.shape, strict=True)
            )
            part = file.read((slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)))
            return part[np.ix_(rows - rows[0], columns - columns[0])]

        yield plane_file(
            (len(files), *finest.shape),
            "CYX",
            np.result_type(*(file.dtype for file in files)),
            1,
            read_band,
            block=(1, *finest.block),
            is_windowed=True,
            names=names,
            scale=tuple((*file.scale, (1, 0))[0] for file in files),
            no_data=finest.no_data,
            valid=finest.valid,
            georeference=finest.georeference,
        )
