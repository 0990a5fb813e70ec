"""The decorators for compiled kernels, and the cache that keeps their machine code.

A damaged or full cache costs a recompile and nothing more. Numba has no setting for that, so each
of our own kernels is wrapped. Nothing global changes.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np

from ahnseg import __version__
from ahnseg.runtime.messages import log
from ahnseg.runtime.places import cache_folder
from ahnseg.runtime.timing import clocks_stopped

Function = TypeVar("Function", bound=Callable[..., Any])
# Lets loops vectorise, but keeps infinities meaningful.
_VECTOR_MATH = {"reassoc", "nsz", "nnan", "contract"}
_ALLOCATORS = {"empty", "zeros", "ones", "full", "copy"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, with exact floating-point arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """A small helper that is compiled into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


def _compile(function: Function, **options: Any) -> Function:
    # Numba reads its global setting while decorating; other users of Numba keep theirs.
    config: Any = numba.config
    theirs = config.CACHE_DIR
    folder = _kernel_folder()
    config.CACHE_DIR = str(folder or "")
    try:
        options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        # Counting references adds to the compile time, and only new arrays need it.
        options["_nrt"] = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
        try:
            compiled = numba.njit(cache=bool(folder), **options)(function)
        except (OSError, RuntimeError):  # the folder has filled up or gone since it was chosen
            compiled = numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = theirs
    if not config.DISABLE_JIT:
        guard(compiled)
    return cast(Function, compiled)


@cache
def _kernel_folder() -> Path | None:
    """The first writable folder for this version of the kernels; never the install folder."""
    # Numba notices a change to a kernel's own file only, not to the kernels and constants it uses.
    versions = __version__, numba.__version__, llvmlite.__version__, np.__version__, sys.version
    digest = hashlib.sha256(repr(versions).encode())
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        if __name__.encode() in (code := source.read_bytes()) or source == Path(__file__):
            digest.update(code)
    user = os.getuid() if hasattr(os, "getuid") else None
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen)] if chosen else []
    defaults = [cache_folder()]
    with suppress(OSError):  # a full disk has no temporary folder either
        defaults.append(Path(tempfile.gettempdir(), f"ahnseg-{user}"))
    for root in [*roots, *defaults]:
        folder = root / "kernels" / digest.hexdigest()[:12]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached kernels are code, so a folder that someone else planted is not trusted.
            if root not in roots and user is not None and root.stat().st_uid != user:
                continue
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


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
            if (found := self._load(signature, context)) is not None:
                return found
        except Exception:  # damage can raise anything
            with suppress(OSError):
                self._inner.flush()
        _announce()
        return None

    def _load(self, signature: Any, context: Any) -> Any:
        """Numba's own way first imports its whole compiler, which stored code does not need."""
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return self._inner._load_overload(signature, context)
        except (ImportError, AttributeError):  # should a later Numba be laid out otherwise
            return self._inner.load_overload(signature, context)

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
