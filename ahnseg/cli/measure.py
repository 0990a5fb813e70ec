"""`ahnseg measure`: tabulate the sizes of classes and objects."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say, say_json
from ahnseg.errors import UsageError


def _file_option(*names: str, help_text: str, metavar: str = "FILE") -> options.Decorator:
    return click.option(*names, type=options.PATH, metavar=metavar, help=help_text)


@click.command(
    cls=CommandWithSections,
    sections={
        "What to write": "--output --summary --objects --object-image --picture --plot",
        "Objects": "--min-size --split --fill-holes --exclude-border --only --instances --images "
        "--bands",
        "Reading the labels": "--within --layer --classes --ignore-index --recursive",
        "Stacks and pixel sizes": "--spacing --axes --stack --series",
    },
)
@click.argument("inputs", metavar="LABELS...", nargs=-1, required=True, type=options.PATH)
@_file_option(
    "-o",
    "--output",
    metavar="FILE.csv",
    help_text="A table with a row for each image and class.  [default: print it]",
)
@_file_option(
    "--summary",
    metavar="FILE.csv",
    help_text="A table with a row for each class: its mean share over the images, with an "
    "interval, and the quantiles of its objects' sizes.  [default: print it with the table]",
)
@_file_option(
    "--picture",
    metavar="FILE|DIR",
    help_text="A PNG that shows the objects with their numbers. For several, a folder.",
)
@_file_option(
    "--objects",
    metavar="FILE.csv",
    help_text="A table with a row for each object: its class, size, position and shape.",
)
@_file_option(
    "--object-image",
    metavar="FILE|DIR",
    help_text="An image of each pixel's object number, such as numbers.tif. For several, a folder.",
)
@_file_option("--plot", help_text="Draw the shares and the objects' sizes, as PNG, SVG or PDF.")
@click.option(
    "--min-size",
    default="0",
    metavar="SIZE",
    help="Leave out smaller objects. It is in the table's unit, or in pixels, as in 20px.",
)
@click.option("--split", is_flag=True, help="Separate round objects that touch.")
@click.option("--fill-holes", is_flag=True, help="Give each object all that it encloses.")
@click.option(
    "--exclude-border",
    is_flag=True,
    help="Leave out the objects that the edge of the image or of the sample cuts.",
)
@options.within
@options.layer
@click.option(
    "--only",
    multiple=True,
    metavar="CLASS",
    help="List, number, draw, fill and split only this class's objects. May be repeated.",
)
@click.option(
    "--instances/--no-instances",
    default=None,
    help="Each value but 0 is one object, as an instance segmenter writes them.  "
    "[default: the objects that `segment` wrote beside the labels, or else connected pixels]",
)
@_file_option(
    "--images",
    metavar="FILE|DIR",
    help_text="The images that the labels belong to. --objects then gives each band's mean.",
)
@click.option(
    "--bands",
    metavar="LIST",
    help="The bands of --images to read, by name or by number from 1.  [default: all]",
)
@options.stacks
@options.classes
@options.ignore_index
@click.option("-r", "--recursive", is_flag=True, help="Enter sub-folders.")
@options.as_json
@options.debug
def measure(
    inputs: tuple[Path, ...],
    output: Path | None,
    objects: Path | None,
    object_image: Path | None,
    plot: Path | None,
    images: Path | None,
    classes: Path | None,
    instances: bool | None,
    stack: bool,
    recursive: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Measure each class's size, and count and measure its objects.

    LABELS is a result of `ahnseg segment` or any other mask, flat or a stack. It may be a folder
    of them, or - for a list of paths on standard input. Sizes are in the file's unit, in hectares
    for a map, or else in pixels.

    \b
    Examples:
      ahnseg measure scene.labels.tif
      ahnseg measure results -o table.csv --plot table.png
      ahnseg measure core.labels.tif --within core.png
      ahnseg measure mask.png --spacing 0.2um --split --min-size 1 --objects grains.csv
      ahnseg measure results --images photos --objects cells.csv --only cell
    """
    from ahnseg.analysis.measure import pack_label_options, pack_selection
    from ahnseg.analysis.text_reports import describe_measurements, describe_summary
    from ahnseg.batch.label_files import gather_labels, pair_with_bounds, pair_with_images
    from ahnseg.batch.measure import MeasureOutputs, measure_batch
    from ahnseg.runtime.messages import log

    if flags["bands"] and not images:
        raise UsageError("--bands needs --images")
    reading = pack_label_options(
        classes,
        flags["ignore_index"],
        instances,
        flags["axes"],
        flags["spacing"],
        flags["bands"],
        flags["series"],
    )
    selection = pack_selection(flags["min_size"], flags["split"], flags["only"], instances)
    selection = replace(selection, **{key: flags[key] for key in ("fill_holes", "exclude_border")})
    reading = replace(reading, layers=flags["layer"])
    files, problems = gather_labels(inputs, recursive, stack)
    if images:
        files = pair_with_images(files, images, recursive, stack, flags["series"], problems)
    if flags["within"]:
        files = pair_with_bounds(files, flags["within"], problems)
    wanted = MeasureOutputs(output, objects, plot, object_image, flags["picture"], flags["summary"])
    for problem in problems:
        log.error("%s", problem)
    rows, summary, failures = measure_batch(files, reading, selection, wanted, classes)
    if as_json:
        for row in rows:
            say_json(row)
    elif rows and not output:
        say(describe_measurements(rows))
        if len({row["image"] for row in rows}) > 1 and summary:
            say(f"\n{describe_summary(summary)}")
    raise SystemExit(int(bool(problems or failures)))
