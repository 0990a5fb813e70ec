"""A trained model and its file: plain arrays and JSON, so that it outlives library versions."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.config import Weights
from ahnseg.errors import AhnsegError, about
from ahnseg.files.arrays import check_version, npz_bytes, read_arrays
from ahnseg.files.atomic import write_atomically
from ahnseg.files.reading import Source
from ahnseg.files.records import flatten, unflatten
from ahnseg.imaging.classes import ClassTable
from ahnseg.runtime.places import BUNDLED_MODEL
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.textons.source import TextonSource

FORMAT_VERSION = 1
_HALF_PRECISION_FROM = 20_000


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that `segment` needs. Get one from `load_model` or `train`.

    The public attributes are `class_names`, `colours`, `seen_images` and `fingerprint`.
    """

    name: str
    fingerprint: str
    long_side: int = field(repr=False)
    classes: ClassTable = field(repr=False)
    weights: dict[str, Weights] = field(repr=False)
    training: dict[str, Any] = field(repr=False)
    source: EvidenceSource = field(repr=False)
    emphasis: np.ndarray = field(repr=False)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.classes.names

    @property
    def colours(self) -> tuple[tuple[int, int, int], ...]:
        return self.classes.colours

    @property
    def seen_images(self) -> tuple[str, ...]:
        """The names of the images that it was fitted or tuned on."""
        return tuple(image["name"] for image in self.training["images"])


def load_model(path: str | Path | None = None) -> Model:
    """Read a model file; by default, the bundled MSRC-21 model."""
    if path is None:
        return _bundled_model()
    with about(path):
        arrays = read_arrays(Source(Path(path)), "a model")
        if "format_version" in arrays:
            check_version(arrays["format_version"], FORMAT_VERSION)
        if not {"format_version", "description", "checksum"} <= set(arrays):
            raise AhnsegError("not an ahnseg model; make one with `ahnseg train`")
        if str(arrays["checksum"]) != _checksum(arrays):
            raise AhnsegError("the model is damaged (wrong checksum); copy or train it again")
        return _from_arrays(arrays, Path(path).name)


def save_model(model: Model, path: str | Path) -> None:
    """Write a model file atomically."""
    write_atomically(Path(path), npz_bytes(_to_arrays(model)))


def as_stored(model: Model) -> Model:
    """The model as it will be after saving and loading, with its fingerprint."""
    return _from_arrays(_to_arrays(model), model.name)


@cache
def _bundled_model() -> Model:
    return load_model(BUNDLED_MODEL)


def _to_arrays(model: Model) -> dict[str, np.ndarray]:
    description = {
        "long_side": model.long_side,
        "classes": asdict(model.classes),
        "weights": {structure: asdict(weights) for structure, weights in model.weights.items()},
        "training": model.training,
    }
    arrays = {
        name: array.astype(np.float16)
        if array.dtype == np.float32 and array.size >= _HALF_PRECISION_FROM
        else array
        for name, array in flatten(model.source, "learned").items()
    }
    arrays["learned.emphasis"] = model.emphasis
    arrays["format_version"] = np.array(FORMAT_VERSION)
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    return {**arrays, "checksum": np.array(_checksum(arrays))}


def _from_arrays(arrays: dict[str, np.ndarray], name: str) -> Model:
    description = json.loads(arrays["description"].tobytes())
    return Model(
        name=name,
        fingerprint=str(arrays["checksum"])[:16],
        long_side=description["long_side"],
        classes=ClassTable(**{k: _as_tuples(v) for k, v in description["classes"].items()}),
        weights={key: Weights(**values) for key, values in description["weights"].items()},
        training=description["training"],
        source=unflatten(TextonSource, arrays, "learned"),
        emphasis=arrays["learned.emphasis"],
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays.keys() - {"checksum"}):
        digest.update(f"{name} {arrays[name].dtype.str} {arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
