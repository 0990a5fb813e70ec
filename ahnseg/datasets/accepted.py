"""Read and encode what was accepted on the painting page: a mask, with any objects."""

import io
from dataclasses import dataclass

import numpy as np

from ahnseg.datasets.paint_folder import Accepted, PaintFolder, Palette, Sheet
from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up, plain_encoding
from ahnseg.io.source import Source
from ahnseg.labels.edited_objects import Objects
from ahnseg.labels.instances import read_instances
from ahnseg.labels.masks import decode_mask, read_mask


@dataclass(frozen=True)
class SheetLabels:
    """The classes of a sheet's pixels, and its objects if it tells them apart."""

    labels: np.ndarray
    objects: Objects | None = None


def find_accepted(folder: PaintFolder, sheet: Sheet) -> Accepted[Source | None] | None:
    files = [Source(path) if path.exists() else None for path in folder.accepted_files(sheet)]
    return Accepted(*files) if files[0] else None


def read_accepted(
    files: Accepted[Source | None], palette: Palette, shape: tuple[int, ...]
) -> SheetLabels:
    """Read an accepted sheet, with its classes as the palette now has them."""
    assert files.mask
    merge_table, is_hidden = palette.merge_table(), None
    labels = look_up(merge_table, _read_numbers(files.mask, palette, shape))
    if files.removed:
        removed = _read_numbers(files.removed, palette, shape)
        restored = look_up(merge_table, removed)
        labels = np.where(restored == VOID, labels, restored)
        is_hidden = (removed != VOID) & (restored == VOID)
    if not files.instances:
        return SheetLabels(labels)
    with error_context(files.instances):
        numbers = read_instances(files.instances, Grid(labels.shape))
    if is_hidden is not None:
        numbers[is_hidden] = 0
    return SheetLabels(labels, Objects.within(numbers, labels))


def _read_numbers(file: Source, palette: Palette, shape: tuple[int, ...]) -> np.ndarray:
    with error_context(file):
        numbers = decode_mask(read_mask(file), palette.table())
        if numbers.shape != shape[:2]:
            raise AhnsegError("is not the size of its image; remove it, and accept the image again")
    return numbers


def encode_accepted(
    shown: SheetLabels, whole: SheetLabels, palette: Palette
) -> Accepted[bytes | None]:
    """Encode the labels that were `shown`.

    `whole` is the result with every removed class restored. Those classes' pixels are kept apart,
    so that restoring one brings them back.
    """
    classes, merged = palette.table(), look_up(palette.merge_table(), whole.labels)
    numbers = shown.objects.numbers if shown.objects else np.zeros((1, 1), np.int32)
    is_gone = (merged == VOID) & (numbers == 0)
    is_removed = (merged != whole.labels) & ((merged == shown.labels) | is_gone)
    if whole.objects:
        is_added = is_removed & is_gone & (whole.objects.numbers > 0)
        numbers = np.where(is_added, whole.objects.numbers + numbers.max(), numbers)
    encoding, removed = plain_encoding(classes), np.where(is_removed, whole.labels, np.uint8(VOID))
    return Accepted(
        encoding.png(shown.labels, classes),
        _tiff_of(numbers) if numbers.any() else None,
        encoding.png(removed, classes) if is_removed.any() else None,
    )


def _tiff_of(numbers: np.ndarray) -> bytes:
    import tifffile

    used = np.bincount(numbers.ravel()) > 0
    used[0] = False
    table = np.cumsum(used).astype(np.uint16 if used.sum() < 2**16 else np.uint32)
    tifffile.imwrite(stream := io.BytesIO(), table[numbers], compression="zlib", metadata=None)
    return stream.getvalue()
