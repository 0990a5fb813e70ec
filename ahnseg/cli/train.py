"""`ahnseg train`: learn a model from labelled images."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say, say_result


@click.command(
    cls=CommandWithSections,
    sections={
        "The model": "--output --quick --features --backbone --scale --size --scaling --seed",
        "The labelled images": f"{options.DATASET_FLAGS} --scribbles --both-masks --hold-out",
        "Objects": "--sam --sam-folder",
    },
)
@options.dataset
@options.training_labels
@options.features
@options.output("model.npz", "MODEL", "The model file to write.")
@options.seed
@click.option(
    "--size",
    type=int,
    metavar="PIXELS",
    help="Resize the images to this long side.  "
    "[default: their own, or less if the masks lose no detail]",
)
@click.option(
    "--scale",
    metavar="fit|native|FACTOR",
    help="fit resizes every image to --size, which suits photos. native keeps the scale of the "
    "pixels, which suits micrographs and maps; --size is then a window's side.  "
    "[default: fit; native for images with a pixel size, maps and very detailed images]",
)
@click.option(
    "--scaling",
    type=click.Choice(["set", "image"]),
    help="For 16-bit, float or many bands: one scale of values for the whole set, which suits "
    "reflectance, or one for each image, which suits changing exposures.  "
    "[default: whichever suits held-out labels]",
)
@click.option("--quick", is_flag=True, help="Train in less time, on fewer samples.")
@click.option(
    "--sam/--no-sam",
    default=True,
    help="Try whether SAM 2 helps to find the objects.  "
    "[default: try it, except with --quick or --features textons]",
)
@options.sam_folder
@click.option(
    "--cache",
    type=options.PATH,
    metavar="DIR",
    help="Keep the finished stages of training in this folder.",
)
@options.jobs
@options.as_json
@options.debug
def train(output: Path, jobs: int | None, as_json: bool, **flags: Any) -> None:
    """Learn a model from labelled images.

    The labels may be masks, polygons, brush strokes or a folder from `ahnseg paint`. Training never
    uses the test split. If it is interrupted, the same command resumes it. If the labels tell
    objects apart, the model learns to do so too.

    \b
    Examples:
      ahnseg train --root my-data -o my.npz
      ahnseg train --root cells.coco.json --instances -o cells.npz
      ahnseg train --images scene.tif --masks areas.geojson --quick -o land.npz
    """
    import ahnseg
    from ahnseg.analysis.text_reports import describe_dataset, describe_training
    from ahnseg.datasets.overview import overview
    from ahnseg.io.write import require_safe
    from ahnseg.runtime.messages import record_choices

    data = ahnseg.open_dataset(**options.take_dataset(flags))
    require_safe([output], data.inputs())
    say(describe_dataset(overview(data, progress=True)[0]), err=as_json)
    with record_choices() as choices:
        model = ahnseg.train(data, output, jobs=options.resolve_jobs(jobs), progress=True, **flags)
    summary = {
        "model": str(output),
        "images": len(model.seen_images),
        "classes": model.class_names,
        "held_out_accuracy": model.training["held_out_accuracy"],
        "held_out_objects": model.training["held_out_objects"],
        "objects": model.finder
        and {"classes": model.object_classes, "uses_sam": model.finder.settings.uses_sam},
        "features": model.training["features"],
        "backbone": model.identity()["backbone"],
        "scribbles": model.training["scribbles"],
        "bands": model.training["bands"],
        "choices": [*data.findings.choices, *choices],
    }
    say_result(summary, describe_training(summary), as_json)
