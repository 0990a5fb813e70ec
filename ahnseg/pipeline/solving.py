"""Solving a network as a config says."""

from numpy.typing import ArrayLike

from ahnseg.config import Config
from ahnseg.inference.solve import Solution, solve
from ahnseg.network.network import Network


def solve_as_configured(
    network: Network, config: Config, initial: ArrayLike | None = None
) -> Solution:
    return solve(
        network,
        config.method,
        maxflow=config.maxflow,
        initial=initial,
        max_iterations=config.max_iterations,
        time_limit=config.time_limit,
        certify=config.certify,
    )
