"""Solving a network as a config says."""

from numpy.typing import ArrayLike

from ahnseg.config import Config
from ahnseg.inference.solve import Solution, certified, solve
from ahnseg.inference.tiling import solve_by_tiles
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


def is_tiled(config: Config) -> bool:
    """Whether a picture is solved by tiles. Other methods are there to be compared whole."""
    return config.tiles and config.method == "range-expansion"


def solve_roughly(network: Network, config: Config) -> tuple[Solution, bool]:
    """The default method's solution, and whether it is also the one that the config asks for."""
    solution = solve_by_tiles(network, config.maxflow, config.max_iterations, config.time_limit)
    return solution, is_tiled(config) and not config.certify


def solve_picture(network: Network, config: Config) -> Solution:
    if not is_tiled(config):
        return solve_as_configured(network, config)
    solution = solve_by_tiles(network, config.maxflow, config.max_iterations, config.time_limit)
    return certified(network, solution, config.time_limit) if config.certify else solution
