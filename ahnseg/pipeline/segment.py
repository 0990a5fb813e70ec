"""Photo → unaries → hierarchy → network → labels."""

from collections.abc import Sequence
from pathlib import Path

from ahnseg.config import Config, as_config
from ahnseg.files.photos import Photo
from ahnseg.legacy.configs import upgrade_refining_config
from ahnseg.masks.channels import Classes, class_rows
from ahnseg.pipeline.imported import ImportOptions, prepare_imported
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.pipeline.preparing import PreparedPhoto, prepare_with_model
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.solving import solve_as_configured, solve_picture
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.rough_labels import CONFIDENCE, LabelHints, Labels
from ahnseg.unaries.imported.scores import ScoreHints, Scores


def segment(
    photo: Photo, model: Model | str | Path | None = None, config: Config | str | Path | None = None
) -> Segmentation:
    """Label every pixel of a photo.

    Args:
        photo: A path, a Pillow image, or an array of shape (height, width) or (height, width, 3).
        model: A Model or its path. The default is the bundled MSRC-21 model.
        config: A Config, a preset's name or the path of a config file.

    Returns:
        A Segmentation. Its `labels` are class numbers of shape (height, width).

    Example:
        >>> from skimage import data
        >>> result = ahnseg.segment(data.chelsea(), config="fast")
        >>> result.labels.shape, result.class_names[result.labels[150, 200]]
        ((300, 451), 'cat')
    """
    model, config, watch = as_model(model), as_config(config), Stopwatch()
    return _finish(prepare_with_model(photo, model, config, watch), watch)


def refine(
    photo: Photo,
    scores: Scores,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    align: str | None = None,
    classes: Classes | None = None,
    config: Config | str | Path | None = None,
) -> Segmentation:
    """Sharpen another system's class scores, at the photo's resolution and with no model.

    Args:
        photo: A path, a Pillow image, or an array of shape (height, width) or (height, width, 3).
        scores: An array, or the path of an .npy or .npz file.
        kind: "probabilities", "logits" or "costs". Needed unless the scores are normalised.
        layout: "hwc" or "chw". Needed only if the shapes leave it open.
        key: Which array to take from an .npz file that holds several.
        align: "corners" if the first and last cells lie on the photo's first and last pixels, or
            "centres", the default, if the cells tile it.
        classes: The path of a class table, or a name for each channel.
        config: A Config, a preset's name or the path of a config file.

    Returns:
        A Segmentation. Its `labels` are channel numbers of shape (height, width).

    Example:
        >>> photo = np.full((20, 30, 3), 90, np.uint8)
        >>> probability = np.full((20, 30), 0.9)
        >>> probability[5, 5] = 0.4  # one doubtful pixel
        >>> int(ahnseg.refine(photo, probability).labels[5, 5])
        1
    """
    how = ImportOptions(ScoreHints(kind, layout, key, align), class_rows(classes))
    return refine_imported(photo, scores, how, upgrade_refining_config(as_config(config)))


def refine_labels(
    photo: Photo,
    labels: Labels,
    *,
    confidence: float = CONFIDENCE,
    classes: Classes | None = None,
    ignore_index: Sequence[int] | None = None,
    config: Config | str | Path | None = None,
) -> Segmentation:
    """Snap a rough label map to the photo's edges. The result keeps its numbers and colours.

    Args:
        photo: A path, a Pillow image, or an array of shape (height, width) or (height, width, 3).
        labels: An array, a Pillow image, or the path of a mask or of an .npy file.
        confidence: From just above 0, which lets outlines move far, to 1, which holds them.
        classes: The path of a class table, or a name for each value from 0.
        ignore_index: Values to fill in. By default negative ones, and 255 beside small ones.
        config: A Config, a preset's name or the path of a config file.

    Returns:
        A Segmentation. Its `labels` have shape (height, width), and the input's own values.

    Example:
        >>> photo = np.zeros((40, 60), np.uint8)
        >>> photo[:, 30:] = 200
        >>> rough = np.zeros((40, 60), np.uint8)
        >>> rough[:, 32:] = 7  # two pixels off the edge
        >>> ahnseg.refine_labels(photo, rough).labels[0, 28:34].tolist()
        [0, 0, 7, 7, 7, 7]
    """
    hints = LabelHints(confidence, None if ignore_index is None else tuple(ignore_index))
    return refine_imported(
        photo, labels, ImportOptions(hints, class_rows(classes)), as_config(config)
    )


def refine_imported(
    photo: Photo, given: Labels, how: ImportOptions, config: Config
) -> Segmentation:
    watch = Stopwatch()
    return _finish(prepare_imported(photo, given, how, config, watch), watch)


def _finish(prepared: PreparedPhoto, watch: Stopwatch) -> Segmentation:
    with watch("network"):
        network = prepared.network()
    with watch("inference"):
        whole = prepared.model and prepared.model.solved_whole
        solution = (solve_as_configured if whole else solve_picture)(network, prepared.config)
    with watch("upsampling"):
        numbers = prepared.label_map(solution.labels)
        labels = prepared.encoding.values[numbers] if prepared.encoding else numbers
    return Segmentation(labels, network, solution, watch.seconds, prepared, numbers)
