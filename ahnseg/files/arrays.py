"""NumPy files, read without ever unpickling."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.files.reading import Source


def read_arrays(source: Source, kind: str, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays of an .npz file by name; an .npy file's one array is named ''.

    Only those whose names start with `prefix` are read.
    """
    with source.open() as stream:
        if not stream.read(6).startswith((b"PK", b"\x93NUMPY")):
            raise AhnsegError(f"{source}: not a NumPy file, so not {kind}; check the path")
        stream.seek(0)
        try:
            loaded = np.load(stream, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return {"": loaded}
            arrays = {name: loaded[name] for name in loaded.files if name.startswith(prefix)}
        except MemoryError:
            raise AhnsegError(f"{source}: too large for this machine's memory") from None
        except Exception as error:  # zipfile, zlib and NumPy's header parser share no base class
            if "pickle" in str(error):
                raise AhnsegError(
                    f"{source}: holds Python objects, which are never loaded; save plain arrays"
                ) from error
            raise AhnsegError(
                f"{source}: damaged or truncated, so not usable as {kind}; copy or save it again"
            ) from error
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise AhnsegError(f"{source}: a zip of other files, not {kind}; check the path")
    return arrays


def npz_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    """A compressed .npz with no timestamps, so that equal arrays give equal files."""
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
