"""ahnseg train"""

import json
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.errors import UsageError


@click.command()
@options.dataset
@click.option("--both-masks", is_flag=True, help="Learn from --masks and the data set's own too.")
@click.option(
    "--scribbles",
    type=options.PATH,
    metavar="DIR",
    help="Learn from these brush strokes, named as the photos are. The photos need no masks.",
)
@options.features
@click.option(
    "-o", "--output", type=options.PATH, metavar="MODEL", default="model.npz", show_default=True
)
@options.seed
@click.option(
    "--size",
    type=int,
    metavar="PIXELS",
    help="The long side to work at.  [default: the least that keeps the masks' detail]",
)
@click.option(
    "--scale",
    metavar="fit|native|FACTOR",
    help="fit: scale every image to --size, as suits photos. native: a pixel has a fixed size, as "
    "in micrographs and maps, and --size is that of a window.  [default: fit; native for maps]",
)
@click.option("--quick", is_flag=True, help="Much less time, with pretrained features alone.")
@click.option(
    "--hold-out/--no-hold-out",
    default=True,
    help="With no test split, keep the val split or a seeded 15% back for `evaluate`.  "
    "[default: hold out]",
)
@click.option("--cache", type=options.PATH, metavar="DIR", help="Keep finished stages here.")
@options.jobs
@options.as_json
@options.debug
def train(both_masks: bool, output: Path, jobs: int | None, as_json: bool, **flags: Any) -> None:
    """Learn a model from labelled images.

    Uses the train and validation splits, never the test split. With no test split, validation is
    held out in its place. If training is interrupted, the same command resumes.
    """
    import ahnseg
    from ahnseg.datasets.overview import overview
    from ahnseg.files.atomic import require_writable
    from ahnseg.reporting.terminal import describe_dataset, describe_training

    if output.is_dir():
        raise UsageError(f"{output}: is a folder; give -o a file name, such as model.npz")
    labels = {"both_masks": both_masks, "scribbles": flags.pop("scribbles")}
    data = ahnseg.open_dataset(**options.take_dataset(flags), **labels)
    require_writable(output.parent)
    click.echo(describe_dataset(overview(data, progress=True)[0]), err=as_json)
    model = ahnseg.train(data, output, jobs=options.resolve_jobs(jobs), progress=True, **flags)
    summary = {
        "model": str(output),
        "images": len(model.seen_images),
        "classes": model.class_names,
        "held_out_accuracy": model.training["held_out_accuracy"],
        "features": model.training["features"],
        "scribbles": model.training["scribbles"],
    }
    click.echo(json.dumps(summary) if as_json else describe_training(summary))
