"""The files that belong to an image or to a file of shapes, and lie beside it."""

import os
from contextlib import suppress
from pathlib import Path

_ENVI_DATA = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", "")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def sidecars(path: Path) -> list[Path]:
    """Those that exist."""
    if path.suffix.lower() == ".shp":
        found = [beside(path, suffix) for suffix in _SHAPEFILE_PARTS]
    elif path.suffix.lower() == ".gpkg":
        # A program that has it open keeps saved edits here. Merely reading leaves an empty one.
        edits = appended(path, "-wal")
        found = [edits if edits and edits.stat().st_size else None]
    else:
        found = [appended(path, ".aux.xml"), appended(path, ".msk"), envi_header(path)]
        if world := world_file(path):
            found += [world, beside(path, ".prj")]
    return [each for each in found if each]


def other_parts(path: Path) -> list[Path]:
    """List the other files of an OME-TIFF that is saved as several, which are read with it."""
    if ".ome.tif" not in path.name.lower() or not os.path.isfile(path):
        return []
    from xml.etree import ElementTree

    from tifffile import tiffcomment

    with suppress(Exception):  # a damaged file is reported when it is read
        ome = ElementTree.fromstring(tiffcomment(path) or "")
        names = {each.get("FileName", path.name) for each in ome.iterfind(".//{*}UUID")}
        parts = (path.parent / name for name in sorted(names - {path.name}))
        return list(filter(os.path.isfile, parts))
    return []


def beside(path: Path, suffix: str) -> Path | None:
    """The file with this suffix in place of the path's own."""
    return _existing(path.parent, path.stem, suffix)


def appended(path: Path, suffix: str) -> Path | None:
    """The file with this suffix after the path's own."""
    return _existing(path.parent, path.name, suffix)


def world_file(path: Path) -> Path | None:
    """Beside a.tif, that is a.tfw, a.tifw or a.wld."""
    own = path.suffix.lower()
    suffixes = (f"{own[:2]}{own[-1]}w", f"{own}w", ".wld") if own else ()
    return next(filter(None, (beside(path, suffix) for suffix in suffixes)), None)


def envi_header(data: Path) -> Path | None:
    if data.suffix.lower() not in _ENVI_DATA:
        return None
    header = appended(data, ".hdr") or beside(data, ".hdr")
    with suppress(OSError):
        if header:
            with header.open("rb") as stream:
                return header if stream.read(4) == b"ENVI" else None
    return None


def data_file(path: Path) -> Path:
    """The path itself, or if it is an ENVI header, the file that holds the values."""
    if path.suffix.lower() != ".hdr":
        return path
    candidates = filter(None, (beside(path, suffix) for suffix in _ENVI_DATA))
    return next((each for each in candidates if envi_header(each)), path)


def _existing(folder: Path, start: str, suffix: str) -> Path | None:
    paths = folder / (start + suffix), folder / (start + suffix.upper())
    return next(filter(os.path.isfile, paths), None)
