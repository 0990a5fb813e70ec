"""Whether a Dask cluster's scheduler and workers have the same software as this machine."""

from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from ahnseg.errors import AhnsegError


def require_same_versions(address: str, client: Any, *packages: ModuleType) -> None:
    for package in packages:
        if mismatch := version_mismatch(address, client, package):
            raise AhnsegError(mismatch)


def version_mismatch(address: str, client: Any, package: ModuleType) -> str | None:
    """It asks through the standard library, as our own tasks kill a worker that lacks ahnseg."""
    name, wanted = package.__name__, package.__version__
    question = resolve_name, f"{name}:__version__"
    try:
        answers = client.run(*question, on_error="return")
        answers[address] = _ask_scheduler(client, question)
    except Exception:  # a lost connection is reported by whatever needs it next
        return None
    for place, found in answers.items():
        if found != wanted and isinstance(found, str | ImportError):
            who = "a worker" if place != address else "the scheduler"
            has = f"{name} {found}" if isinstance(found, str) else f"no {name}"
            return f"{address}: {who} has {has}; {install_advice(package)}"
    return None


def install_advice(package: ModuleType) -> str:
    return f"install {package.__name__} {package.__version__} on the scheduler and every worker"


def _ask_scheduler(client: Any, question: tuple[Any, ...]) -> object:
    try:
        return client.run_on_scheduler(*question)
    except ImportError as error:
        return error
