"""`ahnseg data`: check a data set, download one, or write the tutorial's example."""

import logging
from pathlib import Path
from typing import Any

import click

from ahnseg.cli import options
from ahnseg.cli.printing import say, say_result
from ahnseg.errors import AhnsegError, UsageError, count_of
from ahnseg.runtime.messages import log


@click.group()
def data() -> None:
    """Check or download data, or write the tutorial's example."""


@data.command()
@click.argument("name", type=click.Choice(["msrc", "dinov2", "sam"]))
@click.argument("archives", metavar="[ZIP|URL]...", nargs=-1)
@click.option(
    "--root",
    type=options.PATH,
    metavar="DIR",
    help="Where to put MSRC-21.  [default: AHNSEG_MSRC_ROOT, or your system's folder for data]",
)
@options.debug
def fetch(name: str, archives: tuple[str, ...], root: Path | None) -> None:
    """Download the data set MSRC-21, or the pretrained network DINOv2 or SAM 2.

    MSRC-21 is for non-commercial use only. If you already have its zip files of images and of split
    lists, give their paths. You need not fetch a network: it is downloaded when first needed.
    """
    if name != "msrc":
        if archives or root:
            flag = "--sam-folder" if name == "sam" else "--backbone"
            raise UsageError(f"{name} takes no files or --root; to use your own copy, pass {flag}")
        from ahnseg.backbones.weights import load_dinov2, load_sam

        network = load_sam(None) if name == "sam" else load_dinov2()
        say(f"{network.backbone}: ready")
        return

    from ahnseg.datasets.msrc import default_root, fetch_msrc

    dataset = fetch_msrc(root or default_root(), archives, progress=True)
    splits = "".join(f", {len(samples)} {split}" for split, samples in dataset.splits.items())
    say(f"{dataset.root}: {count_of(len(dataset.samples), 'image')}{splits}")
    if not dataset.splits:
        log.warning(
            "no split lists; add them with `ahnseg data fetch %s TextonBoostSplits.zip`", name
        )


@data.command()
@click.argument("folder", type=options.PATH)
@options.debug
def example(folder: Path) -> None:
    """Write the data of the tutorial and the walk-throughs into a new folder.

    It is made on the spot, so nothing is downloaded.
    """
    from ahnseg.datasets.examples import write_example

    write_example(folder)
    say(f"{folder}: wrote photos/, my-data/, scoring/, new-photos/, map/, stack/ and particles/")


@data.command()
@click.argument("folder", metavar="[ROOT]", required=False, type=options.PATH)
@options.dataset
@options.training_labels
@click.option(
    "--model", type=options.PATH, metavar="FILE", help="Read the masks with this model's classes."
)
@options.rgb
@options.output("data-check.png", "FILE.png", "The picture of images beside their masks.")
@options.as_json
@options.debug
def check(folder: Path | None, output: Path, rgb: str | None, as_json: bool, **flags: Any) -> None:
    """Show how a data set will be read, before any training.

    It prints the layout, the splits, the classes and any problems. It also draws some images beside
    their masks.
    """
    from ahnseg.analysis.overlays import choose_slice, contact_sheet_png
    from ahnseg.analysis.text_reports import describe_dataset
    from ahnseg.datasets.dataset import for_terminal
    from ahnseg.datasets.open_dataset import survey_dataset
    from ahnseg.datasets.overview import choose_examples, overview
    from ahnseg.image.bands import split_band_words
    from ahnseg.image.image import Image
    from ahnseg.image.load import render_bands
    from ahnseg.io.write import require_safe, write_output

    if folder and flags["root"]:
        raise UsageError("give the folder once, as ROOT or as --root")
    flags["root"] = flags["root"] or folder
    found = survey_dataset(**options.take_dataset(flags), model=flags["model"])
    sheet = output / "data-check.png" if output.is_dir() or not output.suffix else output
    require_safe([sheet], found.inputs(flags["model"]))
    if not flags["hold_out"]:
        count = len(found.for_training(seed=0, hold_out=False))
        found.findings.remarks.append(
            f"With --no-hold-out, `train` learns from {count_of(count, 'image')}"
        )
    (report, shown), examples = overview(found, progress=True), []
    for sample in choose_examples(shown, 12):
        try:
            image = sample.decoded()
            truth = sample.truth(image, found.classes)
        except AhnsegError:  # it is among the problems
            continue
        if rgb:
            picture = render_bands(
                sample.image, split_band_words(rgb, "rgb"), sample.bands, image.grid
            )
            image = Image(picture, image.grid)
        examples.append((sample.name, *choose_slice(image, truth)))
    if examples:
        write_output(sheet, contact_sheet_png(examples, found.classes))
    report["sheet"] = str(sheet) if examples else None
    lines = [
        f"Layout: {report['layout']}",
        *for_terminal(report["remarks"]),
        describe_dataset(report),
    ]
    if examples:
        lines.append(f"Contact sheet: {sheet}")
    say_result(report, "\n".join(lines), as_json)
    for level, key in ((logging.WARNING, "warnings"), (logging.ERROR, "problems")):
        for message in for_terminal(report[key]):
            log.log(level, "%s", message)
    raise SystemExit(int(bool(report["problems"])))
