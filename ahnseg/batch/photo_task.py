"""The work on one photo of a batch. It writes nothing, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from ahnseg import __version__
from ahnseg.batch.exports import EXPORTERS
from ahnseg.batch.inputs import PhotoInput
from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.identity import digest, file_digest
from ahnseg.files.outputs import CONFIDENCE, EXPLANATION, LABELS, MAP_LABELS, NETWORK, OVERLAY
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
    OVERLAY: lambda it: overlay_png(it.image.guide, it.numbers, it.classes),
    EXPLANATION: explanation_png,
    NETWORK: lambda it: network_bytes(it.network),
}


@dataclass(frozen=True)
class BatchSettings:
    """What is the same for every photo. `extras` are the suffixes of optional outputs."""

    model: Model | None
    config: Config
    imported: ImportOptions | None
    extras: tuple[str, ...]
    strokes: StrokeOptions | None = None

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
            both = file_digest(photo.strokes), self.strokes.identity(), self.strokes.fallback
            of_strokes = {"scribbles": digest(repr(both).encode())}
        return {
            **of_strokes,
            "photo": file_digest(photo.image),
            "scores": file_digest(photo.scores) if photo.scores else None,
            "model": self.model.fingerprint if self.model else None,
            "fallback": "textons" if self.model and self.model.fallback else None,
            "settings": digest(repr((__version__, settings, self.imported)).encode()),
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
    result = segment_photo(photo.image, Given(settings.model, imported, strokes), config, spread)
    suffixes = (LABELS, MAP_LABELS) if result.image.grid.place else (LABELS,)
    files = {}
    with about(photo.image):
        for suffix in (*suffixes, *settings.extras):
            if suffix in EXPORTERS:
                files[suffix] = EXPORTERS[suffix](result, photo.link)
            else:
                files[suffix] = WRITERS[suffix](result)
    return Products(files, result.report() | {"made_from": made_from, "photo_link": photo.link})
