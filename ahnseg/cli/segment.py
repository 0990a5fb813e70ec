"""`ahnseg segment`: label every pixel of one image or of many."""

from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.options import CommandWithSections
from ahnseg.cli.printing import say, say_json
from ahnseg.errors import UsageError, require, within
from ahnseg.io import suffixes
from ahnseg.runtime.messages import log


@click.command(
    cls=CommandWithSections,
    sections={
        "What to write": (
            "--output --overlay --rgb --export --simplify --rfc7946 --explain --save-network"
        ),
        "Images of many bands, and stacks": "--bands --last-band --axes --spacing --stack --series",
        "Labelling with a model": f"{options.MODEL_FLAGS} --scale",
        "Starting from strokes or a rough mask": (
            "--scribbles --labels --confidence --ignore-index --class-field --layer --classes"
        ),
        "Refining a neural net's scores": options.SCORE_FLAGS,
        "Your own regions": "--regions --strict-regions",
        "Batches": "--recursive --force --summary --jobs --scheduler",
        "The solver": f"--method --certify {options.LIMIT_FLAGS}",
    },
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.output_folder(".")
@options.model
@options.config
@options.features
@options.sam_folder
@options.scale
@options.inference
@options.certify
@click.option(
    "--overlay",
    is_flag=True,
    help=f"Also write NAME.{suffixes.OVERLAY}: the image, tinted by class.",
)
@click.option(
    "--explain",
    is_flag=True,
    help=f"Also write NAME.{suffixes.EXPLANATION}, which shows the labels of each layer.",
)
@click.option(
    "--save-network",
    is_flag=True,
    help=f"Also write NAME.{suffixes.NETWORK}, for `ahnseg solve` and `ahnseg compare`.",
)
@click.option(
    "--export",
    "exports",
    multiple=True,
    type=click.Choice(list(suffixes.EXPORTS)),
    metavar="KIND",
    help="Also write polygons (coco, labelme, geojson, or rois for ImageJ), a training mask "
    "(mask), each class's size (table), a grey picture of each pixel's confidence (confidence), or "
    "the classifier's probabilities, before smoothing (probabilities). May be repeated.",
)
@click.option(
    "--simplify",
    type=float,
    metavar="PIXELS",
    help="Give exported polygons fewer corners, by moving their outlines up to this far. Try 1.5.  "
    "[default: 0, which follows every pixel]",
)
@click.option(
    "--rfc7946",
    is_flag=True,
    help="Export a map's GeoJSON in longitude and latitude, as web maps want it.  "
    "[default: in the map's own coordinates]",
)
@click.option(
    "-r",
    "--recursive",
    is_flag=True,
    help="Enter sub-folders, and repeat them in the output folder.",
)
@click.option("--force", is_flag=True, help="Redo results that are up to date.")
@click.option(
    "--summary",
    type=options.PATH,
    metavar="FILE",
    help="A table with a row for each image.  [default: summary.csv, among a batch's results]",
)
@options.jobs_option("one for each core, up to 8; one with --unaries or --labels")
@options.scheduler
@click.option(
    "--unaries",
    type=options.PATH,
    metavar="FILE|DIR",
    help="Fit these class scores to the images' edges, with no model. They may be .npy, .npz or "
    "grey pictures. In a folder, each is named as its image is.",
)
@options.score_hints
@click.option(
    "--labels",
    type=options.PATH,
    metavar="FILE|DIR",
    help="Snap these rough label maps to the images' edges, with no model.",
)
@click.option(
    "--confidence",
    type=float,
    metavar="0..1",
    help="How far to trust --labels. A lower value lets outlines move further.  [default: 0.7]",
)
@click.option(
    "--scribbles",
    type=options.PATH,
    metavar="FILE|DIR",
    help="Segment from these strokes or shapes, with no model. Beside --model, --unaries or "
    "--labels, the strokes correct that result.",
)
@click.option(
    "--regions",
    multiple=True,
    type=options.PATH,
    metavar="FILE|DIR",
    help="Regions that each tend to be of one class: an image of their numbers, with 0 for gaps, "
    f"or polygons. May be repeated. Each one's class goes in NAME.{suffixes.REGIONS}.",
)
@click.option(
    "--strict-regions",
    is_flag=True,
    default=None,
    help="Give each region one class, whatever its pixels say.",
)
@options.ignore_index
@options.shapes
@options.bands
@options.stacks
@options.rgb
@options.as_json
@options.debug
def segment(
    inputs: tuple[Path, ...],
    output: Path,
    model: Path | None,
    config: str | None,
    exports: tuple[str, ...],
    recursive: bool,
    force: bool,
    summary: Path | None,
    jobs: int | None,
    scheduler: str | None,
    unaries: Path | None,
    classes: Path | None,
    labels: Path | None,
    confidence: float | None,
    scribbles: Path | None,
    regions: tuple[Path, ...],
    ignore_index: tuple[int, ...] | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Label every pixel of images.

    INPUT is an image, a folder, or - for a list of paths on standard input. For an image NAME.jpg,
    the labels go in NAME.labels.png and the energy report in NAME.report.json. A GeoTIFF also
    gives NAME.labels.tif. A stack's labels are a stack too, such as NAME.labels.nii.gz.

    \b
    Examples:
      ahnseg segment photo.jpg --overlay
      ahnseg segment photos --model my.npz -o results --export coco
      ahnseg segment photo.jpg --scribbles strokes.png
      ahnseg segment scene.tif --scribbles areas.shp --class-field label
      ahnseg segment scene.tif --model crops.npz --regions parcels.gpkg
      ahnseg segment stack.tif --scribbles few-slices.tif --spacing 50,4,4nm
      ahnseg segment photo.jpg --unaries scores.npy --unary-kind logits
    """
    hints, given = options.take_hints(flags, unaries), unaries or labels
    extras = tuple(suffix for flag, suffix in suffixes.OPTIONAL.items() if flags.pop(flag))
    extras += tuple(suffix for name, suffix in suffixes.EXPORTS.items() if name in exports)
    extras += (suffixes.REGIONS,) if regions else ()
    if flags["strict_regions"] and not regions:
        raise UsageError("--strict-regions needs --regions")
    if unaries and labels:
        raise UsageError("give either --unaries or --labels")
    if not labels and confidence is not None:
        raise UsageError("--confidence needs --labels")
    if not (labels or scribbles) and ignore_index is not None:
        raise UsageError("--ignore-index needs --labels or --scribbles")
    if not (labels or scribbles) and flags["class_field"]:
        raise UsageError("--class-field needs --labels or --scribbles")
    if not (labels or scribbles or regions) and flags["layer"]:
        raise UsageError("--layer needs --labels, --scribbles or --regions")
    if flags["rfc7946"] and suffixes.GEOJSON not in extras:
        raise UsageError("--rfc7946 needs --export geojson")
    if (simplify := flags["simplify"]) is not None:
        require(within(simplify, 0), "--simplify", simplify, "a number of pixels, from 0 up")
        if not set(extras) & set(suffixes.POLYGONS):
            raise UsageError(
                "--simplify is for polygons; pass --export coco, labelme, geojson or rois too"
            )
    if flags["rgb"] and suffixes.OVERLAY not in extras:
        raise UsageError("--rgb chooses what an overlay shows; pass --overlay too")
    if given:  # strokes have features of their own
        options.refuse_model(
            "--labels" if labels else "--unaries", model, {} if scribbles else flags
        )
    elif classes and not scribbles:
        raise UsageError(
            "--classes needs --unaries, --labels or --scribbles; a model has its own classes"
        )
    settings = options.resolve_config(config, flags)

    from ahnseg.batch.inputs import drop_endings, gather_images, pair_with_files
    from ahnseg.batch.outcome import describe_outcome
    from ahnseg.batch.run import segment_batch
    from ahnseg.batch.task import Batch
    from ahnseg.image.bands import pack_band_choice, split_band_words
    from ahnseg.io.listing import is_plain_folder
    from ahnseg.io.pairing import (
        LABEL_MAPS,
        REGION_ENDINGS,
        REGIONS,
        SCORES,
        STROKE_ENDINGS,
        STROKES,
    )
    from ahnseg.labels.class_table import class_rows
    from ahnseg.pipeline.options import SegmentOptions
    from ahnseg.pipeline.windows import Executor
    from ahnseg.runtime.threads import using_cores
    from ahnseg.unaries.imported import ScoreHints
    from ahnseg.unaries.rough_labels import CONFIDENCE, LabelHints
    from ahnseg.workers.pool import choose_workers

    bands = pack_band_choice(*(flags[name] for name in options.READING))
    entries, problems = gather_images(inputs, recursive, flags["stack"])
    if scribbles and is_plain_folder(scribbles):
        entries = drop_endings(entries, STROKE_ENDINGS)
    if any(map(is_plain_folder, regions)):
        entries = drop_endings(entries, REGION_ENDINGS)
    are_all = all(map(is_plain_folder, inputs))
    for path in dict.fromkeys(regions):
        entries = pair_with_files(entries, path, REGIONS, problems, are_all)
    if given:
        entries = pair_with_files(
            entries, given, LABEL_MAPS if labels else SCORES, problems, are_all
        )
    if scribbles:
        entries = pair_with_files(
            entries, scribbles, STROKES, problems, are_all, optional=bool(model or given)
        )
    single = len(inputs) == 1 and [entry.image.path for entry in entries] == list(inputs)
    needs_model = model or not (given or scribbles)
    trust = LabelHints(CONFIDENCE if confidence is None else confidence, ignore_index)
    how = SegmentOptions(
        settings,
        options.resolve_model(model, settings, flags) if needs_model else None,
        bands,
        hints=trust if labels else ScoreHints(**hints),
        classes=class_rows(classes),
        unpainted=None if labels else ignore_index,  # beside --labels, the flag describes those
        class_field=flags["class_field"],
        layers=flags["layer"],
    )
    if scribbles and flags["backbone"]:
        how = how.with_stroke_backbone(flags["backbone"])
    batch = Batch(
        how, extras, split_band_words(flags["rgb"], "rgb"), simplify or 0, flags["rfc7946"]
    )
    # Refining can take a gigabyte an image, so it is parallel only on request.
    count = jobs or (1 if given else options.resolve_jobs(None))
    executor = Executor(choose_workers(count, scheduler, isolate=not single), progress=True)
    workers = choose_workers(1, scheduler) if single else executor.workers
    summary = summary or (None if single else output / "summary.csv")
    failed, named = False, [classes, *options.model_files(model, config, flags)]
    with using_cores(count if single else 1):
        for outcome in segment_batch(
            entries, problems, batch, output, summary, workers, executor, force, named
        ):
            failed |= outcome.status == "failed"
            if as_json:
                say_json(outcome.record())
            elif outcome.status != "failed":
                say(describe_outcome(outcome, detailed=single))
    if suffixes.PROBABILITIES in extras and not failed:
        log.info("The probabilities are the classifier's, before smoothing; the labels may differ.")
    raise SystemExit(int(failed))
