"""Store solution files. Each names its network, so no other of that name can replace it."""

import os
from pathlib import Path

import numpy as np

from ahnseg.batch.inputs import canonical_path, possible_names
from ahnseg.errors import AhnsegError
from ahnseg.io.npz import npz_bytes, read_arrays
from ahnseg.io.source import Source
from ahnseg.io.write import InputFiles, lock_folder, write_output

FORMAT_VERSION = 1


def store_solution(
    labels: np.ndarray, network: Path, folder: Path, names: list[str], inputs: InputFiles
) -> Path:
    """Write over this network's earlier solution, or under the first of `names` that is vacant."""
    own, free = (
        [folder / f"{n}.solution.npz" for n in each] for each in (possible_names(network), names)
    )
    arrays = {
        "format_version": FORMAT_VERSION,
        "labels": labels,
        "input_path": canonical_path(network),
    }
    with lock_folder(folder):
        owners = {path: _owner(path, len(labels)) for path in own if os.path.lexists(path)}
        earlier = [path for path, owner in owners.items() if owner == canonical_path(network)]
        target = [*earlier, *(path for path in free if not owners.get(path)), free[-1]][0]
        inputs.refuse([target])
        write_output(target, npz_bytes({k: np.asarray(v) for k, v in arrays.items()}))
    return target


def _owner(path: Path, nodes: int) -> str | None:
    """Return the network that a solution file belongs to.

    A solution that names no network goes to any that it fits.
    """
    try:
        arrays = read_arrays(
            Source(path), "a solution", lambda names: {"labels", "input_path"} & {*names}
        )
    except AhnsegError:
        return None
    if "input_path" in arrays:
        return str(arrays["input_path"])
    return None if np.size(arrays.get("labels", 0)) == nodes else "another network"
