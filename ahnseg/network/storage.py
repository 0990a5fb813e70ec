"""The network file."""

from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.arrays import check_version, npz_bytes, read_arrays
from ahnseg.files.atomic import write_atomically
from ahnseg.files.reading import Source, as_source
from ahnseg.network.network import Network

FORMAT_VERSION = 1
_KEYS = ("layer_sizes", "unary", "free_cost", "edges", "edge_weights", "links", "link_weights")
_AUXILIARY_KEYS = {"free_cost", "links", "link_weights"}


def load_network(path: str | Path | Source) -> Network:
    """Read and validate a network file (.npz)."""
    source = as_source(path)
    with about(source):
        return network_from_arrays(read_arrays(source, "a network"))


def save_network(network: Network, path: str | Path) -> None:
    """Write a network file (.npz) atomically."""
    write_atomically(Path(path), network_bytes(network))


def network_from_arrays(arrays: dict[str, np.ndarray]) -> Network:
    if "format_version" in arrays:
        check_version(arrays["format_version"], FORMAT_VERSION)
    optional = _AUXILIARY_KEYS if np.size(arrays.get("layer_sizes", 0)) == 1 else set()
    missing = [key for key in ("format_version", *_KEYS) if key not in {*arrays, *optional}]
    if missing:
        raise AhnsegError(
            f"not a network file, as it lacks {', '.join(missing)}; see docs/formats.md"
        )
    return Network(**{key: arrays[key] for key in (*_KEYS, "shape") if key in arrays})


def network_bytes(network: Network) -> bytes:
    arrays = {key: np.asarray(getattr(network, key)) for key in _KEYS}
    if network.shape:
        arrays["shape"] = np.array(network.shape)
    return npz_bytes({"format_version": np.array(FORMAT_VERSION), **arrays})


def save_solution(labels: np.ndarray, path: Path) -> None:
    write_atomically(
        path, npz_bytes({"format_version": np.array(FORMAT_VERSION), "labels": labels})
    )
