"""Segment one image of a batch. This writes no result, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ahnseg import __version__
from ahnseg.analysis.overlays import explanation_png, overlay_png, sections_png
from ahnseg.batch.exports import EXPORTERS, Tracing
from ahnseg.batch.inputs import PhotoInput
from ahnseg.config import Config
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.bands import EVERY_BAND, BandChoice
from ahnseg.image.image import Image
from ahnseg.image.load import shown_as
from ahnseg.io.digests import digest, input_digest
from ahnseg.io.suffixes import (
    BLOCKS_PREFIX,
    CONFIDENCE,
    EXPLANATION,
    EXPORTS,
    FLAT_ONLY,
    LABELS,
    MAP_LABELS,
    NETWORK,
    OVERLAY,
    PROBABILITIES,
    PROBABILITIES_IN,
    STACK_CONFIDENCE,
    STACK_LABELS,
)
from ahnseg.io.volume_types import ResultImage
from ahnseg.io.volumes import roomy_form
from ahnseg.network.storage import network_bytes
from ahnseg.pipeline.inputs import ImageInputs, ImportOptions, StrokeOptions
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.probabilities import BEFORE_SMOOTHING, probabilities_of
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.segment import label_opened, open_inputs
from ahnseg.pipeline.settings import with_backbone
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.messages import choices_recorded

WRITERS: dict[str, Callable[[Segmentation], bytes]] = {
    EXPLANATION: explanation_png,
    NETWORK: lambda it: network_bytes(it.network),
}


@dataclass(frozen=True)
class BatchSettings:
    """What is the same for every photo. `extras` are the suffixes of optional outputs.

    `rgb` are the bands that an overlay shows. Exported polygons may `simplify` by so many pixels.
    """

    model: Model | None
    config: Config
    imported: ImportOptions | None
    extras: tuple[str, ...]
    strokes: StrokeOptions | None = None
    bands: BandChoice = EVERY_BAND
    class_field: str | None = None
    rgb: tuple[str, ...] = ()
    simplify: float = 0

    def with_backbone(self) -> "BatchSettings":
        model = self.model and with_backbone(self.model, self.config, may_fall_back=True)
        return replace(
            self, model=model, strokes=self.strokes and self.strokes.with_backbone(self.config)
        )

    def made_from(self, photo: PhotoInput) -> dict[str, str | None]:
        """Return digests of everything that decides a result."""
        settings = asdict(self.config) | {"weights": sorted(self.config.weights.items())}
        optional = {}
        if photo.strokes and self.strokes:
            both = input_digest(photo.strokes), self.strokes.identity()
            optional["scribbles"] = digest(repr(both).encode())
        if photo.regions:  # the table names their files
            named = [(str(file), input_digest(file)) for file in photo.regions]
            optional["regions"] = digest(ascii(named).encode())
        reading = self.imported, self.bands, self.class_field, self.rgb, self.simplify
        return {
            **optional,
            "photo": input_digest(photo.image),
            "scores": input_digest(photo.scores) if photo.scores else None,
            "model": self.model.fingerprint if self.model else None,
            "fallback": "textons" if self.model and self.model.fallback else None,
            "settings": digest(repr((__version__, settings, reading)).encode()),
        }


@dataclass(frozen=True)
class Products:
    """`blocks` is a folder that can go once the `files` are written."""

    files: dict[str, bytes | ResultImage]
    report: dict[str, Any]
    blocks: Path | None = None


def process_photo(
    settings: BatchSettings, photo: PhotoInput, executor: Executor = HERE
) -> Products:
    made_from, config = settings.made_from(photo), settings.config
    name = BLOCKS_PREFIX + digest(repr(made_from).encode())
    blocks = executor.folder and executor.folder / name
    executor = replace(executor, keeps_confidence=CONFIDENCE in settings.extras, folder=blocks)
    imported = (photo.scores, settings.imported) if photo.scores and settings.imported else None
    strokes = (photo.strokes, settings.strokes) if photo.strokes and settings.strokes else None
    given = ImageInputs(
        settings.model, imported, strokes, settings.bands, settings.class_field, photo.regions
    )
    opened = open_inputs(photo.image, given, config)
    if strokes:
        from ahnseg.training.from_strokes import train_on_strokes  # which is slow to import

        opened = train_on_strokes(opened, config)
    shown, scaling = opened.image, opened.scaling
    with error_context(shown.name):  # what cannot be written is refused before the work
        _require_possible(settings.extras, shown.grid, scaling)
        if settings.rgb:
            picture = shown_as(photo.image, settings.rgb, settings.bands, shown.grid)
            shown = Image(picture, shown.grid)
    result = label_opened(opened, executor)
    with error_context(photo.image), choices_recorded() as choices:
        files, tracing = _label_files(result), Tracing(photo.link, settings.simplify)
        for suffix in settings.extras:
            files |= _extra_file(suffix, result, shown, tracing, executor)
    report = result.report() | {"choices": [*result.choices, *choices]}
    report |= {"made_from": made_from, "photo_link": photo.link}
    return Products(files, report, blocks)


def _require_possible(extras: tuple[str, ...], grid: Grid, scaling: Scaling) -> None:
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
    if grid.axis_layout:
        files[STACK_LABELS[grid.axis_layout.form]] = result.label_stack()
    elif grid.place:
        files[MAP_LABELS] = result.tiff()
    return files


def _extra_file(
    suffix: str, result: Segmentation, shown: Image, tracing: Tracing, executor: Executor
) -> dict[str, bytes | ResultImage]:
    grid = result.image.grid
    if suffix == OVERLAY and grid.is_stack:
        return {suffix: sections_png(shown, result.numbers, result.classes)}
    if suffix == OVERLAY:
        return {suffix: overlay_png(shown.guide, result.numbers, result.classes)}
    if suffix == CONFIDENCE and grid.is_stack:
        return {STACK_CONFIDENCE: ResultImage.on(grid, result.confidence)}
    if suffix == PROBABILITIES:
        about_them = {"bands": result.classes.names, "description": BEFORE_SMOOTHING}
        bands = ResultImage.on(grid, probabilities_of(result, executor), **about_them)
        return {PROBABILITIES_IN[roomy_form(grid.layout)]: bands}
    if suffix in EXPORTERS:
        return {suffix: EXPORTERS[suffix](result, tracing)}
    return {suffix: WRITERS[suffix](result)}
