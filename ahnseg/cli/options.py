"""Options that several commands share."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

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


def jobs_option(default: str) -> Decorator:
    help_text = f"The number of cores to use.  [default: {default}]"
    return click.option("-j", "--jobs", type=click.IntRange(1), metavar="N", help=help_text)


debug = click.option(
    "--debug",
    is_flag=True,
    expose_value=False,
    callback=lambda _, __, wanted: log.setLevel("DEBUG") if wanted else None,
    help="Print the traceback of an error.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")
model = click.option(
    "--model",
    type=PATH,
    metavar="FILE",
    help="A model from `ahnseg train`.  [default: the bundled one, with MSRC's 21 classes]",
)
config = click.option(
    "--config",
    metavar="FILE|PRESET",
    help="Settings from a TOML file, or a preset: unaries, pixel-crf, robust-pn, two-layer, full, "
    "fast or precise. Flags override them.  [default: full]",
)
sam_folder = click.option(
    "--sam-folder",
    type=PATH,
    metavar="DIR",
    help="A folder with SAM 2's weights, for --config precise and for objects.  "
    "[default: download them, once]",
)
features = together(
    click.option(
        "--features",
        type=click.Choice(["both", "textons", "pretrained"]),
        help="What the classifier looks at. Pretrained features come from DINOv2. Textons need no "
        "download, but are less accurate.  [default: all that the model has. Training uses "
        "pretrained features, or the filters alone if they do as well]",
    ),
    click.option(
        "--backbone",
        type=PATH,
        metavar="DIR",
        help="A folder with DINOv2's weights.  [default: download DINOv2-small, once]",
    ),
)
scale = click.option(
    "--scale",
    metavar="fit|native|FACTOR",
    help="fit resizes each image to the size of the training images. native keeps the scale of its "
    "pixels, and works in windows. A number resizes it by that factor.  "
    "[default: to the model's pixel size, if both state one; or else as it was trained]",
)
jobs = jobs_option("one for each core, up to 8")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
split = click.option(
    "--split",
    type=click.Choice(["train", "val", "test", "all"]),
    help="The images to score.  [default: test, or val if there is no test split]",
)
limits = together(
    click.option(
        "--maxflow",
        type=click.Choice(MAXFLOWS),
        help=f"The algorithm for graph cuts; bk is PyMaxflow's.  [default: {MAXFLOWS[0]}]",
    ),
    click.option(
        "--max-iterations",
        type=click.IntRange(1),
        metavar="N",
        help=f"Stop each solve after this many sweeps.  [default: {MAX_ITERATIONS}]",
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="Stop each solve after this time.  [default: 60 for a proof, and otherwise none]",
    ),
)
inference = together(
    click.option(
        "--method",
        type=click.Choice(METHODS),
        metavar="METHOD",
        help=f"How to minimise the energy: {', '.join(METHODS)}.  [default: {METHODS[0]}]",
    ),
    limits,
)
certify = click.option(
    "--certify",
    is_flag=True,
    default=None,
    help="Prove that no labelling has a lower energy, or say how much lower one could be.",
)
classes = click.option(
    "--classes", type=PATH, metavar="FILE", help="A classes.csv with names and colours."
)
score_hints = together(
    click.option(
        "--unary-kind",
        type=click.Choice(["probabilities", "logits", "costs"]),
        help="What the scores are. The highest logit wins, and the lowest cost.  "
        "[default: found from their values, where that is possible]",
    ),
    click.option(
        "--unary-layout",
        type=click.Choice(["hwc", "chw"], case_sensitive=False),
        help="The order of the scores' axes: height, width and classes.  "
        "[default: found from the image's shape]",
    ),
    click.option("--unary-key", metavar="NAME", help="The array to take from an .npz file."),
    click.option(
        "--unary-align",
        type=click.Choice(["centres", "corners"]),
        help="Where coarse scores lie. With centres, their cells tile the image. With corners, the "
        "first and last cells lie on the first and last pixels.  [default: centres]",
    ),
    classes,
)
ignore_index = click.option(
    "--ignore-index",
    multiple=True,
    metavar="N|none",
    callback=_parse_ignored,
    help="A stored value that means unlabelled. May be repeated; none makes every value a class.",
)
bands = together(
    click.option(
        "--bands",
        metavar="LIST",
        help="The bands to read, by name or by number from 1, as in nir,red or 1-4,7.  "
        "[default: the model's, or all]",
    ),
    click.option(
        "--last-band",
        type=click.Choice(["alpha", "data"]),
        help="Whether the last band is transparency, or data such as infrared.  "
        "[default: found from its values]",
    ),
)
stacks = together(
    click.option(
        "--axes",
        metavar="LETTERS",
        help="A letter for each of a stack's axes, as in ZYX or TZCYX: T for time, Z for slices "
        "and C for bands.  [default: the file's, or found from its shape]",
    ),
    click.option(
        "--spacing",
        metavar="Z,Y,X",
        help="The size of a voxel or a pixel, in the order of the file's axes and with any unit, "
        "as in 50,4,4nm.  [default: the file's]",
    ),
    click.option("--stack", is_flag=True, help="Read a folder of images as one volume's slices."),
    click.option(
        "--series",
        metavar="N|NAME",
        help="Which image to read, of a file that holds several: its number from 1, or its name.",
    ),
)
rgb = click.option(
    "--rgb",
    metavar="R,G,B",
    help="The bands that pictures show, by name or by number.  [default: those named red, green "
    "and blue, or else the principal components]",
)
layer = click.option(
    "--layer",
    multiple=True,
    metavar="NAME",
    help="The layer to read, of a GeoPackage that has several. May be repeated.",
)
within = click.option(
    "--within",
    type=PATH,
    metavar="FILE|DIR",
    help="A mask or shapes that bound the sample, such as a core or a plot. The rest is left out. "
    "A folder has one for each image, of its name.",
)
every = click.option(
    "--every", type=click.IntRange(1), default=1, metavar="N", help="Take every Nth input."
)
shapes = together(
    click.option(
        "--class-field",
        metavar="NAME",
        help="The field that holds the class, in GeoJSON, a shapefile or a GeoPackage.  "
        "[default: the only field, or one with a usual name such as class or label]",
    ),
    layer,
)
seed = click.option(
    "--seed",
    type=click.IntRange(0, 2**31),
    default=0,
    metavar="N",
    show_default=True,
    help="The seed for random choices.",
)
dataset = together(
    click.option(
        "--dataset",
        type=click.Choice(["msrc", "folder"]),
        help="MSRC-21, or data of your own.  [default: folder, if --root is given]",
    ),
    click.option(
        "--root", type=PATH, metavar="DIR", help="The data set's folder, or a COCO or YOLO file."
    ),
    click.option(
        "--images",
        metavar="DIR|PATTERN",
        help="The images, if you give --images and --masks in place of --root. Files are paired by "
        "what the wildcards match. Put a pattern in quotes, as in 'scans/*_photo.tif'.",
    ),
    click.option(
        "--masks",
        metavar="DIR|PATTERN",
        help="The masks or shapes for --images: pictures, COCO, GeoJSON, a shapefile and more. "
        "Without --images, these masks replace the data set's own.",
    ),
    ignore_index,
    click.option(
        "--ignore-uncovered",
        is_flag=True,
        help="Leave out pixels that no polygon covers.  [default: they are background]",
    ),
    click.option(
        "--instances/--no-instances",
        default=None,
        help="The labels tell objects apart: the masks number them, or each shape is one.  "
        "[default: if there is an instances/ folder]",
    ),
    click.option(
        "--merge-objects",
        is_flag=True,
        help="For masks that number each object: read every value but 0 as one class.",
    ),
    shapes,
    bands,
    stacks,
    click.option(
        "--empty-slices",
        type=click.Choice(["unlabelled", "background"]),
        help="How to read a mask's slices that hold only 0.  "
        "[default: background; in training, found from each mask]",
    ),
)
training_labels = together(
    click.option(
        "--both-masks",
        is_flag=True,
        help="Learn from the data set's own masks as well as from --masks.",
    ),
    click.option(
        "--scribbles",
        type=PATH,
        metavar="DIR",
        help="Learn from these brush strokes, named as the images are. The images need no masks.",
    ),
    click.option(
        "--hold-out/--no-hold-out",
        default=True,
        help="If there is no test split, keep the val split or 15% of the images for `evaluate`.  "
        "[default: hold out]",
    ),
)

# Flags that --help lists under one heading.
DATASET_FLAGS = (
    "--root --images --masks --dataset --ignore-index --ignore-uncovered --instances "
    "--merge-objects --class-field --layer --bands --last-band --axes --spacing --stack --series "
    "--empty-slices"
)
# The arguments of `pack_band_choice`.
READING = ("bands", "last_band", "axes", "spacing", "stack", "series")
MODEL_FLAGS = "--model --config --features --backbone --sam-folder"
SCORE_FLAGS = "--unaries --unary-kind --unary-layout --unary-key --unary-align"
LIMIT_FLAGS = "--maxflow --max-iterations --time-limit"


def output(default: str, metavar: str, help_text: str) -> Decorator:
    return click.option(
        "-o",
        "--output",
        type=PATH,
        metavar=metavar,
        default=default,
        show_default=True,
        help=help_text,
    )


def output_folder(default: str) -> Decorator:
    return output(default, "DIR", "The folder for the results.")


def take_dataset(flags: dict[str, Any]) -> dict[str, Any]:
    """Move the data set's options out of `flags`, as the arguments of `open_dataset`."""
    names = "root", "images", "masks", "ignore_index", "ignore_uncovered", "merge_objects"
    others = "instances", "class_field", "layer", "empty_slices"
    given = {name: flags.pop(name) for name in (*names, *others, *READING)}
    given |= {name: flags.pop(name) for name in ("both_masks", "scribbles") if name in flags}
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
    """Load the config. Flags that were given override the config file."""
    from ahnseg.config import Config, load_config

    given = {key: flags[key] for key in vars(Config()) if flags.get(key) is not None}
    if "features" in given:
        given["textons_as_fallback"] = False
    return replace(load_config(source) if source else Config(), **given)


def resolve_model(path: Path | None, config: "Config", flags: dict[str, Any]) -> "Model":
    """Load the model, and check that it has the features that are asked for."""
    from ahnseg.pipeline.model_file import load_model
    from ahnseg.pipeline.settings import require_features, resolve_settings

    model = load_model(path, backbone=flags["backbone"])
    require_features(flags["features"], model)
    resolve_settings(config, model)
    return model


def model_files(model: Path | None, config: str | None, flags: dict[str, Any]) -> list[Any]:
    """List the files that the options for a model name, which no output may replace."""
    from ahnseg.backbones.weights import backbone_files

    return [
        model,
        config,
        *backbone_files(flags["backbone"]),
        *backbone_files(resolve_config(config, flags).sam_folder),
    ]


def resolve_jobs(given: int | None) -> int:
    return given or affordable_jobs()


class CommandWithSections(click.Command):
    """A command whose --help groups its flags.

    `sections` gives each heading its flags, separated by spaces. The rest come last.
    """

    def __init__(self, *arguments: Any, sections: dict[str, str], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.sections = sections

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {
            max(option.opts, key=len): row
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (row := option.get_help_record(ctx))
        }
        for heading, flags in self.sections.items():
            with formatter.section(heading):
                formatter.write_dl([rows.pop(flag) for flag in flags.split()])
        with formatter.section("Other options"):
            formatter.write_dl(list(rows.values()))
