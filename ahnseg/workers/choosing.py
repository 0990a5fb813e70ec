"""Deciding where tasks run."""

import multiprocessing

from ahnseg.errors import UsageError
from ahnseg.runtime.messages import log
from ahnseg.runtime.parameters import param
from ahnseg.workers.pool import Pool
from ahnseg.workers.tasks import InProcess, Workers


def choose_workers(jobs: int, scheduler: str | None = None, isolate: bool = False) -> Workers:
    """With `isolate`, even one job gets its own process, so that a crash costs one item."""
    if jobs < 1:
        raise UsageError(f"jobs is {jobs}; it must be at least 1")
    if scheduler:
        try:
            from ahnseg.workers.cluster import Cluster
        except ImportError:
            raise UsageError(
                f"{param('scheduler')} needs Dask; run `pip install distributed`"
            ) from None
        return Cluster(scheduler)
    if multiprocessing.current_process().daemon:  # which may have no children
        if jobs > 1:
            log.warning(
                "this is a daemon process, which cannot start workers; going on with one job"
            )
        return InProcess()
    return Pool(jobs) if jobs > 1 or isolate else InProcess()
