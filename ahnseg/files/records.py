"""Dataclasses of arrays, to and from flat named arrays."""

import dataclasses
import typing
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def flatten(record: Any, prefix: str) -> dict[str, np.ndarray]:
    """Name each array by its path of field names and tuple positions, joined by dots."""
    if isinstance(record, tuple):
        parts = {str(position): part for position, part in enumerate(record)}
    elif dataclasses.is_dataclass(record):
        parts = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    else:
        return {prefix: np.asarray(record)}
    return {
        name: array
        for key, part in parts.items()
        for name, array in flatten(part, f"{prefix}.{key}").items()
    }


def unflatten(kind: type[Record], arrays: Mapping[str, np.ndarray], prefix: str) -> Record:
    """The inverse of `flatten`. Half-precision arrays come back in single precision."""
    value: Any
    if typing.get_origin(kind) is tuple:
        names = takewhile(
            lambda name: any(f"{key}.".startswith(f"{name}.") for key in arrays),
            (f"{prefix}.{position}" for position in count()),
        )
        value = tuple(unflatten(typing.get_args(kind)[0], arrays, name) for name in names)
    elif dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind).items()
        value = kind(**{name: unflatten(hint, arrays, f"{prefix}.{name}") for name, hint in hints})
    else:
        value = arrays[prefix]
        value = value.astype(np.float32) if value.dtype == np.float16 else value
    return typing.cast(Record, value)
