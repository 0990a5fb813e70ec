"""The model file: plain arrays and JSON, so that it outlives library versions."""

import hashlib
import json
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.config import VERSION_1_WEIGHTS, Weights
from ahnseg.errors import AhnsegError, about
from ahnseg.files.arrays import Declared, check_version, npz_bytes, read_arrays
from ahnseg.files.atomic import write_atomically
from ahnseg.files.reading import Source
from ahnseg.files.records import flatten, unflatten
from ahnseg.imaging.classes import ClassTable
from ahnseg.pipeline.model import Model, features_within
from ahnseg.runtime.checks import require
from ahnseg.runtime.places import BUNDLED_MODEL
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.pretrained.source import PretrainedSource
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.textons.source import TextonSource

FORMAT_VERSION = 2
SOURCES: dict[str, type[EvidenceSource]] = {"pretrained": PretrainedSource, "textons": TextonSource}
_HALF_PRECISION_FROM = 20_000

Arrays = dict[str, np.ndarray]


def load_model(path: str | Path | None = None) -> Model:
    """Read a model file; by default, the bundled MSRC-21 model."""
    if path is None:
        return _bundled_model()
    with about(path):
        source = Source(Path(path))
        arrays = read_arrays(source, "a model", lambda declared: _plausible(declared, source))
        if "format_version" in arrays:
            check_version(arrays["format_version"], FORMAT_VERSION)
        if not {"format_version", "description", "checksum"} <= set(arrays):
            raise AhnsegError("not an ahnseg model; make one with `ahnseg train`")
        if str(arrays["checksum"]) != _checksum(arrays):
            raise AhnsegError("the model is damaged (wrong checksum); copy or train it again")
        try:
            return _from_arrays(arrays, Path(path).name)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise AhnsegError(f"the model is incomplete ({error!r}); train it again") from error


def as_model(model: Model | str | Path | None) -> Model:
    require(isinstance(model, Model | str | Path | None), "model", model, "a Model or its path")
    return model if isinstance(model, Model) else load_model(model)


def save_model(model: Model, path: str | Path) -> None:
    """Write a model file atomically, in the format version that the model came in."""
    write_atomically(Path(path), npz_bytes(_to_arrays(model)))


def as_stored(model: Model) -> Model:
    """The model as it will be after saving and loading, with its fingerprint."""
    return _from_arrays(_to_arrays(model), model.name)


def _plausible(declared: dict[str, Declared], source: Source) -> list[str]:
    """Learned weights hardly compress, so a model that inflates much has been tampered with."""
    if not {"description", "checksum"} <= declared.keys():
        return [
            name for name in declared if name == "format_version" and declared[name].nbytes < 99
        ]
    if sum(each.nbytes for each in declared.values()) > 20 * source.path.stat().st_size + (1 << 24):
        raise AhnsegError("the model is damaged (its arrays are too large); copy or train it again")
    return list(declared)


@cache
def _bundled_model() -> Model:
    return load_model(BUNDLED_MODEL)


def _to_arrays(model: Model) -> Arrays:
    weights: dict[str, Any] = {
        features: {structure: asdict(values) for structure, values in tuned.items()}
        for features, tuned in model.weights.items()
    }
    if model.version == 1:
        weights = {
            structure: {name: values[name] for name in VERSION_1_WEIGHTS}
            for structure, values in weights["textons"].items()
        }
    description = {
        "long_side": model.long_side,
        "classes": dict(list(asdict(model.classes).items())[:-2]),
        "weights": weights,
        "training": model.training,
    }
    arrays = {"learned.emphasis": model.emphasis}
    for name, source in model.sources.items():
        arrays |= flatten(source, _prefix(model.version, name))
    for features, blend in model.blends.items():
        arrays |= flatten(blend, f"blends.{features}")
    for name, array in arrays.items():
        if array.dtype == np.float32 and array.size >= _HALF_PRECISION_FROM:
            arrays[name] = array.astype(np.float16)
    arrays["format_version"] = np.array(model.version)
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    return {**arrays, "checksum": np.array(_checksum(arrays))}


def _from_arrays(arrays: Arrays, name: str) -> Model:
    version, description = (
        int(arrays["format_version"]),
        json.loads(arrays["description"].tobytes()),
    )
    weights = {"textons": description["weights"]} if version == 1 else description["weights"]
    sources = {
        source: unflatten(kind, arrays, _prefix(version, source))
        for source, kind in SOURCES.items()
        if source in weights
    }
    blended = features_within(tuple(sources)) if version > 1 else []
    return Model(
        name=name,
        fingerprint=str(arrays["checksum"])[:16],
        version=version,
        long_side=description["long_side"],
        classes=ClassTable(**{k: _as_tuples(v) for k, v in description["classes"].items()}),
        sources=sources,
        blends={features: unflatten(Blend, arrays, f"blends.{features}") for features in blended},
        weights={
            features: {structure: Weights(**values) for structure, values in tuned.items()}
            for features, tuned in weights.items()
        },
        emphasis=arrays["learned.emphasis"],
        training=description["training"],
    )


def _prefix(version: int, source: str) -> str:
    return "learned" if version == 1 else f"learned.{source}"


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays.keys() - {"checksum"}):
        digest.update(f"{name} {arrays[name].dtype.str} {arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
