"""ahnseg segment"""

import json
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.errors import UsageError


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.output_folder(".")
@options.model
@options.config
@options.features
@options.inference
@options.certify
@click.option("--overlay", is_flag=True, help="Also write NAME.overlay.png, with a legend.")
@click.option("--explain", is_flag=True, help="Also write NAME.explain.png, layer by layer.")
@click.option("--save-network", is_flag=True, help="Also write NAME.network.npz.")
@click.option("-r", "--recursive", is_flag=True, help="Enter sub-folders, and mirror them.")
@click.option("--force", is_flag=True, help="Redo results that are up to date.")
@click.option("--summary", type=options.PATH, metavar="FILE", help="[default: DIR/summary.csv]")
@options.jobs
@options.scheduler
@click.option(
    "--unaries",
    type=options.PATH,
    metavar="FILE|DIR",
    help="Refine these .npy or .npz scores, with no model. A folder is paired by name.",
)
@click.option("--unary-kind", type=click.Choice(["probabilities", "logits", "costs"]))
@click.option("--unary-layout", type=click.Choice(["hwc", "chw"], case_sensitive=False))
@click.option("--unary-key", metavar="NAME", help="Which array of an .npz file.")
@options.as_json
def segment(
    inputs: tuple[Path, ...],
    output: Path,
    model: Path | None,
    config: str | None,
    overlay: bool,
    explain: bool,
    save_network: bool,
    recursive: bool,
    force: bool,
    summary: Path | None,
    jobs: int | None,
    scheduler: str | None,
    unaries: Path | None,
    unary_kind: str | None,
    unary_layout: str | None,
    unary_key: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Label every pixel of photos.

    INPUT is a photo, a folder, or - for a list of paths on standard input.
    For NAME.ext, writes NAME.labels.png and NAME.report.json.
    """
    hints = unary_kind, unary_layout, unary_key
    if unaries and model:
        raise UsageError("--unaries replaces the model; give one or the other")
    if unaries and flags["features"]:
        raise UsageError("--unaries replaces the model's features; leave --features out")
    if any(hints) and not unaries:
        raise UsageError("--unary-kind, --unary-layout and --unary-key need --unaries")
    settings = options.resolve_config(config, flags)

    from ahnseg.batch.inputs import gather_photos
    from ahnseg.batch.outcome import describe_outcome
    from ahnseg.batch.photo_task import Order
    from ahnseg.batch.segmenting import segment_batch
    from ahnseg.workers.choosing import choose_workers

    photos, problems = gather_photos(inputs, recursive, unaries)
    single = len(inputs) == 1 and [photo.image.path for photo in photos] == list(inputs)
    extras = {"overlay.png": overlay, "explain.png": explain, "network.npz": save_network}
    order = Order(
        None if unaries else options.resolve_model(model, settings, flags),
        settings,
        hints,
        tuple(filter(extras.get, extras)),
    )
    # Refining can take gigabytes a photo, so it is parallel only on request.
    count = 1 if single else jobs or (1 if unaries else options.resolve_jobs(None))
    workers = choose_workers(count, scheduler, isolate=not single)
    summary = summary or (None if single else output / "summary.csv")
    failed = False
    for outcome in segment_batch(photos, problems, order, output, summary, workers, force):
        failed |= outcome.status == "failed"
        if as_json:
            click.echo(json.dumps(outcome.record()))
        elif outcome.status != "failed":
            click.echo(describe_outcome(outcome, detailed=single))
    raise SystemExit(int(failed))
