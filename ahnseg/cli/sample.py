"""`ahnseg sample`: draw reference points from label maps."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say_result
from ahnseg.errors import quote_for_shell


@click.command(
    cls=CommandWithSections,
    sections={
        "The points": "--output --count --by-class --seed --within --layer",
        "Reading the labels": "--images --classes --ignore-index --recursive",
        "Stacks and pixel sizes": "--spacing --axes --stack --series",
    },
)
@click.argument("inputs", metavar="LABELS...", nargs=-1, required=True, type=options.PATH)
@options.output("points.geojson", "FILE.geojson", "The file of points to write.")
@click.option(
    "--count", type=int, default=300, show_default=True, metavar="N", help="The points in all."
)
@click.option(
    "--by-class",
    is_flag=True,
    help="Share half the points equally among the classes, so that rare ones get enough.  "
    "[default: every place is as likely as any other]",
)
@options.seed
@options.within
@options.layer
@click.option(
    "--images",
    type=options.PATH,
    metavar="FILE|DIR",
    help="The images that the labels belong to.  [default: those that `segment` read]",
)
@options.classes
@options.ignore_index
@options.stacks
@click.option("-r", "--recursive", is_flag=True, help="Enter sub-folders.")
@options.as_json
@options.debug
def sample(inputs: tuple[Path, ...], output: Path, as_json: bool, **flags: Any) -> None:
    """Draw reference points, to find how far each class's area can be trusted.

    LABELS is a result of `ahnseg segment` or any other mask, or a folder of them. Give each point
    its true class with `ahnseg paint --points`. Then `ahnseg evaluate --points` gives each class's
    share and area, with an interval.

    \b
    Examples:
      ahnseg sample results --count 400 -o points.geojson
      ahnseg sample core.labels.tif --within core.png --by-class
    """
    import ahnseg
    from ahnseg.analysis.text_reports import describe_sample

    record = ahnseg.sample_points(inputs, output, **flags)
    advice = f"To label them, run: ahnseg paint --points {quote_for_shell(str(output))}"
    say_result(record, f"{output}: {describe_sample(record)}\n{advice}", as_json)
