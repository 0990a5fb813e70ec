"""Bringing training images to one pixel size, where their files state it."""

from dataclasses import replace
from functools import partial

from ahnseg.errors import about
from ahnseg.imaging.ruler import length_text, pixel_size
from ahnseg.imaging.scaling import resize_nearest, resize_strokes
from ahnseg.pipeline.scale import pixel_ratio
from ahnseg.runtime.messages import tell_choice
from ahnseg.training.excerpts import Labelled
from ahnseg.training.stages import Pieces
from ahnseg.training.surveying import Survey, survey


def usual_pixel_size(surveys: list[Survey]) -> float | None:
    """The median, in metres. None unless every image states its own."""
    sizes = sorted(filter(None, (pixel_size(each.grid) for each in surveys)))
    return float(f"{sizes[len(sizes) // 2]:.6g}") if len(sizes) == len(surveys) else None


def at_pixel_size(
    size: float, examples: Pieces[Labelled], surveys: list[Survey], names: list[str]
) -> tuple[Pieces[Labelled], list[Survey]]:
    """Resample the images that have another. Their surveys still tell which files they were."""
    loaders, surveys = dict(examples.loaders), list(surveys)
    resampled = 0
    for number, found in enumerate(surveys):
        with about(names[number]):
            ratio = pixel_ratio(pixel_size(found.grid) or size, size)
        if ratio == 1:
            continue
        resize = resize_strokes if found.sparse else resize_nearest
        scaled = examples.then(partial(Labelled.scaled, factor=ratio, resize=resize))
        loaders[number] = scaled.loaders[number]
        again = survey(len(found.class_shares), number, scaled[number])
        surveys[number] = replace(again, on_map=found.on_map, photo_digest=found.photo_digest)
        resampled += 1
    if resampled:
        tell_choice(
            f"{resampled} image(s) are resampled to the usual pixel, of {length_text(size)}"
        )
    return Pieces(loaders), surveys
