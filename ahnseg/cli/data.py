"""ahnseg data"""

import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.runtime.messages import log


@click.group()
def data() -> None:
    """Get and check data sets, and fetch the pretrained network."""


@data.command()
@click.argument("name", type=click.Choice(["msrc", "dinov2"]))
@click.argument("archives", metavar="[ZIP|URL]...", nargs=-1)
@click.option("--root", type=options.PATH, metavar="DIR", help="[default: where --root defaults]")
@options.debug
def fetch(name: str, archives: tuple[str, ...], root: Path | None) -> None:
    """Download the data set MSRC-21, or the pretrained network DINOv2.

    MSRC-21 is for non-commercial use only. To use copies of your own, give the image archive and
    the split lists' archive. DINOv2 is otherwise downloaded when it is first needed.
    """
    if name == "dinov2":
        if archives or root:
            raise UsageError(
                "dinov2 takes no files or --root; to use your own copy, pass --backbone"
            )
        _fetch_dinov2()
        return

    from ahnseg.datasets.fetch import fetch_msrc
    from ahnseg.datasets.msrc import default_root

    dataset = fetch_msrc(root or default_root(), archives, progress=True)
    splits = "".join(f", {len(samples)} {split}" for split, samples in dataset.splits.items())
    click.echo(f"{dataset.root}: {len(dataset.samples)} images{splits}")
    if not dataset.splits:
        log.warning(
            "no split lists; add them with `ahnseg data fetch %s TextonBoostSplits.zip`", name
        )


def _fetch_dinov2() -> None:
    from ahnseg.unaries.backbone import DINOV2_SMALL
    from ahnseg.unaries.dinov2.loading import fetch_dinov2

    # Nothing else waits on this command, so it can be patient with a slow server.
    click.echo(f"{fetch_dinov2(DINOV2_SMALL, patience=60).backbone}: ready")


@data.command()
@click.argument("folder", metavar="[ROOT]", required=False, type=options.PATH)
@options.dataset
@click.option("--model", type=options.PATH, metavar="FILE", help="Read masks with its classes.")
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="FILE.png",
    default="data-check.png",
    show_default=True,
    help="The contact sheet.",
)
@options.as_json
@options.debug
def check(folder: Path | None, output: Path, as_json: bool, **flags: Any) -> None:
    """Show how a data set will be read, before any training.

    Prints its layout, splits, classes and problems, and draws photos beside their masks.
    """
    from ahnseg.datasets.opening import survey_dataset
    from ahnseg.datasets.overview import overview, telling_samples
    from ahnseg.files.atomic import write_atomically
    from ahnseg.reporting.contact_sheet import contact_sheet_png
    from ahnseg.reporting.terminal import describe_dataset

    if folder and flags["root"]:
        raise UsageError("give the folder once, as ROOT or as --root")
    flags["root"] = flags["root"] or folder
    found = survey_dataset(**options.take_dataset(flags), model=flags["model"], both_masks=False)
    (report, shown), examples = overview(found, progress=True), []
    for sample in telling_samples(shown, 12):
        with suppress(AhnsegError):  # it is among the problems
            examples.append((sample.name, *sample.load(found.classes)))
    sheet = output / "data-check.png" if output.is_dir() or not output.suffix else output
    if examples:
        write_atomically(sheet, contact_sheet_png(examples, found.classes))
    report["sheet"] = str(sheet) if examples else None
    lines = [f"Layout: {report['layout']}", *report["remarks"], describe_dataset(report)]
    if examples:
        lines.append(f"Contact sheet: {sheet}")
    click.echo(json.dumps(report) if as_json else "\n".join(lines))
    for level, key in ((logging.WARNING, "warnings"), (logging.ERROR, "problems")):
        for message in report[key]:
            log.log(level, "%s", message)
    raise SystemExit(int(bool(report["problems"])))
