"""Where ahnseg keeps things on the user's machine."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
BUNDLED_MODEL = _PACKAGE / "bundled" / "msrc21.npz"


def presets_folder() -> Path:
    """A wheel carries configs/ inside the package; a checkout has it alongside."""
    packaged = _PACKAGE / "presets"
    return packaged if packaged.is_dir() else _PACKAGE.parent / "configs"


def cache_folder() -> Path:
    """Compiled kernels and training stages: safe to delete."""
    return _user_folder("XDG_CACHE_HOME", ".cache")


def data_folder() -> Path:
    """Downloaded data sets."""
    return _user_folder("XDG_DATA_HOME", ".local/share")


def _user_folder(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(f"~/{default}"), "ahnseg")
