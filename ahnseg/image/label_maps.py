"""Count, renumber and encode label maps, which hold a class number or VOID for each pixel."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ahnseg.image.classes import VOID, ClassTable
from ahnseg.io.lazy import large_zeros, row_blocks

# What a PNG can hold.
LARGEST_VALUE = 65535


@dataclass(frozen=True)
class LabelEncoding:
    """How a file writes classes: number n is `values[n]`. With no palette, a PNG is RGB."""

    values: np.ndarray
    palette: np.ndarray | None
    first_is_clear: bool = False

    @property
    def no_data(self) -> int:
        """The highest value that no class has."""
        candidates = np.arange(np.iinfo(self.values.dtype).max + 1)
        return int(np.setdiff1d(candidates, self.values)[-1])

    def encode(self, numbers: np.ndarray) -> np.ndarray:
        if np.array_equal(self.values, np.arange(len(self.values))):
            return numbers
        table = np.full(VOID + 1, self.no_data, self.values.dtype)
        table[: len(self.values)] = self.values
        return look_up(table, numbers)

    def png(
        self, numbers: np.ndarray, classes: ClassTable, description: str | None = None
    ) -> bytes:
        """Encode class numbers as a PNG. Pixels with no data are transparent."""
        has_no_data = numbers.max() == VOID
        if self.palette is None:
            colours = np.zeros((VOID + 1, 4), np.uint8)
            colours[: len(classes)] = [(*colour, 255) for colour in classes.colours]
            if self.first_is_clear:
                colours[0] = 0
            bands = 4 if self.first_is_clear or has_no_data else 3
            return png_bytes(Image.fromarray(look_up(colours[:, :bands], numbers)))
        image = Image.fromarray(self.encode(numbers))
        if self.values.dtype == np.uint8:
            image.putpalette(self.palette.tobytes())
        texts = PngInfo()
        if description:
            texts.add_text("Description", description, zip=True)
        clear = {"transparency": self.no_data} if has_no_data else {}
        return png_bytes(image, pnginfo=texts, **clear)


def plain_encoding(classes: ClassTable, values: Sequence[int] | None = None) -> LabelEncoding:
    """Make an encoding that writes the class numbers or these `values`, in the classes' colours."""
    values = values or range(len(classes))
    stored: np.ndarray = np.array(values, np.uint8 if max(values) <= VOID else np.uint16)
    # A full palette keeps a PNG at 8 bits a pixel, which every reader understands.
    palette = np.zeros((np.iinfo(stored.dtype).max + 1, 3), np.uint8)
    palette[stored] = classes.colours
    return LabelEncoding(stored, palette)


def look_up(table: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Compute `table[numbers]` in blocks, as NumPy would widen every number to eight bytes."""
    result = large_zeros(numbers.shape, table.dtype, table.shape[1:])
    for rows in row_blocks(numbers):
        result[rows] = table.take(numbers[rows], axis=0)
    return result


def renumbering(new_numbers: Sequence[int] | np.ndarray) -> np.ndarray:
    """Make a table for `look_up` that turns n into `new_numbers[n]`, and all else into VOID."""
    table = np.full(VOID + 1, VOID, np.uint8)
    table[: len(new_numbers)] = new_numbers
    return table


def positions_among(classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Find each label's position among the `classes`, or VOID if it is none of them."""
    positions = np.full(VOID + 1, VOID, np.uint8)
    positions[classes] = range(len(classes))
    return look_up(positions, labels)


def label_counts(labels: np.ndarray) -> np.ndarray:
    """Count how many pixels have each of the 256 values of a uint8 map."""
    if labels.ndim == 3:
        blocks = (labels[part].reshape(-1, labels.shape[2]) for part in row_blocks(labels))
        return np.asarray(sum(map(label_counts, blocks)))
    return np.array(Image.fromarray(labels).histogram())


def mark_void(labels: np.ndarray, kept: np.ndarray | None, void: int = VOID) -> None:
    """Make the labels `void` wherever they are not `kept`."""
    if kept is None:
        return
    for rows in row_blocks(labels):
        labels[rows][~kept[rows]] = void


def label_shares(labels: np.ndarray) -> dict[int, float]:
    """Return each present class's fraction of the pixels that have data, largest first."""
    counts = label_counts(labels)[:VOID]
    order = np.argsort(-counts, kind="stable").tolist()
    return {label: float(counts[label] / counts.sum()) for label in order if counts[label]}


def png_bytes(image: Image.Image, **options: Any) -> bytes:
    buffer, level = io.BytesIO(), 6 if image.width * image.height < 4e6 else 1
    image.save(buffer, "PNG", compress_level=level, **options)
    return buffer.getvalue()
