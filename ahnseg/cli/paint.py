"""`ahnseg paint`: serve the page for labelling with strokes and clicks."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ahnseg.cli import options
from ahnseg.cli.printing import say
from ahnseg.errors import AhnsegError, UsageError, quote_for_shell

if TYPE_CHECKING:
    from werkzeug.serving import BaseWSGIServer

    from ahnseg.paint.image_list import ListedImage


@click.command()
@click.argument("inputs", metavar="PHOTOS...", nargs=-1, type=options.PATH)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="DATA",
    help="The folder for strokes and masks. The same command resumes the work in it.",
)
@click.option(
    "--points",
    type=options.PATH,
    metavar="FILE",
    help="Label the reference points of `ahnseg sample`, one by one. They are saved in their file.",
)
@click.option("-r", "--recursive", is_flag=True, help="Enter sub-folders.")
@click.option(
    "--model", type=options.PATH, metavar="FILE", help="Start from this model's classes and labels."
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="The page's port.  [default: any free one]",
)
@options.config
@options.features
@options.sam_folder
@click.option(
    "--scale",
    metavar="fit|native|FACTOR",
    help="The size at which labels are solved. fit is up to 1.5 megapixels. A --model reads it as "
    "`segment` does.  [default: native]",
)
@options.bands
@options.stacks
@options.rgb
@options.debug
def paint(
    inputs: tuple[Path, ...],
    output: Path | None,
    points: Path | None,
    recursive: bool,
    model: Path | None,
    no_browser: bool,
    port: int,
    config: str | None,
    **flags: Any,
) -> None:
    """Label images with brush strokes, or objects with clicks, in your browser.

    The result is shown after each stroke, and every stroke is saved at once. When you have
    painted a few images, run `ahnseg train --root DATA`.

    \b
    Examples:
      ahnseg paint photos -o my-data
      ahnseg paint --points points.geojson
    """
    if points:
        if output or model or inputs[1:]:
            raise UsageError("--points needs no -o and no --model, and at most one PHOTOS")
        _label_points(points, inputs[0] if inputs else None, flags["rgb"], port, no_browser)
        return
    if not (inputs and output):
        raise UsageError("give PHOTOS and -o DATA, the folder for the work; or give --points")

    from ahnseg.datasets.paint_folder import PaintFolder, choice_from
    from ahnseg.image.bands import split_band_words
    from ahnseg.paint.canvas import Tools
    from ahnseg.paint.server import serving
    from ahnseg.pipeline.options import SegmentOptions
    from ahnseg.pipeline.settings import load_backbone

    settings = options.resolve_config(config, flags)
    given = {name: flags[name] for name in options.READING if flags[name]}
    reading = PaintFolder(output).stored_reading() | given
    entries = _list_images(inputs, recursive, reading.get("stack", False), output)
    start = None
    if model:
        start = load_backbone(options.resolve_model(model, settings, flags), settings)
    how = SegmentOptions(settings, dinov2=start.dinov2 if start else None)
    dinov2 = how.with_stroke_backbone(flags["backbone"]).dinov2
    rgb = split_band_words(flags["rgb"], "rgb")
    tools = Tools(settings, dinov2, start, bands=choice_from(reading), rgb=rgb, reading=reading)
    tools = tools.suited_to([entry.path for entry in entries])
    tools.segment_options()  # a model that cannot have its SAM is refused now, not on the page
    with serving(entries, output, tools, port) as page:
        _serve(page.server, page.url, "stroke", no_browser)
        say(f"\nTo train a model on your work, run: {page.train_command}")


def _label_points(
    path: Path, images: Path | None, rgb: str | None, port: int, no_browser: bool
) -> None:
    from ahnseg.image.bands import split_band_words
    from ahnseg.paint.points import PointWork, serving_points

    work = PointWork(path, images, split_band_words(rgb, "rgb"))
    with serving_points(work, port) as (server, url):
        _serve(server, url, "answer", no_browser)
    say(f"\nFor the shares and areas, run: ahnseg evaluate --points {quote_for_shell(str(path))}")


def _serve(server: "BaseWSGIServer", url: str, saved: str, no_browser: bool) -> None:
    """Answer the page until the user presses Ctrl-C."""
    import webbrowser

    with suppress(KeyboardInterrupt):
        say(f"Paint at {url}")
        say(f"Every {saved} is saved at once. Press Ctrl-C here when you have finished.")
        if not no_browser:  # in a thread, as opening some browsers waits until they close
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        server.serve_forever()


def _list_images(
    inputs: tuple[Path, ...], recursive: bool, stack: bool, output: Path
) -> list["ListedImage"]:
    from ahnseg.batch.inputs import gather_images
    from ahnseg.paint.image_list import ListedImage

    found, problems = gather_images(inputs, recursive, stack)
    if problems:
        raise AhnsegError(str(problems[0].error))
    # The output may lie inside the folder of images. Its copies and masks are not more images.
    if not any(output.resolve() in given.resolve().parents for given in inputs):
        found = [p for p in found if output.resolve() not in p.image.path.resolve().parents]
    if not found:
        raise AhnsegError(f"{inputs[0]}: holds no images outside {output}; give -o a new folder")
    for entry in found:
        if not entry.image.is_folder:
            entry.image.open().close()  # a mistyped name is refused now, not on the page
    return [ListedImage(p.image.path, p.folder / p.image.path.name) for p in found]
