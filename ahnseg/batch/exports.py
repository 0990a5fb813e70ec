"""Write the outputs of `segment --export`, for each image and joined for a whole folder."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ahnseg.analysis.tables import class_csv, stream_csv
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import TRANSPARENT, VOID, ClassTable
from ahnseg.image.label_maps import LARGEST_VALUE, look_up, mark_void, png_bytes
from ahnseg.io import suffixes
from ahnseg.io.digests import digest
from ahnseg.io.suffixes import JOINED, REPORT
from ahnseg.io.write import InputFiles, lock_folder, remove_output, write_atomically, write_output
from ahnseg.labels.coco import coco_document, join_coco
from ahnseg.labels.geojson import geojson_document
from ahnseg.labels.labelme import labelme_document
from ahnseg.pipeline.result import REGION_COLUMNS, Segmentation


@dataclass(frozen=True)
class Tracing:
    """For polygons: the path to their image, and by how many pixels they may be simplified."""

    link: str
    simplify: float
    rfc7946: bool = False


def json_bytes(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _coco(result: Segmentation, tracing: Tracing) -> bytes:
    return json_bytes(
        coco_document(
            result.numbers, result.classes, tracing.link, tracing.simplify, result.object_numbers
        )
    )


def _labelme(result: Segmentation, tracing: Tracing) -> bytes:
    return json_bytes(
        labelme_document(
            result.numbers, result.classes, tracing.link, tracing.simplify, result.object_numbers
        )
    )


def _geojson(result: Segmentation, tracing: Tracing) -> bytes:
    grid, name = result.image.grid, result.image.name
    return json_bytes(
        geojson_document(
            result.numbers,
            result.classes,
            grid,
            name,
            tracing.simplify,
            tracing.rfc7946,
            result.object_numbers,
        )
    )


def _rois(result: Segmentation, tracing: Tracing) -> bytes:
    from ahnseg.labels.imagej_rois import roi_set

    return roi_set(result.numbers, result.classes, tracing.simplify, result.object_numbers)


def _table(result: Segmentation, _: Tracing) -> bytes:
    from ahnseg.analysis.measure import measure

    return class_csv(measure(result).classes)


def _regions(result: Segmentation, _: Tracing) -> bytes:
    return b"".join(stream_csv(REGION_COLUMNS, result.regions))


def confidence_levels(result: Segmentation) -> np.ndarray:
    """Return the confidence as grey levels, which are black where the image has no data."""
    mark_void(result.confidence, result.image.valid, 0)
    return result.confidence


def _confidence(result: Segmentation, _: Tracing) -> bytes:
    return png_bytes(Image.fromarray(confidence_levels(result)))


def _mask(result: Segmentation, _: Tracing) -> bytes:
    """Encode the labels as the model's training masks were, or with no model as the input was."""
    model, classes = result.scorer.model, result.classes
    if model is None:
        return result.png()
    # Models from before 0.5.0 do not say, but their table shows whether colours told the classes.
    form = model.training.get("mask_form") or ("rgb" if classes.colours_identify else "grey")
    if TRANSPARENT in classes.indices or (form == "rgb" and classes.colours_identify):
        return _mask_of_colours(result.numbers, classes)
    return _mask_of_values(result.numbers, classes, with_palette=form == "palette")


def _mask_of_colours(numbers: np.ndarray, classes: ClassTable) -> bytes:
    colours = np.zeros((VOID + 1, 4), np.uint8)
    for label, (colour, index) in enumerate(zip(classes.colours, classes.indices, strict=True)):
        if index != TRANSPARENT:
            is_grey = not classes.colours_identify
            colours[label] = (*((index,) * 3 if is_grey else colour), 255)
    if classes.ignored_colours:
        colours[VOID] = (*classes.ignored_colours[0], 255)
    has_clear = TRANSPARENT in classes.indices or (numbers.max() == VOID and not colours[VOID, 3])
    return png_bytes(Image.fromarray(look_up(colours[:, : 4 if has_clear else 3], numbers)))


def _mask_of_values(numbers: np.ndarray, classes: ClassTable, with_palette: bool) -> bytes:
    if not 0 <= min(classes.indices) <= max(classes.indices) <= LARGEST_VALUE:
        raise AhnsegError(
            f"the training masks' values are not within 0 to {LARGEST_VALUE}, so a PNG cannot "
            "hold them; leave --export mask out"
        )
    values = np.zeros(VOID + 1, np.uint8 if max(classes.indices) <= VOID else np.uint16)
    values[: len(classes)] = classes.indices
    unused = (value for value in range(VOID, -1, -1) if value not in classes.indices)
    ignored = [value for value in classes.ignored_indices if 0 <= value <= VOID]
    values[VOID] = ignored[-1] if ignored else next(unused)
    image = Image.fromarray(look_up(values, numbers))
    if with_palette and values.dtype == np.uint8:
        palette = np.zeros((VOID + 1, 3), np.uint8)
        palette[list(classes.indices)] = classes.colours
        image.putpalette(palette.tobytes())
    return png_bytes(image)


EXPORTERS: dict[str, Callable[[Segmentation, Tracing], bytes]] = {
    suffixes.COCO: _coco,
    suffixes.LABELME: _labelme,
    suffixes.GEOJSON: _geojson,
    suffixes.ROIS: _rois,
    suffixes.MASK: _mask,
    suffixes.CONFIDENCE: _confidence,
    suffixes.TABLE: _table,
    suffixes.REGIONS: _regions,
}


def _join_coco(files: list[bytes]) -> bytes:
    return json_bytes(join_coco(map(json.loads, files)))


def _join_tables(files: list[bytes]) -> bytes:
    return files[0] + b"".join(file.partition(b"\n")[2] for file in files[1:])


_JOINERS = {
    suffixes.COCO: _join_coco,
    suffixes.TABLE: _join_tables,
    suffixes.REGIONS: _join_tables,
}


def write_joined(folder: Path, suffix: str, fresh: Collection[Path], failed: InputFiles) -> None:
    """Join the unchanged files in `folder` that have this suffix, and whose images still exist.

    `fresh` are the reports that this run wrote or checked, and `failed` the images that it could
    not label, whose earlier results are outdated.
    """
    with lock_folder(folder):
        files, path = list(_read_current(folder, suffix, fresh, failed)), folder / JOINED[suffix]
        if files:
            written = write_output(path, _JOINERS[suffix](files), _known_digests(path))
            write_atomically(_digest_file(path), written.encode())
        else:
            remove_output(path, _known_digests(path))


def remove_joined(folder: Path) -> None:
    """Remove a folder's joined files. The caller has locked the folder."""
    for name in JOINED.values():
        remove_output(folder / name, _known_digests(folder / name))


def _digest_file(joined: Path) -> Path:
    """Return the path of the hidden file that shows whether a joined file has been edited."""
    return joined.with_name(f".{joined.name}.digest")


def _known_digests(joined: Path) -> list[str]:
    with suppress(OSError):
        return [_digest_file(joined).read_text(errors="replace")]
    return []


def _read_current(
    folder: Path, suffix: str, fresh: Collection[Path], failed: InputFiles
) -> Iterator[bytes]:
    for path in sorted(folder.glob(f"*.{suffix}")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            beside = path.with_name(path.name.removesuffix(suffix) + REPORT)
            report = json.loads(beside.read_bytes())
            # The link still holds if the images and the results were moved together.
            links = filter(None, (report["input_path"], report.get("photo_link")))
            images = [folder / link for link in links]
            is_current = beside in fresh or any(p.exists() and p not in failed for p in images)
            if is_current and report["outputs"][suffix] == digest(content := path.read_bytes()):
                yield content
