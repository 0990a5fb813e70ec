"""The pipeline as far as the network, from another system's scores or labels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.photos import Photo, read_photo
from ahnseg.files.reading import Source
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import auxiliary_layers, find_layers, segment_scales
from ahnseg.imaging.picture import Picture
from ahnseg.inference.solve import memory_needed
from ahnseg.inference.tiles.tiling import TILE_BYTES
from ahnseg.masks.channels import Rows, channel_classes
from ahnseg.masks.single_mask import label_map_of
from ahnseg.pipeline.preparing import PreparedPhoto
from ahnseg.pipeline.settings import resolve_settings, suited_to_scores
from ahnseg.pipeline.solving import is_tiled
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.rough_labels import LabelHints, Labels, label_scores, read_labels
from ahnseg.unaries.imported.scores import ScoreHints, read_scores, to_log_probabilities


@dataclass(frozen=True)
class ImportOptions:
    """How to read what another system made. The type of `hints` says what that is."""

    hints: ScoreHints | LabelHints
    classes: Rows | None = None


def prepare_imported(
    photo: Photo, given: Labels, how: ImportOptions, config: Config, watch: Stopwatch
) -> PreparedPhoto:
    (config, weights), hints = resolve_settings(config, None), how.hints
    with watch("reading"):
        picture = Picture(read_photo(photo))
    name = "scores" if isinstance(hints, ScoreHints) else "labels"
    name = str(given) if isinstance(given, str | Path | Source) else name
    with watch("unaries"), about(name):
        if isinstance(hints, LabelHints):
            rough = label_map_of(read_labels(given, picture.shape), how.classes, hints.ignore)
            classes, encoding = rough.classes, rough.encoding
            _require_room(picture, len(classes), config)
            scores = label_scores(rough.numbers, picture.shape, hints.confidence)
        else:
            scores = read_scores(given, picture.shape, hints)
            classes, encoding = channel_classes(how.classes, max(scores.shape[2], 2)), None
            _require_room(picture, len(classes), config)
            scores = to_log_probabilities(scores, picture.shape, hints, name)
            weights = weights if config.weights else suited_to_scores(weights, scores)
    with one_thread():
        evidence = _evidence(picture, scores, config, watch)
    return PreparedPhoto(picture.rgb, evidence, classes, None, config, weights, encoding)


def _evidence(picture: Picture, scores: np.ndarray, config: Config, watch: Stopwatch) -> Evidence:
    with watch("superpixels"):
        probabilities = np.exp(scores)
        layers = find_layers(picture, probabilities, config)
    with watch("regions"):
        return Evidence(picture, scores, layers, mean_scores(layers, probabilities))


def _require_room(picture: Picture, classes: int, config: Config) -> None:
    pixels, partitions = picture.shape[0] * picture.shape[1], len(segment_scales(config))
    edges = 4 * pixels if config.structure != "unaries" else 0
    links = pixels * partitions if auxiliary_layers(config.structure) else 0
    solver = memory_needed(config.method, pixels, classes, edges, links)
    require_memory(
        (min(solver, TILE_BYTES) if is_tiled(config) else solver)
        + 8 * pixels * classes
        + 28 * (edges + links),
        f"refining {pixels / 1e6:.1f} megapixels with {classes} classes",
        "scale the photo down, or use --config fast or --config pixel-crf",
    )
