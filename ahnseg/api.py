"""The public functions that label one image: with a model, from scores, labels or scribbles.

Each packs its arguments into `Inputs` and `SegmentOptions`, and then takes the same two steps as
`ahnseg segment` does for each file: `open_image` and `label_image`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict, Unpack

from ahnseg.config import Config, as_config
from ahnseg.errors import UsageError, require
from ahnseg.image.bands import Bands, Spacing, pack_band_choice
from ahnseg.io.read import ImageLike
from ahnseg.labels.class_mapping import ignored_values
from ahnseg.labels.class_table import Classes, class_rows
from ahnseg.labels.masks import Labels
from ahnseg.labels.vector import Layers, list_layers
from ahnseg.pipeline.inputs import OpenedImage, open_inputs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model, load_model
from ahnseg.pipeline.options import Inputs, RegionSources, SegmentOptions, list_regions
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scorers import StrokeScorer
from ahnseg.pipeline.segment import label_image
from ahnseg.pipeline.windows import Executor
from ahnseg.runtime.messages import log
from ahnseg.runtime.threads import using_cores
from ahnseg.unaries.imported import ScoreHints, ScoreSource
from ahnseg.unaries.rough_labels import CONFIDENCE, LabelHints
from ahnseg.workers.pool import choose_workers


class Keywords(TypedDict, total=False):
    """The keywords that the four labelling functions share. `segment` describes them."""

    scale: str | float | None
    jobs: int
    scheduler: str | None
    progress: bool
    bands: Bands | None
    last_band: str | None
    axes: str | None
    spacing: Spacing | None
    stack: bool
    series: int | str | None
    layer: Layers
    regions: RegionSources
    strict_regions: bool | None


def segment(
    photo: ImageLike,
    model: Model | str | Path | None = None,
    config: Config | str | Path | None = None,
    **keywords: Unpack[Keywords],
) -> Segmentation:
    """Label every pixel of an image.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        model: A Model or its path. The default is the bundled MSRC-21 model.
        config: A Config, a preset's name or the path of a config file.

    Keyword Args:
        scale: "fit" scales the image to the size of the training images. "native" takes its pixels
            to be the size of theirs, and works in windows. A number scales it by that factor.
            By default the config decides, or else the pixel sizes of the image and the model.
        jobs: Cores to use. A large image's windows go to worker processes, for which a script needs
            an `if __name__ == "__main__"` guard.
        scheduler: The address of a Dask cluster to work the windows on.
        progress: Show a progress bar for the windows, on standard error.
        bands: The bands to read: their names, or their numbers from 1, or a text such as "1-4,7".
            By default, those that the model was trained on.
        last_band: "alpha" if the last band is transparency, or "data" if it is not. By default the
            model decides, or else the band's own values.
        axes: A letter for each axis of a stack, such as "ZYX" or "TZCYX": T for time, Z for
            slices and C for bands. By default the file says, or else its shape and the model.
        spacing: The step along each axis in space, in the order of the axes: numbers, or a text
            with a unit, such as "50,4,4 nm". By default the file says.
        stack: `photo` is a folder, whose pictures are the slices of one volume.
        series: Which image to read of a file that holds several: its number from 1, or its name.
        layer: The layer to read of a GeoPackage of regions or labels, or several.
        regions: Regions that each tend to be of one class: an array or the path of an image of
            their numbers, with 0 for gaps, or the path of polygons. A list of these may overlap.
        strict_regions: Give each region one class, whatever its pixels say.

    Returns:
        A Segmentation. Its `labels` are class numbers, of the image's shape without its bands.

    Example:
        >>> from skimage import data
        >>> result = ahnseg.segment(data.chelsea(), config="fast")
        >>> result.labels.shape, result.class_names[result.labels[150, 200]]
        ((300, 451), 'cat')
    """
    return _label(Inputs(photo), SegmentOptions(as_config(config), as_model(model)), **keywords)


def refine(
    photo: ImageLike,
    scores: ScoreSource,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    config: Config | str | Path | None = None,
    **keywords: Unpack[Keywords],
) -> Segmentation:
    """Sharpen another system's class scores, at the image's resolution and with no model.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        scores: An array, or the path of an .npy or .npz file, or of a grey picture.
        kind: "probabilities", "logits" or "costs". Needed unless the scores are normalised.
        layout: "hwc" or "chw". Needed only if the shapes leave it open.
        key: Which array to take from an .npz file that holds several.
        align: "corners" if the first and last cells lie on the image's first and last pixels, or
            "centres", the default, if the cells tile it.
        classes: The path of a class table, or a name for each channel.
        config: A Config, a preset's name or the path of a config file.
        keywords: Those of `segment`. By default, all bands are read.
            The `scale` is a factor, or "fit" to solve even a large image as one network.

    Returns:
        A Segmentation. Its `labels` are channel numbers, of the image's shape without its bands.

    Example:
        >>> photo = np.full((20, 30, 3), 90, np.uint8)
        >>> probability = np.full((20, 30), 0.9)
        >>> probability[5, 5] = 0.4  # one doubtful pixel
        >>> int(ahnseg.refine(photo, probability).labels[5, 5])
        1
    """
    hints = ScoreHints(kind, layout, key, align)
    options = SegmentOptions(as_config(config), hints=hints, classes=class_rows(classes))
    return _label(Inputs(photo, imported=_given(scores, "scores")), options, **keywords)


def refine_labels(
    photo: ImageLike,
    labels: Labels,
    *,
    confidence: float = CONFIDENCE,
    classes: Classes | None = None,
    ignore_index: int | Sequence[int] | None = None,
    config: Config | str | Path | None = None,
    class_field: str | None = None,
    **keywords: Unpack[Keywords],
) -> Segmentation:
    """Snap a rough label map to the image's edges. The result keeps its numbers and colours.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        labels: An array, a Pillow image, or the path of a mask, an .npy file or shapes.
        confidence: From just above 0, which lets outlines move far, to 1, which holds them.
        classes: The path of a class table, or a name for each value from 0.
        ignore_index: Values to fill in. By default negative ones, and 255 beside small ones.
        config: A Config, a preset's name or the path of a config file.
        class_field: For `labels` that are shapes, the field that holds their class.
        keywords: Those of `segment`. By default, all bands are read.
            The `scale` is a factor, or "fit" to solve even a large image as one network.

    Returns:
        A Segmentation. Its `labels` have the input's own values.

    Example:
        >>> photo = np.zeros((40, 60), np.uint8)
        >>> photo[:, 30:] = 200
        >>> rough = np.zeros((40, 60), np.uint8)
        >>> rough[:, 32:] = 7  # two pixels off the edge
        >>> ahnseg.refine_labels(photo, rough).labels[0, 28:34].tolist()
        [0, 0, 7, 7, 7, 7]
    """
    hints = LabelHints(confidence, ignored_values(ignore_index))
    options = SegmentOptions(
        as_config(config), hints=hints, classes=class_rows(classes), class_field=class_field
    )
    return _label(Inputs(photo, imported=_given(labels, "labels")), options, **keywords)


def segment_scribbles(
    photo: ImageLike,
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
    class_field: str | None = None,
    **keywords: Unpack[Keywords],
) -> Segmentation:
    """Label every pixel of an image from a few brush strokes. The painted pixels keep their class.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        scribbles: A path, a Pillow image or an array: paint on a transparent layer, paint on a
            copy of the image, or a map of class numbers. Or the path of polygons, lines or points,
            as GeoJSON, a shapefile or a GeoPackage.
        model: A Model or its path, whose result the strokes correct. By default none is used.
        scores: Another system's class scores for the strokes to correct, in place of a model.
        kind: See `refine`, as for the next three. They describe the `scores`.
        layout: "hwc" or "chw".
        key: Which array of an .npz file.
        align: "corners" or "centres".
        classes: The path of a class table, or a name for each value from 0.
        ignore_index: The values that are unpainted. By default that is what is transparent, or
            the same as the image, or else the commonest value.
        backbone: A folder with DINOv2. By default the small one is downloaded.
        config: A Config, a preset's name or the path of a config file.
        class_field: For shapes, the field that holds their class.
        keywords: Those of `segment`. With no model, all bands are read by default.
            The `scale` is a factor, or "native". By default, 1.5 megapixels is the most.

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
    loaded = load_model(model, backbone=backbone) if isinstance(model, str | Path) else model
    options = SegmentOptions(
        as_config(config),
        loaded and as_model(loaded),
        hints=ScoreHints(kind, layout, key, align),
        classes=class_rows(classes),
        unpainted=ignored_values(ignore_index),
        class_field=class_field,
    )
    inputs = Inputs(photo, scores, _given(scribbles, "scribbles"))
    result = _label(inputs, options.with_stroke_backbone(backbone), **keywords)
    assert result.scorer.strokes
    log.info("%s: unpainted is %s", result.image.name, result.scorer.strokes.unpainted)
    return result


def open_image(inputs: Inputs, options: SegmentOptions) -> OpenedImage:
    """Read an image with its inputs. Strokes on a map, many bands or a stack train a model."""
    opened = open_inputs(inputs, options)
    if isinstance(opened.scorer, StrokeScorer) and opened.scorer.for_training:
        from ahnseg.training.from_strokes import train_on_strokes  # which is slow to import

        return train_on_strokes(opened, options.config)
    return opened


def _label(
    inputs: Inputs,
    options: SegmentOptions,
    *,
    scale: str | float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    bands: Bands | None = None,
    last_band: str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    series: int | str | None = None,
    layer: Layers = None,
    regions: RegionSources = None,
    strict_regions: bool | None = None,
) -> Segmentation:
    """Apply the shared keywords, label the image, and log the result's notes."""
    config = as_config(options.config, scale, strict_regions)
    choice = pack_band_choice(bands, last_band, axes, spacing, stack, series)
    inputs = replace(inputs, regions=list_regions(regions))
    opened = open_image(
        inputs, replace(options, config=config, bands=choice, layers=list_layers(layer))
    )
    executor = Executor(choose_workers(jobs, scheduler), progress)
    with using_cores(jobs):
        result = label_image(opened, executor)
    for note in result.notes.values():
        log.warning("%s: %s", result.image.name, note)
    return result


def _given(labels: Labels, name: str) -> Labels:
    require(labels is not None, name, labels, "an array or a path")
    return labels
