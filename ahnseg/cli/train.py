"""ahnseg train"""

import json
from pathlib import Path

import click

from ahnseg.cli import options
from ahnseg.errors import UsageError


@click.command()
@options.dataset
@click.option("--both-masks", is_flag=True, help="Learn from --masks and the data set's own too.")
@options.features
@click.option(
    "-o", "--output", type=options.PATH, metavar="MODEL", default="model.npz", show_default=True
)
@options.seed
@click.option(
    "--size",
    type=int,
    metavar="PIXELS",
    help="The long side to work at.  [default: the images' own, up to 512]",
)
@click.option("--quick", is_flag=True, help="Much less time, with pretrained features alone.")
@click.option("--cache", type=options.PATH, metavar="DIR", help="Keep finished stages here.")
@options.jobs
@options.as_json
def train(
    dataset: str | None,
    root: Path | None,
    masks: Path | None,
    ignore_index: tuple[int, ...] | None,
    both_masks: bool,
    features: str | None,
    output: Path,
    seed: int,
    size: int | None,
    quick: bool,
    cache: Path | None,
    jobs: int | None,
    as_json: bool,
) -> None:
    """Learn a model from labelled images.

    Uses the train and validation splits, never the test split. If it is interrupted, the same
    command resumes.
    """
    import ahnseg
    from ahnseg.datasets.overview import overview
    from ahnseg.files.atomic import require_writable
    from ahnseg.reporting.terminal import describe_dataset, describe_training

    if output.is_dir():
        raise UsageError(f"{output}: is a folder; give -o a file name, such as model.npz")
    dataset = options.resolve_dataset(dataset, root)
    data = ahnseg.open_dataset(
        dataset, root, ignore_index=ignore_index, masks=masks, both_masks=both_masks, progress=True
    )
    require_writable(output.parent)
    click.echo(describe_dataset(overview(data, progress=True)[0]), err=as_json)
    count = options.resolve_jobs(jobs)
    model = ahnseg.train(
        data,
        output,
        features=features,
        seed=seed,
        size=size,
        quick=quick,
        jobs=count,
        cache=cache,
        progress=True,
    )
    summary = {
        "model": str(output),
        "images": len(model.seen_images),
        "classes": model.class_names,
        "held_out_accuracy": model.training["held_out_accuracy"],
        "features": model.training["features"],
    }
    click.echo(json.dumps(summary) if as_json else describe_training(summary))
