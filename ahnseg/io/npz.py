"""Read and write NumPy files without ever unpickling, and store dataclasses of arrays in them."""

import dataclasses
import io
import typing
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import count, takewhile
from math import prod
from typing import IO, Any, Literal, NamedTuple, TypeVar

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.io.lazy import map_file
from ahnseg.io.source import Source
from ahnseg.runtime.limits import require_memory

_NPY = b"\x93NUMPY"
_MAPPED_FROM_BYTES = 1 << 26
Record = TypeVar("Record")
# For each kind of record, the key that each of its fields is stored under.
Keys = Mapping[type, Mapping[str, str]]
_type_hints = cache(typing.get_type_hints)


class Declared(NamedTuple):
    """What an array's header says, which is known before anything is inflated."""

    shape: tuple[int, ...]
    dtype: np.dtype
    in_fortran_order: bool = False

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize


Chooser = Callable[[dict[str, Declared]], Iterable[str]]


def declared_arrays(source: Source) -> list[Declared]:
    found: list[Declared] = []

    def none(declared: dict[str, Declared]) -> list[str]:
        found.extend(declared.values())
        return []

    read_arrays(source, "an array", none)
    return found


def read_arrays(
    source: Source, kind: str, choose: Chooser = list, may_map: bool = False
) -> dict[str, np.ndarray]:
    """Read the arrays of an .npz file by name. An .npy file's one array is named ''.

    Only those that `choose` names are read. It may refuse the file by raising.
    If it `may_map`, a large .npy file stays on disk, and is read as its parts are needed.
    """
    with source.open() as stream, error_context(source), _explain_errors(kind):
        start = stream.read(6)
        if not start.startswith((b"PK", _NPY)):
            raise AhnsegError(f"not a NumPy file, so not {kind}; check the path")
        archive = None if start == _NPY else zipfile.ZipFile(stream)
        members = (
            {m.filename.removesuffix(".npy"): m for m in archive.infolist()} if archive else {}
        )
        sizes = {name: m.file_size for name, m in members.items()} or {"": stream.seek(0, 2)}

        def opened(name: str) -> IO[bytes]:
            stream.seek(0)
            return archive.open(members[name]) if archive else stream

        declared = {name: found for name in sizes if (found := _header(opened(name)))}
        if not declared:
            raise AhnsegError(f"a zip of other files, not {kind}; check the path")
        chosen = {name: declared[name] for name in choose(declared)}
        if any(each.dtype.hasobject for each in chosen.values()):
            raise AhnsegError("holds Python objects, which are never loaded; save plain arrays")
        if any(not 0 <= each.nbytes <= sizes[name] for name, each in chosen.items()):
            raise EOFError
        if may_map and not archive and source.content is None and sizes[""] > _MAPPED_FROM_BYTES:
            return {"": _map_array(stream, chosen[""])}
        needed = 2 * sum(each.nbytes for each in chosen.values())
        require_memory(needed, "reading it", "check that it is the right file")
        return {name: np.lib.format.read_array(opened(name), allow_pickle=False) for name in chosen}


def _header(member: IO[bytes]) -> Declared | None:
    if member.read(6) != _NPY:
        return None
    width = 2 if member.read(2)[0] == 1 else 4
    length = member.read(width)
    # NumPy would read a header of any declared length before refusing it.
    header = io.BytesIO(length + member.read(min(int.from_bytes(length, "little"), 1 << 16)))
    formats = np.lib.format
    read = formats.read_array_header_1_0 if width == 2 else formats.read_array_header_2_0
    shape, in_fortran_order, dtype = read(header)
    return Declared(shape, dtype, in_fortran_order)


def _map_array(stream: IO[bytes], declared: Declared) -> np.ndarray:
    stream.seek(0)
    _header(stream)
    pages = map_file(stream)
    order: Literal["F", "C"] = "F" if declared.in_fortran_order else "C"
    return np.ndarray(declared.shape, declared.dtype, pages, stream.tell(), order=order)


@contextmanager
def _explain_errors(kind: str) -> Iterator[None]:
    try:
        yield
    except AhnsegError:
        raise
    except MemoryError:
        raise AhnsegError("too large for this machine's memory") from None
    except Exception as error:  # zipfile, zlib and NumPy's header parser share no base class
        raise AhnsegError(
            f"damaged or truncated, so not usable as {kind}; copy or save it again"
        ) from error


def npz_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    """Encode a compressed .npz with no timestamps, so that equal arrays give equal files."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def check_version(found: object, supported: int) -> None:
    """Refuse a `format_version` that this release does not read."""
    version = np.asarray(found)
    if version.size != 1 or version.dtype.kind not in "iuf" or not version.item() >= 1:
        raise AhnsegError(f"format_version must be a whole number from 1; set it to {supported}")
    if version.item() > supported:
        raise AhnsegError(
            f"format_version {version.item()} is newer than this ahnseg reads ({supported}); "
            "upgrade ahnseg"
        )


def flatten(record: Any, prefix: str, keys: Keys | None = None) -> dict[str, np.ndarray]:
    """Name each array by its path of keys and tuple positions, joined by dots.

    With no table of `keys`, they are the fields' names, which suits only a cache.
    """
    if isinstance(record, tuple):
        parts = {str(position): part for position, part in enumerate(record)}
    elif dataclasses.is_dataclass(record):
        parts = {key: getattr(record, name) for name, key in _keys_of(type(record), keys).items()}
    else:
        return {prefix: np.asarray(record)}
    return {
        name: array
        for key, part in parts.items()
        for name, array in flatten(part, f"{prefix}.{key}", keys).items()
    }


def unflatten(
    kind: type[Record], arrays: Mapping[str, np.ndarray], prefix: str, keys: Keys | None = None
) -> Record:
    """Rebuild a record from the arrays that `flatten` made."""
    value: Any
    if typing.get_origin(kind) is tuple:
        names = takewhile(
            lambda name: any(f"{key}.".startswith(f"{name}.") for key in arrays),
            (f"{prefix}.{position}" for position in count()),
        )
        value = tuple(unflatten(typing.get_args(kind)[0], arrays, name, keys) for name in names)
    elif dataclasses.is_dataclass(kind):
        hints = _type_hints(kind)
        value = kind(
            **{
                name: unflatten(hints[name], arrays, f"{prefix}.{key}", keys)
                for name, key in _keys_of(kind, keys).items()
            }
        )
    else:
        value = arrays[prefix]
    return typing.cast(Record, value)


def _keys_of(kind: Any, keys: Keys | None) -> Mapping[str, str]:
    return keys[kind] if keys else {field.name: field.name for field in dataclasses.fields(kind)}
