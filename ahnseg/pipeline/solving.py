"""Solve a network with the method and the limits of a config."""

from numpy.typing import ArrayLike

from ahnseg.config import Config
from ahnseg.inference.solve import Solution, add_certificate, solve
from ahnseg.inference.tiling import solve_by_tiles
from ahnseg.network.network import Network


def solve_network(network: Network, config: Config, initial: ArrayLike | None = None) -> Solution:
    """Minimise a network's energy: in tiles if the config `is_tiled`, and otherwise whole.

    Tiles need an image's network, and make their own start. For any other network, or to start
    from `initial` labels, turn the config's `tiles` off.
    """
    if is_tiled(config):
        solution = solve_by_tiles(network, config.maxflow, config.max_iterations, config.time_limit)
        return add_certificate(network, solution, config.time_limit) if config.certify else solution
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
    """Tell whether an image is solved in tiles. Other methods are there to be compared whole."""
    return config.tiles and config.method == "range-expansion"
