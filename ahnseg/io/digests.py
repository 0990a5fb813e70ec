"""Hash files and arrays, to tell whether their contents have changed."""

import hashlib
import io
import unicodedata
from typing import cast

import numpy as np

from ahnseg.io.source import Source, other_parts

_DIGITS = 16


def digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


def pixel_digest(pixels: np.ndarray) -> str:
    """Hash an array's values, without copying them."""
    return digest(np.ascontiguousarray(pixels).data)


def file_digest(source: Source) -> str:
    """Hash a file, without holding it in memory."""
    return full_digest(source)[:_DIGITS]


def input_digest(source: Source) -> str:
    """Hash a file together with its sidecars and other parts."""
    if source.is_folder:
        inner = [(each.path.relative_to(source.path), each) for each in source.sidecars()]
        return digest(ascii([(name.parts, file_digest(each)) for name, each in inner]).encode())
    parts = source, *source.sidecars(), *map(Source, other_parts(source.path))
    digests = [file_digest(each) for each in parts]
    return digest(" ".join(digests).encode()) if digests[1:] else digests[0]


def full_digest(source: Source) -> str:
    """Return all 64 digits of a file's SHA-256."""
    with source.open() as stream:
        return hashlib.file_digest(cast(io.BufferedReader, stream), "sha256").hexdigest()


def fold_name(name: str) -> str:
    """Normalise a name as a case-insensitive file system does."""
    return unicodedata.normalize("NFC", name).casefold()
