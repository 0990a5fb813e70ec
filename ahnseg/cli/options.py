"""Options that several commands share."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ahnseg.datasets.split_names import DEFAULT_SPLIT
from ahnseg.errors import UsageError
from ahnseg.inference.options import MAX_ITERATIONS, MAXFLOWS, METHODS
from ahnseg.runtime.limits import affordable_jobs
from ahnseg.runtime.messages import log

if TYPE_CHECKING:
    from ahnseg.config import Config
    from ahnseg.pipeline.model import Model

PATH = click.Path(path_type=Path, readable=False)
Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _parse_ignored(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> Any:
    words = [word.strip() for value in values for word in value.split(",")]
    try:
        return tuple(int(word) for word in words if word.lower() != "none") if words else None
    except ValueError:
        raise click.BadParameter("give whole numbers, or none") from None


debug = click.option(
    "--debug",
    is_flag=True,
    expose_value=False,
    callback=lambda _, __, wanted: log.setLevel("DEBUG") if wanted else None,
    help="Print the traceback of an error.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")
model = click.option("--model", type=PATH, metavar="FILE", help="[default: the bundled MSRC-21]")
config = click.option(
    "--config",
    metavar="FILE|PRESET",
    help="A TOML file, or one of unaries, pixel-crf, robust-pn, two-layer, full, fast.",
)
features = together(
    click.option(
        "--features",
        type=click.Choice(["both", "textons", "pretrained"]),
        help="The evidence to use; textons is the paper's, and needs no download.  [default: both]",
    ),
    click.option(
        "--backbone",
        type=PATH,
        metavar="DIR",
        help="A folder with DINOv2's weights.  [default: download the small one, once]",
    ),
)
scale = click.option(
    "--scale",
    metavar="fit|native|FACTOR",
    help="fit: scale each photo to the training images' size. native: its pixels are the size of "
    "theirs, and it is worked in windows.  [default: the model's]",
)
jobs = click.option(
    "-j", "--jobs", type=click.IntRange(1), metavar="N", help="Workers.  [default: cores, up to 8]"
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
split = click.option(
    "--split",
    type=click.Choice(["train", "val", "test", "all"]),
    callback=lambda _, __, given: given or DEFAULT_SPLIT,
    help="[default: test, or val if there is no test split]",
)
limits = together(
    click.option("--maxflow", type=click.Choice(MAXFLOWS), help=f"[default: {MAXFLOWS[0]}]"),
    click.option(
        "--max-iterations", type=click.IntRange(1), metavar="N", help=f"[default: {MAX_ITERATIONS}]"
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="For each solve.  [default: none; 60 for a proof]",
    ),
)
inference = together(
    click.option("--method", type=click.Choice(METHODS), help=f"[default: {METHODS[0]}]"), limits
)
certify = click.option(
    "--certify", is_flag=True, default=None, help="Prove the result optimal, or give the gap."
)


score_hints = together(
    click.option("--unary-kind", type=click.Choice(["probabilities", "logits", "costs"])),
    click.option("--unary-layout", type=click.Choice(["hwc", "chw"], case_sensitive=False)),
    click.option("--unary-key", metavar="NAME", help="Which array of an .npz file."),
    click.option(
        "--unary-align",
        type=click.Choice(["centres", "centers", "corners"]),
        help="corners: the first and last cells lie on the first and last pixels.",
    ),
    click.option("--classes", type=PATH, metavar="FILE", help="Names and colours, as classes.csv."),
)
ignore_index = click.option(
    "--ignore-index",
    multiple=True,
    metavar="N|none",
    callback=_parse_ignored,
    help="A mask value that is not a class. May be repeated.",
)
seed = click.option(
    "--seed", type=click.IntRange(0, 2**31), default=0, metavar="N", show_default=True
)
dataset = together(
    click.option(
        "--dataset", type=click.Choice(["msrc", "folder"]), help="[default: folder, with --root]"
    ),
    click.option(
        "--root", type=PATH, metavar="DIR", help="The data set's folder, or a COCO or YOLO file."
    ),
    click.option(
        "--images",
        metavar="DIR|PATTERN",
        help="With --masks, in place of --root. Files are paired by what the wildcards match. "
        "Put a pattern in quotes, as in 'scans/*_photo.tif'.",
    ),
    click.option(
        "--masks",
        metavar="DIR|PATTERN",
        help="The masks or annotations of --images; or a folder to replace a data set's own.",
    ),
    ignore_index,
    click.option(
        "--ignore-uncovered",
        is_flag=True,
        help="Leave out pixels that no polygon covers.  [default: they are background]",
    ),
    click.option(
        "--merge-objects",
        is_flag=True,
        help="The masks number each object: read every value but 0 as one class.",
    ),
)


def output_folder(default: str) -> Decorator:
    return click.option(
        "-o", "--output", type=PATH, metavar="DIR", default=default, show_default=True
    )


def take_dataset(flags: dict[str, Any]) -> dict[str, Any]:
    """Move the data set's options out of `flags`, as the arguments of `open_dataset`."""
    names = "root", "images", "masks", "ignore_index", "ignore_uncovered", "merge_objects"
    given = {name: flags.pop(name) for name in names}
    kind = flags.pop("dataset")
    if not kind and not given["root"] and not given["images"]:
        raise UsageError("give --root, or --images with --masks, or --dataset msrc")
    return given | {"kind": kind or "folder", "progress": True}


def take_hints(flags: dict[str, Any], unaries: Path | None) -> dict[str, Any]:
    """Move the --unary-* options out of `flags`, under the names that `refine` gives them."""
    hints = {name: flags.pop(f"unary_{name}") for name in ("kind", "layout", "key", "align")}
    if not unaries and (given := [name for name, value in hints.items() if value]):
        raise UsageError(f"--unary-{given[0]} needs --unaries")
    return hints


def refuse_model(flag: str, model: Path | None, flags: dict[str, Any]) -> None:
    if model:
        raise UsageError(f"{flag} replaces the model; give one or the other")
    for name in ("features", "backbone"):
        if flags.get(name):
            raise UsageError(f"{flag} replaces the model's features; leave --{name} out")


def resolve_config(source: str | None, flags: dict[str, Any]) -> "Config":
    """Flags that were given override the config file."""
    from ahnseg.config import Config, load_config

    given = {key: flags[key] for key in vars(Config()) if flags.get(key) is not None}
    if "features" in given:
        given["textons_as_fallback"] = False
    return replace(load_config(source) if source else Config(), **given)


def resolve_model(path: Path | None, config: "Config", flags: dict[str, Any]) -> "Model":
    """The model, once it is known to have the features that are asked for."""
    from ahnseg.pipeline.model_file import load_model
    from ahnseg.pipeline.settings import require_features, resolve_settings

    model = load_model(path, backbone=flags["backbone"])
    require_features(flags["features"], model)
    resolve_settings(config, model)
    return model


def resolve_jobs(given: int | None) -> int:
    return given or affordable_jobs()
