"""The decorator for compiled kernels, and where their machine code is kept."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ahnseg.runtime.places import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets loops vectorise, but keeps infinities meaningful.
_VECTOR_MATH = {"reassoc", "nsz", "nnan", "contract"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, with exact floating-point arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """A small helper that is compiled into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


class _Announcer(event.Listener):
    """Explains the pause, once, when a kernel of ours turns out not to be cached."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith("ahnseg"):
            self.announced = True
            logging.getLogger("ahnseg").info("Compiling kernels; later runs start at once.")

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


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
    """The first writable folder for this version of the kernels; never the install folder."""
    # Numba notices a change to a kernel's own file only, not to the kernels it calls.
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.parent.glob("inference/*.py")):
        digest.update(source.read_bytes())
    user = os.getuid() if hasattr(os, "getuid") else None
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen)] if chosen else []
    for root in [*roots, cache_folder(), Path(tempfile.gettempdir(), f"ahnseg-{user}")]:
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
