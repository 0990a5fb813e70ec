"""The work on one photo of a batch. It writes nothing, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from ahnseg import __version__
from ahnseg.batch.exports import EXPORTERS
from ahnseg.batch.inputs import PhotoInput
from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.identity import digest, input_digest
from ahnseg.files.outputs import CONFIDENCE, EXPLANATION, LABELS, MAP_LABELS, NETWORK, OVERLAY
from ahnseg.imaging.bands import EVERY_BAND, BandChoice
from ahnseg.imaging.photos import shown_as
from ahnseg.network.storage import network_bytes
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.opening import Given, ImportOptions, StrokeOptions
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.segment import segment_photo
from ahnseg.pipeline.settings import with_backbone
from ahnseg.pipeline.windowed import HERE, Spread
from ahnseg.reporting.pictures import explanation_png, overlay_png

WRITERS: dict[str, Callable[[Segmentation], bytes]] = {
    LABELS: Segmentation.png,
    MAP_LABELS: Segmentation.tiff,
    EXPLANATION: explanation_png,
    NETWORK: lambda it: network_bytes(it.network),
}


@dataclass(frozen=True)
class BatchSettings:
    """What is the same for every photo. `extras` are the suffixes of optional outputs.

    `rgb` are the bands that an overlay shows.
    """

    model: Model | None
    config: Config
    imported: ImportOptions | None
    extras: tuple[str, ...]
    strokes: StrokeOptions | None = None
    bands: BandChoice = EVERY_BAND
    class_field: str | None = None
    rgb: tuple[str, ...] = ()

    def with_backbone(self) -> "BatchSettings":
        model = self.model and with_backbone(self.model, self.config)
        return replace(
            self, model=model, strokes=self.strokes and self.strokes.with_backbone(self.config)
        )

    def made_from(self, photo: PhotoInput) -> dict[str, str | None]:
        """Digests of everything that decides a result."""
        settings = asdict(self.config) | {"weights": sorted(self.config.weights.items())}
        of_strokes = {}
        if photo.strokes and self.strokes:
            both = input_digest(photo.strokes), self.strokes.identity(), self.strokes.fallback
            of_strokes = {"scribbles": digest(repr(both).encode())}
        reading = self.imported, self.bands, self.class_field, self.rgb
        return {
            **of_strokes,
            "photo": input_digest(photo.image),
            "scores": input_digest(photo.scores) if photo.scores else None,
            "model": self.model.fingerprint if self.model else None,
            "fallback": "textons" if self.model and self.model.fallback else None,
            "settings": digest(repr((__version__, settings, reading)).encode()),
        }


@dataclass(frozen=True)
class Products:
    files: dict[str, bytes]
    report: dict[str, Any]


def process_photo(settings: BatchSettings, photo: PhotoInput, spread: Spread = HERE) -> Products:
    made_from, config = settings.made_from(photo), settings.config
    spread = replace(spread, keeps_confidence=CONFIDENCE in settings.extras)
    imported = (photo.scores, settings.imported) if photo.scores and settings.imported else None
    strokes = (photo.strokes, settings.strokes) if photo.strokes and settings.strokes else None
    given = Given(settings.model, imported, strokes, settings.bands, settings.class_field)
    # This comes first, so that a wrong band is refused before the work.
    shown = shown_as(photo.image, settings.rgb) if settings.rgb else None
    result = segment_photo(photo.image, given, config, spread)
    suffixes = (LABELS, MAP_LABELS) if result.image.grid.place else (LABELS,)
    files = {}
    with about(photo.image):
        for suffix in (*suffixes, *settings.extras):
            if suffix in EXPORTERS:
                files[suffix] = EXPORTERS[suffix](result, photo.link)
            elif suffix == OVERLAY:
                picture = result.image.guide if shown is None else shown
                files[suffix] = overlay_png(picture, result.numbers, result.classes)
            else:
                files[suffix] = WRITERS[suffix](result)
    return Products(files, result.report() | {"made_from": made_from, "photo_link": photo.link})
