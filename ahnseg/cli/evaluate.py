"""ahnseg evaluate"""

import json
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.errors import UsageError


@click.command()
@options.dataset
@options.split
@options.model
@options.config
@options.features
@options.scale
@options.inference
@click.option(
    "--confusion", type=options.PATH, metavar="FILE.png", help="Draw the confusion matrix."
)
@click.option(
    "--unaries", type=options.PATH, metavar="DIR", help="Refine these scores, with no model."
)
@options.score_hints
@options.jobs
@options.scheduler
@options.as_json
@options.debug
def evaluate(
    split: str,
    model: Path | None,
    config: str | None,
    confusion: Path | None,
    unaries: Path | None,
    classes: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Score a model, or a net's refined scores, on labelled images.

    Gives accuracy and IoU, for the unaries alone and after inference.
    """
    import ahnseg
    from ahnseg.files.atomic import require_writable, write_atomically
    from ahnseg.reporting.terminal import describe_evaluation

    dataset, hints = options.take_dataset(flags), options.take_hints(flags, unaries)
    if unaries:
        options.refuse_model("--unaries", model, flags)
    elif classes:
        raise UsageError("--classes needs --unaries; a model has its own classes")
    settings = options.resolve_config(config, flags)
    loaded = None if unaries else options.resolve_model(model, settings, flags)
    data = ahnseg.open_dataset(**dataset, model=loaded)
    if confusion:
        require_writable(confusion.parent)
    result = ahnseg.evaluate(
        data,
        loaded,
        settings,
        split=split,
        unaries=unaries,
        classes=classes,
        jobs=options.resolve_jobs(jobs),
        scheduler=scheduler,
        progress=True,
        **hints,
    )
    click.echo(json.dumps(result.report()) if as_json else describe_evaluation(result.report()))
    if confusion:
        from ahnseg.reporting.plots import confusion_png

        write_atomically(confusion, confusion_png(result.confusion, result.class_names))
    raise SystemExit(int(bool(result.failures)))
