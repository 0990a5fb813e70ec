"""Semantic segmentation with Associative Hierarchical Networks.

The names in `__all__` are the public API. Submodules are internal and may change.
Start reading at `api.py`; docs/development.md has a map of the parts.
"""

import lazy_loader

__version__ = "0.19.0"

# __init__.pyi lists the names. Each loads on first use, so `ahnseg --help` need not wait for NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
