"""Making a damaged or full kernel cache cost a recompile and nothing more.

Numba has no setting for this, so each of our own kernels is wrapped. Nothing global changes.
"""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ahnseg.runtime.messages import log
from ahnseg.runtime.timing import clocks_stopped


def guard(kernel: Any) -> None:
    """Also keeps compiling and loading off the clocks."""
    kernel.compile = clocks_stopped()(kernel.compile)
    with suppress(AttributeError):  # should a later Numba keep its cache elsewhere
        kernel._cache = _Forgiving(kernel._cache)
        _add_checksums(kernel._cache._cache_file)
        _add_keys(kernel._cache._cache_file)


class _Forgiving:
    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if (found := self._inner.load_overload(signature, context)) is not None:
                return found
        except Exception:  # damage can raise anything
            with suppress(OSError):
                self._inner.flush()
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            self._inner.save_overload(signature, compiled)


def _add_checksums(files: Any) -> None:
    """Machine code with a wrong byte would load, and then crash or miscount."""
    load, save = files._load_data, files._save_data

    def checksum(name: str) -> tuple[Path, bytes]:
        path = Path(files._data_path(name))
        return path.with_suffix(".sha256"), hashlib.sha256(path.read_bytes()).digest()

    def checked_load(name: str) -> Any:
        stored, found = checksum(name)
        if stored.read_bytes() != found:
            raise OSError(f"{name} is damaged")
        return load(name)

    def checked_save(name: str, data: Any) -> None:
        save(name, data)
        Path.write_bytes(*checksum(name))

    files._load_data, files._save_data = checked_load, checked_save


def _add_keys(files: Any) -> None:
    """Numba writes its index first. If the code then is not written, other code has its name."""
    load, save = files.load, files.save

    def checked_load(key: Any) -> Any:
        stored_key, code = load(key) or (key, None)
        return code if stored_key == key else None

    files.load, files.save = checked_load, lambda key, code: save(key, (key, code))


@cache
def _announce() -> None:
    log.info("Compiling kernels; later runs start at once.")
