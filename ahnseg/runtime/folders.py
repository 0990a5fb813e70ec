"""The folders for presets, the cache and downloaded data."""

from pathlib import Path

import platformdirs

_PACKAGE = Path(__file__).parent.parent
BUNDLED_MODEL = _PACKAGE / "bundled" / "msrc21.npz"


def presets_folder() -> Path:
    """Find the folder of preset configs.

    A wheel carries configs/ inside the package; a checkout has it alongside.
    """
    packaged = _PACKAGE / "presets"
    return packaged if packaged.is_dir() else _PACKAGE.parent / "configs"


def cache_folder() -> Path:
    """Return the folder for compiled kernels and training stages, which is safe to delete."""
    return platformdirs.user_cache_path("ahnseg", appauthor=False)


def data_folder() -> Path:
    """Return the folder for downloaded data sets."""
    return platformdirs.user_data_path("ahnseg", appauthor=False)
