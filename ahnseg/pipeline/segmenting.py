"""Photo → unaries → hierarchy → network → labels."""

from ahnseg.config import Config
from ahnseg.files.photos import Photo
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import load_model
from ahnseg.pipeline.preparing import Trace, prepare_with_model, prepare_with_scores
from ahnseg.pipeline.segmentation import Segmentation
from ahnseg.pipeline.solving import solve_as_configured
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.scores import Scores


def segment(photo: Photo, model: Model | None = None, config: Config | None = None) -> Segmentation:
    """Label every pixel of a photo, given as a path, a Pillow image or an array.

    The model defaults to the bundled MSRC-21 one, and the config to the full hierarchy.
    """
    model, config, watch = model or load_model(), config or Config(), Stopwatch()
    return _finish(prepare_with_model(photo, model, config, watch), watch)


def refine(
    photo: Photo,
    scores: Scores,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    config: Config | None = None,
) -> Segmentation:
    """Sharpen another system's class scores, at the photo's resolution and with no model.

    Args:
        scores: An array, or the path of an .npy or .npz file.
        kind: "probabilities", "logits" or "costs". Needed unless the scores are normalised.
        layout: "hwc" or "chw". Needed only if the shapes leave it open.
        key: Which array to take from an .npz file that holds several.
    """
    config, watch = config or Config(), Stopwatch()
    return _finish(prepare_with_scores(photo, scores, (kind, layout, key), config, watch), watch)


def _finish(trace: Trace, watch: Stopwatch) -> Segmentation:
    with watch("network"):
        network = trace.network()
    with watch("inference"):
        solution = solve_as_configured(network, trace.config)
    with watch("upsampling"):
        labels = trace.label_map(solution.labels)
    return Segmentation(labels, network, solution, watch.seconds, trace)
