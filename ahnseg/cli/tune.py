"""`ahnseg tune`: fit the weights for refining a net's scores."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say_result


@click.command(
    cls=CommandWithSections,
    sections={
        "The labelled images": f"{options.DATASET_FLAGS} --split",
        "The net's scores": f"{options.SCORE_FLAGS} --classes",
    },
)
@options.dataset
@click.option(
    "--split",
    type=click.Choice(["train", "val", "test", "all"]),
    help="The images to tune on.  [default: train and val, or all if there are no splits]",
)
@click.option(
    "--unaries",
    type=options.PATH,
    metavar="DIR",
    required=True,
    help="The class scores. Each is named as its image is.",
)
@options.score_hints
@options.config
@options.output("tuned.toml", "FILE", "The config file to write.")
@options.seed
@options.jobs
@options.as_json
@options.debug
def tune(
    unaries: Path, config: str | None, output: Path, jobs: int | None, as_json: bool, **flags: Any
) -> None:
    """Fit the weights for refining to your net and images.

    It searches on two thirds of the images, and prints the gain on the other third. Pass the file
    that it writes to `ahnseg segment` as --config.

    \b
    Examples:
      ahnseg tune --root my-data --unaries scores --unary-kind logits -o tuned.toml
    """
    import ahnseg
    from ahnseg.analysis.text_reports import describe_tuning

    dataset, hints = options.take_dataset(flags), options.take_hints(flags, unaries)
    options.resolve_config(config, {})  # a mistake in it should not wait for the data set
    count = options.resolve_jobs(jobs)
    data = ahnseg.open_dataset(**dataset)
    report = ahnseg.tune(
        data, unaries, output, config=config, jobs=count, progress=True, **hints, **flags
    ).report()
    say_result(report, describe_tuning(report), as_json)
