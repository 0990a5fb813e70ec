"""Each module is a benchmark. Its `run` takes a `Bench`, and yields a `Table` or several."""

import importlib
import pkgutil
from types import ModuleType

NAMES = [module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__)]


def load(name: str) -> ModuleType:
    """Only when it is run, as some need a rival's package."""
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
