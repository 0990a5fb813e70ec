"""Save and load networks as .npz files."""

from math import prod
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, error_context, require
from ahnseg.io.npz import Declared, check_version, npz_bytes, read_arrays
from ahnseg.io.source import Source, as_source
from ahnseg.io.write import write_output
from ahnseg.network import validation
from ahnseg.network.network import Network

# Each version only added to the one before, so older files need no migration.
FORMAT_VERSION = 3
_KEYS = ("layer_sizes", "unary", "free_cost", "edges", "edge_weights", "links", "link_weights")
_OPTIONAL_KEYS = ("shape", "label_costs")
_ALL_KEYS = ("format_version", *_KEYS, *_OPTIONAL_KEYS)
_SMALL_BYTES = 1 << 24
_AUXILIARY_KEYS = {"free_cost", "links", "link_weights"}


def load_network(path: str | Path | Source) -> Network:
    """Read and validate a network file.

    Args:
        path: An .npz file, as docs/formats.md describes.

    Returns:
        A Network.

    Example:
        >>> ahnseg.save_network(ahnseg.potts_grid(np.zeros((2, 3, 4))), "grid.npz")
        >>> ahnseg.load_network("grid.npz").shape
        (2, 3)
    """
    source = as_source(path)
    with error_context(source):
        return network_from_arrays(read_network_arrays(source))


def save_network(network: Network, path: str | Path) -> None:
    """Write a network file atomically.

    Args:
        network: A Network.
        path: The file to write, usually ending in .npz.

    Example:
        >>> ahnseg.save_network(ahnseg.potts_grid(np.zeros((2, 3, 4))), "grid.npz")
        >>> ahnseg.load_network("grid.npz").shape
        (2, 3)
    """
    write_output(Path(path), network_bytes(network))


def as_network(network: Network | str | Path) -> Network:
    require(isinstance(network, Network | str | Path), "network", network, "a Network or its path")
    return network if isinstance(network, Network) else load_network(network)


def read_network_arrays(source: Source) -> dict[str, np.ndarray]:
    """Read a network file's arrays. Large ones are read only if their declared sizes agree."""
    small = read_arrays(source, "a network", _small_arrays)
    if "format_version" in small:
        check_version(small["format_version"], FORMAT_VERSION)

    def choose(declared: dict[str, Declared]) -> list[str]:
        rows = {key: (*declared[key].shape, 1)[0] for key in _KEYS if key in declared}
        nodes = sum(validation.layer_sizes(small["layer_sizes"])) if "layer_sizes" in small else 0
        most = {"unary": nodes, "free_cost": nodes, "layer_sizes": 0}
        for pairs, weights in (("edges", "edge_weights"), ("links", "link_weights")):
            most |= {pairs: rows.get(weights, 0), weights: rows.get(pairs, 0)}
        for key, each in declared.items():
            if key in _fitting_label_costs(declared):
                continue
            if key in _ALL_KEYS and each.nbytes > _SMALL_BYTES:
                wide = prod(each.shape[1:]) > 2 and key != "unary"
                if wide or rows.get(key, 1) > most.get(key, 0):
                    raise AhnsegError(
                        f"{key} has shape {each.shape}, which does not fit the other arrays; "
                        "see docs/formats.md"
                    )
        return [key for key in _ALL_KEYS if key in declared]

    return read_arrays(source, "a network", choose)


def read_label_costs(source: Source) -> np.ndarray | None:
    """Read a network file's label costs, and none of its other arrays."""
    found = read_arrays(source, "a network", _fitting_label_costs).get("label_costs")
    return None if found is None else validation.label_costs(found, len(found))


def _fitting_label_costs(declared: dict[str, Declared]) -> list[str]:
    """Return the key of the label costs, if they have a row and a column for each label."""
    shapes = {key: each.shape for key, each in declared.items()}
    square = 2 * shapes.get("unary", ())[-1:]
    return ["label_costs"] if square and shapes.get("label_costs") == square else []


def _small_arrays(declared: dict[str, Declared]) -> list[str]:
    keys = {"format_version", "layer_sizes"} & declared.keys()
    return [key for key in keys if declared[key].nbytes <= _SMALL_BYTES]


def network_from_arrays(arrays: dict[str, np.ndarray]) -> Network:
    if "format_version" in arrays:
        check_version(arrays["format_version"], FORMAT_VERSION)
    optional = _AUXILIARY_KEYS if np.size(arrays.get("layer_sizes", 0)) == 1 else set()
    missing = [key for key in ("format_version", *_KEYS) if key not in {*arrays, *optional}]
    if missing:
        raise AhnsegError(
            f"not a network file, as it lacks {', '.join(missing)}; see docs/formats.md"
        )
    return Network(**{key: arrays[key] for key in (*_KEYS, *_OPTIONAL_KEYS) if key in arrays})


def network_bytes(network: Network) -> bytes:
    fields = {key: getattr(network, key) for key in (*_KEYS, *_OPTIONAL_KEYS)}
    arrays = {key: np.asarray(value) for key, value in fields.items() if value is not None}
    return npz_bytes({"format_version": np.array(FORMAT_VERSION), **arrays})
