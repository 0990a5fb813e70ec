"""Segmenting one image from its strokes. On a map, many bands or a stack, they train a model."""

from collections.abc import Sequence
from contextlib import nullcontext
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory

from ahnseg.config import Config, as_config
from ahnseg.errors import UsageError
from ahnseg.imaging.bands import Bands, Spacing, band_choice
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.image import Image
from ahnseg.imaging.intake import BandIntake
from ahnseg.imaging.stored import Photo
from ahnseg.masks.channels import Classes, class_rows
from ahnseg.masks.class_inference import ignored_values
from ahnseg.masks.reading import Labels
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model, load_model
from ahnseg.pipeline.opening import Given, ImportOptions, StrokeOptions
from ahnseg.pipeline.region_files import RegionSources, listed_regions
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scorers import Strokes
from ahnseg.pipeline.segment import segment_for_python
from ahnseg.pipeline.settings import is_asked_for_by_name
from ahnseg.runtime.messages import log
from ahnseg.training.excerpts import Labelled
from ahnseg.training.fit import Options, Origin, fit_model
from ahnseg.training.stages import Pieces
from ahnseg.unaries.imported.scores import ScoreHints, ScoreSource

# The stages of a larger image wait on disk.
_MOST_PIXELS_IN_MEMORY = 2_000_000


def segment_scribbles(
    photo: Photo,
    scribbles: Labels,
    *,
    model: Model | str | Path | None = None,
    scores: ScoreSource | None = None,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    ignore_index: int | Sequence[int] | None = None,
    backbone: str | Path | None = None,
    config: Config | str | Path | None = None,
    scale: str | float | None = None,
    bands: Bands | None = None,
    last_band: str | None = None,
    class_field: str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    regions: RegionSources = None,
    strict_regions: bool | None = None,
) -> Segmentation:
    """Label every pixel of a photo from a few brush strokes. The painted pixels keep their class.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        scribbles: A path, a Pillow image or an array: paint on a transparent layer, paint on a
            copy of the photo, or a map of class numbers. Or the path of polygons, lines or points,
            as GeoJSON, a shapefile or a GeoPackage.
        model: A Model or its path, whose result the strokes correct. By default none is used.
        scores: Another system's class scores for the strokes to correct, in place of a model.
        kind: See `refine`, as for the next three. They describe the `scores`.
        layout: "hwc" or "chw".
        key: Which array of an .npz file.
        align: "corners" or "centres".
        classes: The path of a class table, or a name for each value from 0.
        ignore_index: The values that are unpainted. By default that is what is transparent, or
            the same as the photo, or else the commonest value.
        backbone: A folder with DINOv2. By default the small one is downloaded.
        config: A Config, a preset's name or the path of a config file.
        scale: A factor to work at, or "native". By default a photo is shrunk to 1.5 megapixels.
        bands: See `segment`, as for the next. With no model, all are read by default.
        last_band: "alpha" or "data".
        axes: See `segment`, as for the next two.
        spacing: The step along each axis in space.
        stack: `photo` is a folder of slices.
        regions: See `segment`, as for the next.
        strict_regions: Give each region one class.
        class_field: For shapes, the field that holds their class. Needed only if several could.

    Returns:
        A Segmentation. Its `labels` have the strokes' own values.
        Strokes that have only colours are numbered from 0, and named by those colours.

    Example:
        >>> photo = np.zeros((40, 60), np.uint8)
        >>> photo[:, 30:] = 200
        >>> strokes = np.zeros((40, 60), np.uint8)
        >>> strokes[10:30, 8], strokes[10:30, 50] = 1, 2
        >>> ahnseg.segment_scribbles(photo, strokes).labels[0, 28:32].tolist()
        [1, 1, 2, 2]
    """
    if model is not None and scores is not None:
        raise UsageError("scores replace the model; give one or the other")
    config, rows, imported = as_config(config, scale, strict_regions), class_rows(classes), None
    if scores is not None:
        imported = scores, ImportOptions(ScoreHints(kind, layout, key, align), rows)
        rows = None
    loaded = load_model(model, backbone=backbone) if isinstance(model, str | Path) else model
    how = StrokeOptions(rows, ignored_values(ignore_index), learner=model_from_strokes)
    how = how.with_backbone(config, None if backbone is None else Path(backbone))
    choice = band_choice(bands, last_band, axes, spacing, stack)
    given = Given(
        loaded and as_model(loaded),
        imported,
        (scribbles, how),
        choice,
        class_field,
        listed_regions(regions),
    )
    result = segment_for_python(photo, given, config)
    assert result.scorer.strokes
    log.info("%s: unpainted is %s", result.image.name, result.scorer.strokes.unpainted)
    return result


def model_from_strokes(
    image: Image, intake: BandIntake, strokes: Strokes, classes: ClassTable, config: Config
) -> Model:
    """As `train` would fit it. DINOv2 is used only if it helps, or is asked for by name."""
    features = None if strokes.network else "textons"
    if is_asked_for_by_name(config):
        features = "pretrained"
    examples = Pieces.of([Labelled(image, strokes.numbers[None], painted=True)])
    origin = Origin(image.name, "strokes", "grey", [image.name], intake)
    is_large = prod(image.shape) > _MOST_PIXELS_IN_MEMORY
    with TemporaryDirectory() if is_large else nullcontext() as folder:
        cache = Path(folder) if folder else None
        options = Options(features, cache=cache, network=strokes.network, is_passing=True)
        return fit_model(examples, classes, origin, options)
