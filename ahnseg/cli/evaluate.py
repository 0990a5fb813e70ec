"""`ahnseg evaluate`: score a model on labelled images."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say_result
from ahnseg.errors import UsageError


@click.command(
    cls=CommandWithSections,
    sections={
        "The labelled images": f"{options.DATASET_FLAGS} --split",
        "Scoring a model": f"{options.MODEL_FLAGS} --scale",
        "Scoring a neural net, before and after refining": f"{options.SCORE_FLAGS} --classes",
        "The solver": f"--method {options.LIMIT_FLAGS}",
    },
)
@options.dataset
@options.split
@options.model
@options.config
@options.features
@options.sam_folder
@options.scale
@options.inference
@click.option(
    "--confusion",
    type=options.PATH,
    metavar="FILE.png",
    help="Draw the confusion matrix in this file.",
)
@click.option(
    "--unaries",
    type=options.PATH,
    metavar="DIR",
    help="Refine these class scores, with no model. Each is named as its image is.",
)
@options.score_hints
@options.jobs
@options.scheduler
@options.as_json
@options.debug
def evaluate(
    split: str | None,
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

    It prints each class's accuracy and IoU (intersection over union). The "unaries" columns are
    for the classifier alone. The others are for the final labels.

    If the labels are reference points, it also corrects each class's area by them, and gives a 95%
    interval. If they tell objects apart, it counts those, and matches them with the objects found.

    \b
    Examples:
      ahnseg evaluate --root my-data --model my.npz
      ahnseg evaluate --dataset msrc --confusion confusion.png
    """
    import ahnseg
    from ahnseg.analysis.ground_truth import score_files
    from ahnseg.analysis.text_reports import describe_evaluation
    from ahnseg.io.write import require_safe, write_output

    dataset, hints = options.take_dataset(flags), options.take_hints(flags, unaries)
    if unaries:
        options.refuse_model("--unaries", model, flags)
    elif classes:
        raise UsageError("--classes needs --unaries; a model has its own classes")
    settings = options.resolve_config(config, flags)
    loaded = None if unaries else options.resolve_model(model, settings, flags)
    data = ahnseg.open_dataset(**dataset, model=loaded)
    if confusion:
        named = classes, *options.model_files(model, config, flags), *score_files(unaries)
        require_safe([confusion], data.inputs(*named))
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
    report = result.report()
    say_result(report, describe_evaluation(report), as_json)
    if confusion:
        from ahnseg.analysis.plots import confusion_png

        write_output(confusion, confusion_png(result.weighted_confusion, result.class_names))
    raise SystemExit(int(bool(result.failures)))
