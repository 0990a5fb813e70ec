"""`ahnseg evaluate`: score a model on labelled images."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say_result
from ahnseg.errors import UsageError
from ahnseg.runtime.messages import log

if TYPE_CHECKING:
    from ahnseg.analysis.evaluate import Evaluation


@click.command(
    cls=CommandWithSections,
    sections={
        "The labelled images": f"{options.DATASET_FLAGS} --split --every --within",
        "Reference points, in place of those": "--points",
        "Pictures": "--confusion --errors",
        "Scoring a model": f"{options.MODEL_FLAGS} --scale",
        "Scoring a neural net, before and after refining": f"{options.SCORE_FLAGS} --classes",
        "The solver": f"--method {options.LIMIT_FLAGS}",
    },
)
@options.dataset
@options.split
@options.every
@options.within
@click.option(
    "--points",
    type=options.PATH,
    metavar="FILE",
    help="The points of `ahnseg sample`, once you have labelled them. They need no model.",
)
@click.option(
    "--errors",
    type=options.PATH,
    metavar="DIR",
    help="Draw each image's errors beside its truth, here. errors.html shows the worst first.",
)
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
      ahnseg evaluate --points points.geojson
      ahnseg evaluate --dataset msrc --confusion confusion.png
    """
    import ahnseg
    from ahnseg.analysis.ground_truth import score_files
    from ahnseg.analysis.text_reports import describe_evaluation
    from ahnseg.io.write import require_safe
    from ahnseg.labels.reference_points import holds_reference_points

    if flags["masks"] and holds_reference_points(Path(flags["masks"])):
        flags["points"], flags["masks"] = Path(flags["masks"]), None
    if flags["points"]:
        _score_points(
            model, config, confusion, as_json, flags | {"unaries": unaries, "split": split}
        )
        return
    dataset, hints = options.take_dataset(flags), options.take_hints(flags, unaries)
    if unaries:
        options.refuse_model("--unaries", model, flags)
    elif classes:
        raise UsageError("--classes needs --unaries; a model has its own classes")
    settings = options.resolve_config(config, flags)
    loaded = None if unaries else options.resolve_model(model, settings, flags)
    layer = dataset["layer"]
    if [str(each).lower().endswith(".gpkg") for each in (flags["within"], dataset["masks"])] == [
        True,
        False,
    ]:
        dataset["layer"] = ()  # it is for the bounds alone
    data = ahnseg.open_dataset(**dataset, model=loaded)
    if confusion:
        named = (
            classes,
            flags["within"],
            *options.model_files(model, config, flags),
            *score_files(unaries),
        )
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
        layer=layer,
        **{name: flags[name] for name in ("every", "within", "errors")},
        **hints,
    )
    report = result.report()
    say_result(report, describe_evaluation(report), as_json)
    if flags["errors"]:
        log.info("%s shows the images' errors, worst first", flags["errors"] / "errors.html")
    _draw_confusion(result, confusion)
    raise SystemExit(int(bool(result.failures)))


def _score_points(
    model: Path | None,
    config: str | None,
    confusion: Path | None,
    as_json: bool,
    flags: dict[str, Any],
) -> None:
    import ahnseg
    from ahnseg.analysis.text_reports import describe_points
    from ahnseg.io.write import InputFiles, require_safe

    others = "root", "dataset", "masks", "unaries", "split", "within", "errors", "spacing"
    if given := [name for name in others if flags[name]] + ["every"] * (flags["every"] > 1):
        raise UsageError(f"the points' file says where they were drawn; leave --{given[0]} out")
    settings = options.resolve_config(config, flags)
    is_set = settings != ahnseg.Config()
    if is_set and not model:
        raise UsageError("settings are for scoring a --model at the points; give one, or neither")
    require_safe(
        [confusion], InputFiles([flags["points"], *options.model_files(model, config, flags)])
    )
    loaded = options.resolve_model(model, settings, flags) if model else None
    result = ahnseg.evaluate_points(
        flags["points"], loaded, settings if is_set else None, images=flags["images"]
    )
    say_result(result.report(), describe_points(result.report()), as_json)
    _draw_confusion(result, confusion)


def _draw_confusion(result: "Evaluation", path: Path | None) -> None:
    if path:
        from ahnseg.analysis.plots import confusion_png
        from ahnseg.io.write import write_output

        write_output(path, confusion_png(result.weighted_confusion, result.class_names))
