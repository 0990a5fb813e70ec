"""Compile loops to machine code with Numba, and cache that code between runs."""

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
from numba.core import event

from ahnseg import __version__
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.messages import log
from ahnseg.runtime.timing import resume_clocks, stop_clocks

Function = TypeVar("Function", bound=Callable[..., Any])
# Lets loops vectorise, but keeps infinities meaningful.
_VECTOR_MATH = {"reassoc", "nsz", "nnan", "contract"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, with exact floating-point arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile `function` as `kernel` does, but let sums be reordered."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """Mark a small helper, which is compiled into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


def _compile(function: Function, **options: Any) -> Function:
    # Numba reads its global setting while decorating; other users of Numba keep theirs.
    config: Any = numba.config
    theirs = config.CACHE_DIR
    folder = _kernel_folder()
    config.CACHE_DIR = str(folder or "")
    try:
        decorate = numba.njit(cache=bool(folder), nogil=True, error_model="numpy", **options)
        return cast(Function, decorate(function))
    finally:
        config.CACHE_DIR = theirs


@cache
def _kernel_folder() -> Path | None:
    """Find the first writable folder for this version of the kernels; never the install folder."""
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


class _ClockStopper(event.Listener):
    """Keep the time that Numba spends on compiling and loading out of ahnseg's reports."""

    def on_start(self, event: event.Event) -> None:
        stop_clocks()

    def on_end(self, event: event.Event) -> None:
        resume_clocks()


class _Announcer(event.Listener):
    """Tell the user why a first run is slow."""

    def on_start(self, event: event.Event) -> None:
        if str(event.data["dispatcher"].py_func.__module__).startswith("ahnseg."):
            _announce()

    def on_end(self, event: event.Event) -> None:
        pass


@cache
def _announce() -> None:
    log.info("Compiling kernels; later runs start at once.")


event.register("numba:compiler_lock", _ClockStopper())
event.register("numba:compile", _Announcer())
