"""Open an input file with its sidecar files, here or on a remote worker."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from ahnseg.errors import AhnsegError

_ENVI_DATA = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", "")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_opened: ContextVar[set[Path] | None] = ContextVar("opened", default=None)


def sidecars(path: Path) -> list[Path]:
    """List the files beside this one that are read with it, such as a world file or a .dbf."""
    if path.suffix.lower() == ".shp":
        found = [find_with_suffix(path, suffix) for suffix in _SHAPEFILE_PARTS]
    elif path.suffix.lower() == ".nhdr":
        found = [find_with_suffix(path, suffix) for suffix in (".raw", ".raw.gz")]
    elif path.suffix.lower() == ".gpkg":
        # A program that has it open keeps saved edits here. Merely reading leaves an empty one.
        edits = find_with_added_suffix(path, "-wal")
        found = [edits if edits and edits.stat().st_size else None]
    else:
        found = [
            find_with_added_suffix(path, ".aux.xml"),
            find_with_added_suffix(path, ".msk"),
            envi_header(path),
        ]
        if world := world_file(path):
            found += [world, find_with_suffix(path, ".prj")]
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


def find_with_suffix(path: Path, suffix: str) -> Path | None:
    """Find the file with this suffix in place of the path's own."""
    return _existing(path.parent, path.stem, suffix)


def find_with_added_suffix(path: Path, suffix: str) -> Path | None:
    """Find the file with this suffix after the path's own."""
    return _existing(path.parent, path.name, suffix)


def world_file(path: Path) -> Path | None:
    """Find an image's world file. Beside a.tif, that is a.tfw, a.tifw or a.wld."""
    own = path.suffix.lower()
    suffixes = (f"{own[:2]}{own[-1]}w", f"{own}w", ".wld") if own else ()
    return next(filter(None, (find_with_suffix(path, suffix) for suffix in suffixes)), None)


def envi_header(data: Path) -> Path | None:
    if data.suffix.lower() not in _ENVI_DATA:
        return None
    header = find_with_added_suffix(data, ".hdr") or find_with_suffix(data, ".hdr")
    with suppress(OSError):
        if header:
            with header.open("rb") as stream:
                return header if stream.read(4) == b"ENVI" else None
    return None


def data_file(path: Path) -> Path:
    """Return the path itself, or if it is an ENVI header, the file that holds the values."""
    if path.suffix.lower() != ".hdr":
        return path
    candidates = filter(None, (find_with_suffix(path, suffix) for suffix in _ENVI_DATA))
    return next((each for each in candidates if envi_header(each)), path)


def _existing(folder: Path, start: str, suffix: str) -> Path | None:
    paths = folder / (start + suffix), folder / (start + suffix.upper())
    return next(filter(os.path.isfile, paths), None)


@contextmanager
def record_openings() -> Iterator[set[Path]]:
    """Collect the files that this thread opens, so that no output replaces one."""
    token = _opened.set(paths := set[Path]())
    try:
        yield paths
    finally:
        _opened.reset(token)


@dataclass(frozen=True)
class Source:
    """An input file.

    With its `content` and that of its `packed_sidecars`, a worker needs no shared disk to read it.
    A volume may be a folder. That is packed as no content, with its files for sidecars.
    """

    path: Path
    content: bytes | None = None
    packed_sidecars: tuple["Source", ...] = ()

    def __str__(self) -> str:
        return str(self.path)

    def open(self) -> BinaryIO:
        if self.content is not None:
            return io.BytesIO(self.content)
        if (opened := _opened.get()) is not None:
            opened.add(self.path)
        try:
            mode = self.path.stat().st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or device"
                raise AhnsegError(f"{self}: is {kind}; give the path of a file")
            return self.path.open("rb")
        except FileNotFoundError:
            raise AhnsegError(f"{self}: no such file; check the path") from None
        except OSError as error:
            raise AhnsegError(
                f"{self}: cannot be read ({error.strerror}); check the path and its permissions"
            ) from error

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def packed(self) -> "Source":
        beside = tuple(Source(each.path, each.read()) for each in self.sidecars())
        return Source(self.path, b"" if self.is_folder else self.read(), beside)

    @property
    def is_folder(self) -> bool:
        if self.content is None:
            return os.path.isdir(self.path)
        return any(self.path in each.path.parents for each in self.packed_sidecars)

    def sidecars(self) -> tuple["Source", ...]:
        if self.content is not None:
            return self.packed_sidecars
        if self.is_folder:
            return tuple(Source(path) for path in sorted(self.path.rglob("*")) if path.is_file())
        return tuple(map(Source, sidecars(self.path)))

    def sidecar(self, *suffixes: str) -> "Source | None":
        return next((s for s in self.sidecars() if s.path.name.lower().endswith(suffixes)), None)

    @property
    def is_local(self) -> bool:
        """Whether a library can open it by its path, which must be UTF-8."""
        name = str(self.path.absolute())
        return self.content is None and name == name.encode(errors="replace").decode()

    @contextmanager
    def local_path(self) -> Iterator[Path]:
        """Yield a path that a library can open: the file's own, or a copy's with its sidecars."""
        if self.is_local:
            if not self.is_folder:
                self.open().close()
            yield self.path.absolute()
            return
        with TemporaryDirectory() as folder:
            if self.is_folder:
                for each in self.sidecars():
                    copy = folder / each.path.relative_to(self.path)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_bytes(each.read())
                yield Path(folder)
                return
            for each in (self, *self.sidecars()):
                ending = each.path.name.removeprefix(self.path.stem)
                Path(folder, f"copy{ending}").write_bytes(each.read())
            yield Path(folder, f"copy{self.path.suffix}")


def as_source(file: Source | Path | str) -> Source:
    return file if isinstance(file, Source) else Source(Path(file))
