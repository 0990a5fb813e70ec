"""The public ways of segmenting one photo."""

from collections.abc import Callable, Sequence
from pathlib import Path

from ahnseg.config import Config, as_config
from ahnseg.errors import about
from ahnseg.files.reading import Source, as_source
from ahnseg.imaging.bands import Bands, Spacing, band_choice
from ahnseg.imaging.image import Image
from ahnseg.imaging.stored import Photo
from ahnseg.masks.channels import Classes, class_rows
from ahnseg.masks.class_inference import ignored_values
from ahnseg.masks.reading import Labels
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.pipeline.opening import Given, ImportOptions, open_with
from ahnseg.pipeline.region_files import RegionSources, listed_regions
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.steps import label_image
from ahnseg.pipeline.windowed import HERE, Spread
from ahnseg.runtime.messages import choices_recorded, log
from ahnseg.runtime.threads import using_cores
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.rough_labels import CONFIDENCE, LabelHints
from ahnseg.unaries.imported.scores import ScoreHints, ScoreSource
from ahnseg.workers.pool import choose_workers


def segment_photo(
    photo: Photo | Image,
    given: Given,
    config: Config,
    spread: Spread = HERE,
    once_open: Callable[[Image, Scaling], None] = lambda *_: None,
) -> Segmentation:
    """What every command and public function calls. `once_open` may refuse, before the work."""
    watch = Stopwatch()
    with choices_recorded() as choices:
        image, scorer = open_with(photo, given, config, watch)
        with about(image.name):
            scaling = scorer.scaling(image.grid)
            once_open(image, scaling)
            solved = label_image(image, scorer, scaling, spread, watch)
    labels = image.grid.as_stored(scorer.encoding.encode(solved.numbers))
    read = photo, *(pair[0] for pair in (given.imported, given.strokes) if pair), *given.regions
    files = [as_source(each) for each in read if isinstance(each, str | Path | Source)]
    inputs = tuple(file.path.absolute() for file in files)
    return Segmentation(labels, watch.seconds, image, scorer, scaling, solved, inputs, (*choices,))


def segment(
    photo: Photo,
    model: Model | str | Path | None = None,
    config: Config | str | Path | None = None,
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
    regions: RegionSources = None,
    strict_regions: bool | None = None,
) -> Segmentation:
    """Label every pixel of a photo.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        model: A Model or its path. The default is the bundled MSRC-21 model.
        config: A Config, a preset's name or the path of a config file.
        scale: "fit" scales the photo to the size of the training images. "native" takes its pixels
            to be the size of theirs, and works in windows. A number scales it by that factor.
            By default the config decides, or else the pixel sizes of the photo and the model.
        jobs: Cores to use. A large photo's windows go to worker processes, for which a script needs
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
        regions: Regions that each tend to be of one class: an array or the path of an image of
            their numbers, with 0 for gaps, or the path of polygons. A list of these may overlap.
        strict_regions: Give each region one class, whatever its pixels say.

    Returns:
        A Segmentation. Its `labels` are class numbers, of the photo's shape without its bands.

    Example:
        >>> from skimage import data
        >>> result = ahnseg.segment(data.chelsea(), config="fast")
        >>> result.labels.shape, result.class_names[result.labels[150, 200]]
        ((300, 451), 'cat')
    """
    model, config = as_model(model), as_config(config, scale, strict_regions)
    choice = band_choice(bands, last_band, axes, spacing, stack)
    given = Given(model, bands=choice, regions=listed_regions(regions))
    return segment_for_python(photo, given, config, jobs, scheduler, progress)


def refine(
    photo: Photo,
    scores: ScoreSource,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    config: Config | str | Path | None = None,
    scale: str | float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    bands: Bands | None = None,
    last_band: str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    regions: RegionSources = None,
    strict_regions: bool | None = None,
) -> Segmentation:
    """Sharpen another system's class scores, at the photo's resolution and with no model.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        scores: An array, or the path of an .npy or .npz file, or of a grey picture.
        kind: "probabilities", "logits" or "costs". Needed unless the scores are normalised.
        layout: "hwc" or "chw". Needed only if the shapes leave it open.
        key: Which array to take from an .npz file that holds several.
        align: "corners" if the first and last cells lie on the photo's first and last pixels, or
            "centres", the default, if the cells tile it.
        classes: The path of a class table, or a name for each channel.
        config: A Config, a preset's name or the path of a config file.
        scale: A factor to work at, or "fit" to solve even a large photo as one network.
        jobs: See `segment`, as for the next two.
        scheduler: The address of a Dask cluster.
        progress: Show a progress bar.
        bands: See `segment`, as for the next. By default, all are read.
        last_band: "alpha" or "data".
        axes: See `segment`, as for the next two.
        spacing: The step along each axis in space.
        stack: `photo` is a folder of slices.
        regions: See `segment`, as for the next.
        strict_regions: Give each region one class.

    Returns:
        A Segmentation. Its `labels` are channel numbers, of the photo's shape without its bands.

    Example:
        >>> photo = np.full((20, 30, 3), 90, np.uint8)
        >>> probability = np.full((20, 30), 0.9)
        >>> probability[5, 5] = 0.4  # one doubtful pixel
        >>> int(ahnseg.refine(photo, probability).labels[5, 5])
        1
    """
    how = ImportOptions(ScoreHints(kind, layout, key, align), class_rows(classes))
    config = as_config(config, scale, strict_regions)
    choice = band_choice(bands, last_band, axes, spacing, stack)
    given = Given(imported=(scores, how), bands=choice, regions=listed_regions(regions))
    return segment_for_python(photo, given, config, jobs, scheduler, progress)


def refine_labels(
    photo: Photo,
    labels: Labels,
    *,
    confidence: float = CONFIDENCE,
    classes: Classes | None = None,
    ignore_index: int | Sequence[int] | None = None,
    config: Config | str | Path | None = None,
    scale: str | float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    bands: Bands | None = None,
    last_band: str | None = None,
    class_field: str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    regions: RegionSources = None,
    strict_regions: bool | None = None,
) -> Segmentation:
    """Snap a rough label map to the photo's edges. The result keeps its numbers and colours.

    Args:
        photo: A path, a Pillow image, or an array: (height, width), (height, width, bands) or a
            stack.
        labels: An array, a Pillow image, or the path of a mask, an .npy file or shapes.
        confidence: From just above 0, which lets outlines move far, to 1, which holds them.
        classes: The path of a class table, or a name for each value from 0.
        ignore_index: Values to fill in. By default negative ones, and 255 beside small ones.
        config: A Config, a preset's name or the path of a config file.
        scale: A factor to work at, or "fit" to solve even a large photo as one network.
        jobs: See `segment`, as for the next two.
        scheduler: The address of a Dask cluster.
        progress: Show a progress bar.
        bands: See `segment`, as for the next. By default, all are read.
        last_band: "alpha" or "data".
        axes: See `segment`, as for the next two.
        spacing: The step along each axis in space.
        stack: `photo` is a folder of slices.
        regions: See `segment`, as for the next.
        strict_regions: Give each region one class.
        class_field: For `labels` that are shapes, the field that holds their class.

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
    how, config = (
        ImportOptions(hints, class_rows(classes)),
        as_config(config, scale, strict_regions),
    )
    choice = band_choice(bands, last_band, axes, spacing, stack)
    given = Given(None, (labels, how), None, choice, class_field, listed_regions(regions))
    return segment_for_python(photo, given, config, jobs, scheduler, progress)


def segment_for_python(
    photo: Photo | Image,
    given: Given,
    config: Config,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Segmentation:
    """As `segment_photo`, with the options that Python callers have. Its notes are logged."""
    spread = Spread(choose_workers(jobs, scheduler), progress)
    with using_cores(jobs):
        result = segment_photo(photo, given, config, spread)
    for note in result.notes.values():
        log.warning("%s: %s", result.image.name, note)
    return result
