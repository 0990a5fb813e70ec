"""`ahnseg compare`: run several inference methods on the same networks."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say, say_json
from ahnseg.errors import UsageError
from ahnseg.inference.options import METHODS


def _parse_methods(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> list[str]:
    names = [name.strip() for value in values for name in value.split(",")]
    if unknown := set(names) - set(METHODS):
        raise click.BadParameter(f"{min(unknown)!r} is not one of {', '.join(METHODS)}")
    return [method for method in METHODS if method in names]


@click.command(
    cls=CommandWithSections,
    sections={
        "The comparison": f"--methods --output --every {options.LIMIT_FLAGS}",
        "Building networks from images": options.MODEL_FLAGS,
        "Labelled images, in place of INPUT": f"{options.DATASET_FLAGS} --split",
    },
)
@click.argument("inputs", metavar="[INPUT]...", nargs=-1, type=options.PATH)
@options.dataset
@options.split
@options.every
@click.option(
    "--methods",
    multiple=True,
    callback=_parse_methods,
    metavar="M,M...",
    help=f"Some of {', '.join(METHODS)}.  [default: all that suit the inputs]",
)
@options.output_folder("comparison")
@options.model
@options.config
@options.features
@options.sam_folder
@options.limits
@options.jobs
@options.scheduler
@options.as_json
@options.debug
def compare(
    inputs: tuple[Path, ...],
    split: str | None,
    every: int,
    methods: list[str],
    output: Path,
    model: Path | None,
    config: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Compare inference methods, as in the paper.

    INPUT is an image, a network file or a folder of them. With labelled images instead, accuracy is
    compared too. It writes table.txt, table.csv, table.json and energy-time.png. A second run skips
    the inputs that are finished.

    \b
    Examples:
      ahnseg compare photo.jpg --methods range-expansion,trws,exact
      ahnseg compare --dataset msrc --every 8 --time-limit 12
    """
    if bool(inputs) == bool(flags["dataset"] or flags["images"] or (flags["root"] and not inputs)):
        raise UsageError("give either images or network files, or --dataset")
    if flags["masks"] and inputs:
        raise UsageError("--masks needs --dataset, whose images they label")
    bands = [flags[name] for name in options.READING]
    dataset = None if inputs else options.take_dataset(flags)
    settings = options.resolve_config(config, flags)

    from ahnseg.analysis.compare import (
        FILES,
        Case,
        Comparison,
        choose_methods,
        list_cases,
        run_comparison,
        write_comparison,
    )
    from ahnseg.analysis.ground_truth import make_truth_reader
    from ahnseg.datasets.open_dataset import open_dataset, samples_to_score, split_to_score
    from ahnseg.image.bands import pack_band_choice
    from ahnseg.io.write import InputFiles, require_safe
    from ahnseg.pipeline.options import SegmentOptions
    from ahnseg.pipeline.settings import load_backbone
    from ahnseg.workers.pool import choose_workers

    cases = list_cases(inputs)
    loaded, reader, named = None, None, options.model_files(model, config, flags)
    read = InputFiles([*named, *(case.source for case in cases)])
    if dataset or not all(case.is_network for case in cases):
        loaded = load_backbone(options.resolve_model(model, settings, flags), settings)
    if dataset and loaded:
        data = open_dataset(**dataset, model=loaded)
        samples = samples_to_score(data, split_to_score(data, split), loaded)
        cases = [Case(sample.image, sample) for sample in samples]
        reader, read = make_truth_reader(data, loaded), data.inputs(*named)
    require_safe([output / name for name in FILES], read)
    workers = choose_workers(options.resolve_jobs(jobs), scheduler, isolate=len(cases) > 1)
    chosen = tuple(methods) or choose_methods(cases[::every])
    comparison = Comparison(
        SegmentOptions(settings, loaded, pack_band_choice(*bands)).with_sam(), reader, chosen
    )
    records, failures = run_comparison(comparison, cases[::every], output / "runs", workers)
    if records:
        table, text = write_comparison(records, output)
        if as_json:
            for row in table:
                say_json(row)
        else:
            say(text)
    raise SystemExit(int(failures > 0))
