"""The work on one photo of a batch. It writes nothing, so it can run on any machine."""

from dataclasses import asdict, dataclass
from typing import Any

from ahnseg import __version__
from ahnseg.batch.inputs import PhotoInput
from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.identity import digest, file_digest
from ahnseg.network.storage import network_bytes
from ahnseg.pipeline.imported import ImportOptions
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.segment import refine_imported, segment
from ahnseg.reporting.explanation import explanation_png
from ahnseg.reporting.pictures import overlay_png


@dataclass(frozen=True)
class BatchSettings:
    """What is the same for every photo. `extras` are the suffixes of optional outputs."""

    model: Model | None
    config: Config
    imported: ImportOptions | None
    extras: tuple[str, ...]

    def made_from(self, photo: PhotoInput) -> dict[str, str | None]:
        """Digests of everything that decides a result."""
        settings = asdict(self.config) | {"weights": sorted(self.config.weights.items())}
        return {
            "photo": file_digest(photo.image),
            "scores": file_digest(photo.scores) if photo.scores else None,
            "model": self.model.fingerprint if self.model else None,
            "settings": digest(repr((__version__, settings, self.imported)).encode()),
        }


@dataclass(frozen=True)
class Products:
    files: dict[str, bytes]
    report: dict[str, Any]


def process_photo(settings: BatchSettings, photo: PhotoInput) -> Products:
    made_from = settings.made_from(photo)
    if photo.scores and settings.imported:
        result = refine_imported(photo.image, photo.scores, settings.imported, settings.config)
    else:
        with about(photo.image):
            result = segment(photo.image, settings.model, settings.config)
    prepared = result.prepared
    makers = {
        "labels.png": result.png,
        "overlay.png": lambda: overlay_png(prepared.photo, result.numbers, prepared.classes),
        "explain.png": lambda: explanation_png(result),
        "network.npz": lambda: network_bytes(result.network),
    }
    files = {suffix: makers[suffix]() for suffix in ("labels.png", *settings.extras)}
    return Products(files, result.report() | {"made_from": made_from})
