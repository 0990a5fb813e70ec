"""ahnseg solve"""

import json
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ahnseg.cli import options
from ahnseg.errors import AhnsegError, about

if TYPE_CHECKING:
    from ahnseg.config import Config


@click.command()
@click.argument("networks", metavar="NETWORK.npz...", nargs=-1, required=True, type=options.PATH)
@options.output_folder(".")
@options.inference
@options.certify
@options.as_json
def solve(networks: tuple[Path, ...], output: Path, as_json: bool, **flags: Any) -> None:
    """Minimise the energy of network files.

    For NAME.npz, writes NAME.solution.npz. With --json, prints the energy report.
    """
    from ahnseg.batch.naming import distinct_names
    from ahnseg.files.atomic import require_writable
    from ahnseg.reporting.terminal import describe_energy

    config, paths, failed = (
        options.resolve_config(None, flags),
        list(dict.fromkeys(networks)),
        False,
    )
    require_writable(output)
    for path, names in zip(paths, distinct_names([(Path(), p) for p in paths]), strict=True):
        try:
            with about(path):
                report = _solve_file(path, output / f"{names[0]}.solution.npz", config)
        except AhnsegError as error:
            logging.getLogger("ahnseg").error("%s", error)
            report, failed = {"input": str(path), "error": str(error)}, True
        if as_json:
            click.echo(json.dumps(report))
        elif "error" not in report:
            click.echo("\n  ".join([f"{path} -> {report['solution']}", *describe_energy(report)]))
    raise SystemExit(int(failed))


def _solve_file(path: Path, target: Path, config: "Config") -> dict[str, Any]:
    from ahnseg.files.arrays import read_arrays
    from ahnseg.files.reading import Source
    from ahnseg.inference.energy_report import energy_report
    from ahnseg.inference.solve import warm_up
    from ahnseg.network.storage import network_from_arrays, save_solution
    from ahnseg.pipeline.solving import solve_as_configured

    arrays = read_arrays(Source(path), "a network")
    started = time.perf_counter()
    network = network_from_arrays(arrays)
    checking = time.perf_counter() - started
    warm_up(config.method, config.maxflow)
    solution = solve_as_configured(network, config)
    save_solution(solution.labels, target)
    report = energy_report(network, solution) | {"seconds": checking + solution.seconds}
    return {"input": str(path), "solution": str(target), **report}
