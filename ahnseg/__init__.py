"""Semantic segmentation with Associative Hierarchical Networks.

The names in `__all__` are the public API. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `ahnseg --help` does not wait for NumPy and Numba.
_HOMES = {
    "FREE": "network.network",
    "METHODS": "inference.names",
    "AhnsegError": "errors",
    "Config": "config",
    "Evaluation": "evaluation.evaluate",
    "Model": "model",
    "Network": "network.network",
    "Segmentation": "segmentation",
    "Solution": "inference.solve",
    "energy": "network.energy",
    "evaluate": "evaluation.evaluate",
    "higher_order_energy": "inference.higher_order",
    "load_config": "config",
    "load_model": "model",
    "load_network": "network.storage",
    "open_dataset": "datasets.opening",
    "potts_grid": "network.constructors",
    "refine": "pipeline",
    "robust_pn": "network.constructors",
    "save_model": "model",
    "save_network": "network.storage",
    "segment": "pipeline",
    "solve": "inference.solve",
    "strict_pn": "network.constructors",
    "train": "training.train",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from ahnseg.config import Config as Config
    from ahnseg.config import load_config as load_config
    from ahnseg.datasets.opening import open_dataset as open_dataset
    from ahnseg.errors import AhnsegError as AhnsegError
    from ahnseg.evaluation.evaluate import Evaluation as Evaluation
    from ahnseg.evaluation.evaluate import evaluate as evaluate
    from ahnseg.inference.higher_order import higher_order_energy as higher_order_energy
    from ahnseg.inference.names import METHODS as METHODS
    from ahnseg.inference.solve import Solution as Solution
    from ahnseg.inference.solve import solve as solve
    from ahnseg.model import Model as Model
    from ahnseg.model import load_model as load_model
    from ahnseg.model import save_model as save_model
    from ahnseg.network.constructors import potts_grid as potts_grid
    from ahnseg.network.constructors import robust_pn as robust_pn
    from ahnseg.network.constructors import strict_pn as strict_pn
    from ahnseg.network.energy import energy as energy
    from ahnseg.network.network import FREE as FREE
    from ahnseg.network.network import Network as Network
    from ahnseg.network.storage import load_network as load_network
    from ahnseg.network.storage import save_network as save_network
    from ahnseg.pipeline import refine as refine
    from ahnseg.pipeline import segment as segment
    from ahnseg.segmentation import Segmentation as Segmentation
    from ahnseg.training.train import train as train
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'ahnseg' has no attribute {name!r}")
        return getattr(import_module(f"ahnseg.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
