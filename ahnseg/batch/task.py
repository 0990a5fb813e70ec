"""Segment one image of a batch. This writes no result, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ahnseg import __version__
from ahnseg.analysis.overlays import explanation_png, overlay_png
from ahnseg.api import open_image
from ahnseg.backbones.dinov2 import DINOV2_SMALL
from ahnseg.batch.exports import EXPORTERS, Tracing, confidence_levels
from ahnseg.batch.inputs import BatchImage, canonical_path
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.image import Image
from ahnseg.image.instances import instance_image
from ahnseg.image.load import render_bands
from ahnseg.io.digests import digest, input_digest
from ahnseg.io.file_types import form_for_bands
from ahnseg.io.result_image import ResultImage
from ahnseg.io.suffixes import (
    BLOCKS_PREFIX,
    CONFIDENCE,
    EXPLANATION,
    EXPORTS,
    FLAT_ONLY,
    LABELS,
    NETWORK,
    OBJECTS,
    OVERLAY,
    PROBABILITIES,
    PROBABILITIES_IN,
    ROIS,
    STACK_CONFIDENCE,
    STACK_LABELS,
)
from ahnseg.labels.geojson import require_on_earth
from ahnseg.network.storage import network_bytes
from ahnseg.pipeline.options import SegmentOptions
from ahnseg.pipeline.probabilities import BEFORE_SMOOTHING, probabilities_of
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.segment import label_image
from ahnseg.pipeline.settings import load_backbone
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.messages import record_choices

WRITERS: dict[str, Callable[[Segmentation], bytes]] = {
    EXPLANATION: explanation_png,
    NETWORK: lambda it: network_bytes(it.network),
}


@dataclass(frozen=True)
class Batch:
    """What every image of a batch shares: how it is labelled, and which extra files it gets.

    Attributes:
        extras: The suffixes of the optional outputs.
        rgb: The bands that an overlay shows.
        simplify: By how many pixels the outlines of exported polygons may move.
        rfc7946: Whether a map's GeoJSON is in longitude and latitude.
    """

    options: SegmentOptions
    extras: tuple[str, ...] = ()
    rgb: tuple[str, ...] = ()
    simplify: float = 0
    rfc7946: bool = False

    def with_backbones(self, has_strokes: bool) -> "Batch":
        """Load the networks that are needed, so that no worker has to download them."""
        options = self.options.with_sam()
        model = options.model and load_backbone(options.model, options.config, may_fall_back=True)
        options = options.with_stroke_backbone() if has_strokes else options
        return replace(self, options=replace(options, model=model))

    def made_from(self, entry: BatchImage) -> dict[str, str | None]:
        """Return digests of everything that decides a result."""
        options, model, optional = self.options, self.options.model, {}
        if entry.strokes:
            # The usual backbone counts the same before it is loaded, and after.
            backbone = options.dinov2.backbone if options.dinov2 else DINOV2_SMALL
            strokes = input_digest(entry.strokes), options.classes, options.unpainted, backbone
            optional["scribbles"] = digest(repr(strokes).encode())
        if entry.regions:  # the table names their files
            named = [(str(file), input_digest(file)) for file in entry.regions]
            optional["regions"] = digest(ascii(named).encode())
        config = asdict(options.config) | {"weights": sorted(options.config.weights.items())}
        imported = entry.imported and (options.hints, options.classes)
        shapes = options.class_field, options.layers, self.simplify, self.rfc7946
        reading = imported, options.bands, self.rgb, shapes
        return {
            **optional,
            "photo": input_digest(entry.image),
            "scores": input_digest(entry.imported) if entry.imported else None,
            "model": model.fingerprint if model else None,
            "fallback": "textons" if model and model.fallback else None,
            "settings": digest(repr((__version__, config, reading)).encode()),
        }


@dataclass(frozen=True)
class EncodedResult:
    """One image's encoded files and report.

    `blocks` is a folder that can go once the `files` are written.
    """

    files: dict[str, bytes | ResultImage]
    report: dict[str, Any]
    blocks: Path | None = None


def process_image(batch: Batch, entry: BatchImage, executor: Executor = HERE) -> EncodedResult:
    """Label one image, and encode its output files."""
    made_from = batch.made_from(entry)
    of_image = digest(
        ascii((canonical_path(entry.image.path), batch.options.bands.read_options.series)).encode()
    )
    name = f"{BLOCKS_PREFIX}{of_image}-{digest(repr(made_from).encode())}"
    blocks = executor.folder and executor.folder / name
    executor = replace(executor, keeps_confidence=CONFIDENCE in batch.extras, folder=blocks)
    opened = open_image(entry, batch.options)
    shown, scaling = opened.image, opened.scaling
    with error_context(shown.name):  # what cannot be written is refused before the work
        _require_possible(batch.extras, shown.grid, scaling)
        if batch.rfc7946:
            require_on_earth(shown.grid)
        if batch.rgb:
            picture = render_bands(entry.image, batch.rgb, batch.options.bands, shown.grid)
            shown = Image(picture, shown.grid)
    result = label_image(opened, executor)
    with error_context(entry.image), record_choices() as choices:
        files, tracing = _label_files(result), Tracing(entry.link, batch.simplify, batch.rfc7946)
        for suffix in batch.extras:
            files |= _extra_file(suffix, result, shown, tracing, executor)
    report = result.report() | {"choices": [*result.choices, *choices]}
    report |= {"made_from": made_from, "photo_link": entry.link}
    return EncodedResult(files, report, blocks)


def _require_possible(extras: tuple[str, ...], grid: Grid, scaling: Scaling) -> None:
    if ROIS in extras:
        from ahnseg.labels.imagej_rois import import_roifile

        import_roifile()
    if not grid.is_stack:
        return
    if flat := [
        name for name, suffix in EXPORTS.items() if suffix in extras and suffix in FLAT_ONLY
    ]:
        raise AhnsegError(
            f"is a stack, and {param('export', flat[0])} is for flat images; leave it out, and use "
            "the stack of labels"
        )
    is_one_volume = grid.times == 1 and scaling.windows[0].in_slice is None
    if not is_one_volume and (EXPLANATION in extras or NETWORK in extras):
        raise AhnsegError(
            "has a network for each slice or time point; leave out "
            f"{param('explain')} and {param('save_network')}, or give one of those on its own"
        )


def _label_files(result: Segmentation) -> dict[str, bytes | ResultImage]:
    grid = result.image.grid
    files: dict[str, bytes | ResultImage] = {} if grid.is_stack else {LABELS: result.png()}
    if grid.axis_layout or grid.georeference:
        files[STACK_LABELS[grid.layout.form]] = result.label_image()
    if result.object_numbers is not None:
        files[OBJECTS[form_for_bands(grid.layout)]] = instance_image(grid, result.object_numbers)
    return files


def _extra_file(
    suffix: str, result: Segmentation, shown: Image, tracing: Tracing, executor: Executor
) -> dict[str, bytes | ResultImage]:
    grid = result.image.grid
    if suffix == OVERLAY:
        return {suffix: overlay_png(shown, result.numbers, result.classes, result.object_numbers)}
    if suffix == CONFIDENCE and grid.is_stack:
        return {STACK_CONFIDENCE: ResultImage.on(grid, confidence_levels(result))}
    if suffix == PROBABILITIES:
        about_them = {"bands": result.classes.names, "description": BEFORE_SMOOTHING}
        bands = ResultImage.on(grid, probabilities_of(result, executor), **about_them)
        return {PROBABILITIES_IN[form_for_bands(grid.layout)]: bands}
    if suffix in EXPORTERS:
        return {suffix: EXPORTERS[suffix](result, tracing)}
    return {suffix: WRITERS[suffix](result)}
