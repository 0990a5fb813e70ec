"""ahnseg evaluate"""

import json
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options


@click.command()
@options.dataset(required=True)
@options.split
@options.model
@options.config
@options.features
@options.inference
@click.option(
    "--confusion", type=options.PATH, metavar="FILE.png", help="Draw the confusion matrix."
)
@options.jobs
@options.scheduler
@options.as_json
def evaluate(
    dataset: str,
    root: Path | None,
    masks: Path | None,
    ignore_index: tuple[int, ...] | None,
    split: str,
    model: Path | None,
    config: str | None,
    confusion: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Score a model on labelled images.

    Gives accuracy and IoU, for the unaries alone and after inference.
    """
    import ahnseg
    from ahnseg.files.atomic import require_writable, write_atomically
    from ahnseg.reporting.terminal import describe_evaluation

    settings = options.resolve_config(config, flags)
    loaded = options.resolve_model(model, settings, flags)
    data = ahnseg.open_dataset(
        dataset, root, ignore_index=ignore_index, masks=masks, model=loaded, progress=True
    )
    if confusion:
        require_writable(confusion.parent)
    count = options.resolve_jobs(jobs)
    result = ahnseg.evaluate(
        data, loaded, settings, split=split, jobs=count, scheduler=scheduler, progress=True
    )
    click.echo(json.dumps(result.report()) if as_json else describe_evaluation(result.report()))
    if confusion:
        from ahnseg.reporting.plots import confusion_png

        write_atomically(confusion, confusion_png(result.confusion, loaded.class_names))
    raise SystemExit(int(bool(result.failures)))
