"""`ahnseg solve`: minimise the energy of network files."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ahnseg.cli import options
from ahnseg.cli.printing import say, say_json
from ahnseg.errors import AhnsegError, DiskFull, error_context
from ahnseg.runtime.messages import log_error
from ahnseg.runtime.timing import clock

if TYPE_CHECKING:
    from ahnseg.config import Config
    from ahnseg.io.write import InputFiles


@click.command()
@click.argument("networks", metavar="NETWORK.npz...", nargs=-1, required=True, type=options.PATH)
@options.output_folder(".")
@options.inference
@options.certify
@options.as_json
@options.debug
def solve(networks: tuple[Path, ...], output: Path, as_json: bool, **flags: Any) -> None:
    """Minimise the energy of network files.

    `ahnseg segment --save-network` writes such files. The labels for NAME.npz go in
    NAME.solution.npz. With --json, it prints the whole energy report.

    \b
    Examples:
      ahnseg solve photo.network.npz --method exact
    """
    from ahnseg.analysis.text_reports import describe_energy
    from ahnseg.batch.inputs import distinct_names
    from ahnseg.io.write import InputFiles, require_writable

    config = options.resolve_config(None, flags)
    paths, failed = list(dict.fromkeys(networks)), False
    inputs = InputFiles(paths)
    require_writable(output)
    for path, names in zip(paths, distinct_names([(Path(), p) for p in paths]), strict=True):
        try:
            with error_context(path):
                report = _solve_file(path, output, names, config, inputs)
        except DiskFull:
            raise
        except AhnsegError as error:
            log_error(str(error), error.__cause__)
            report, failed = {"input": str(path), "error": str(error)}, True
        if as_json:
            say_json(report)
        elif "error" not in report:
            say("\n  ".join([f"{path} -> {report['solution']}", *describe_energy(report)]))
    raise SystemExit(int(failed))


def _solve_file(
    path: Path, output: Path, names: list[str], config: "Config", inputs: "InputFiles"
) -> dict[str, Any]:
    from ahnseg.batch.solutions import store_solution
    from ahnseg.inference.energy_report import energy_report
    from ahnseg.inference.solve import warm_up
    from ahnseg.io.source import Source
    from ahnseg.network.storage import network_from_arrays, read_network_arrays
    from ahnseg.pipeline.solving import solve_network

    arrays = read_network_arrays(Source(path))
    started = clock()
    network = network_from_arrays(arrays)
    checking = clock() - started
    warm_up(config.method, config.maxflow)
    solution = solve_network(network, replace(config, tiles=False))
    target = store_solution(solution.labels, path, output, names, inputs)
    report = energy_report(network, solution) | {"seconds": checking + solution.seconds}
    return {"input": str(path), "solution": str(target), **report}
