"""ahnseg data"""

import logging
from pathlib import Path

import click

from ahnseg.cli import options


@click.group()
def data() -> None:
    """Get data sets."""


@data.command()
@click.argument("name", type=click.Choice(["msrc"]))
@click.argument("archives", metavar="[ZIP|URL]...", nargs=-1)
@click.option("--root", type=options.PATH, metavar="DIR", help="[default: where --root defaults]")
def fetch(name: str, archives: tuple[str, ...], root: Path | None) -> None:
    """Download and unpack MSRC-21, which is for non-commercial use only.

    To use copies of your own, give the image archive and the split lists' archive.
    """
    from ahnseg.datasets.fetch import fetch_msrc
    from ahnseg.datasets.msrc import default_root

    dataset = fetch_msrc(root or default_root(), archives, progress=True)
    splits = "".join(f", {len(samples)} {split}" for split, samples in dataset.splits.items())
    click.echo(f"{dataset.root}: {len(dataset.samples)} images{splits}")
    if not dataset.splits:
        logging.getLogger("ahnseg").warning(
            "no split lists; add them with `ahnseg data fetch %s TextonBoostSplits.zip`", name
        )
