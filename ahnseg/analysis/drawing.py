"""Make labels easy to see: contrast, colours that differ, numbers and a scale bar."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import floor, log10

import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont
from scipy import ndimage

from ahnseg.geometry import Grid
from ahnseg.image.calibration import PIXELS, calibrate
from ahnseg.image.classes import VOID, ClassTable, Colour
from ahnseg.image.colour import to_lab
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import row_blocks
from ahnseg.labels.annotations import is_background
from ahnseg.units import length_text

# Some of Okabe and Ito's colours, which the colour-blind can tell apart, come first.
_FIRST_COLOURS = ("e69f00", "56b4e9", "009e73", "cc79a7", "f0e442", "0072b2")
# In Lab: a colour must stand out from a grey image, and from the other classes' colours.
_LEAST_LIGHTNESS, _LEAST_CHROMA, _LEAST_APART = 40, 25, 25
_TINT, _PIXELS_SAMPLED = 0.45, 1 << 20
# In percent of the pixels, and in grey levels. A flat image's noise is not blown up without end.
_DARKEST, _BRIGHTEST, _LEAST_RANGE = 0.1, 99.9, 12
_SHOWN_UNITS = {"um": "µm", "angstrom": "Å", PIXELS: "px"}
_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}


@cache
def font(size: int) -> ImageFont.FreeTypeFont:
    """Load matplotlib's DejaVu Sans, as Pillow's own font lacks most accented letters."""
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)


def contrast_table(samples: Sequence[np.ndarray]) -> np.ndarray:
    """Make the table that stretches these (..., 3) bytes from black to white. Hues are kept."""
    pixels = np.concatenate([each.reshape(-1, 3) for each in samples])
    if not len(pixels):
        return np.arange(256, dtype=np.uint8)
    low = np.percentile(pixels.min(axis=1), _DARKEST)
    high = np.percentile(pixels.max(axis=1), _BRIGHTEST)
    if high - low < _LEAST_RANGE:  # a few bright specks may be all that it shows
        high = max(pixels.max(), low + _LEAST_RANGE)
    return np.rint(np.interp(np.arange(256), (low, high), (0, 255))).astype(np.uint8)


def stretch_contrast(rgb: np.ndarray, has_data: np.ndarray | None = None) -> np.ndarray:
    """Stretch a picture from black to white, by the pixels that have data."""
    step = max(round((rgb.size / 3 / _PIXELS_SAMPLED) ** 0.5), 1)
    sample = rgb[::step, ::step]
    return contrast_table([sample if has_data is None else sample[has_data[::step, ::step]]])[rgb]


@cache
def overlay_colours(classes: ClassTable) -> tuple[Colour | None, ...]:
    """Choose a colour for each class: its own if that is easy to see. A background gets none."""
    own, colours = _lab(classes.colours), dict[int, Colour | None]()
    # The usual palettes of label maps have three greens among their first seven colours.
    is_clear, taken = (
        _stands_out(own) & (np.array(classes.colours) % 64).any(axis=1),
        np.zeros((0, 3)),
    )
    for number, name in enumerate(classes.names):
        if is_background(name) or name == "class 0":
            colours[number] = None
        elif is_clear[number] and _distances(own[number], taken) >= _LEAST_APART:
            colours[number], taken = classes.colours[number], np.vstack([taken, own[number]])
    spare = [tuple(bytes.fromhex(each)) for each in _FIRST_COLOURS]
    spare += product(range(0, 256, 36), repeat=3)
    in_lab = _lab(spare)
    for number in sorted(set(range(len(classes))) - set(colours)):
        apart = _distances(in_lab, taken) * _stands_out(in_lab)
        is_first = apart[: len(_FIRST_COLOURS)] >= _LEAST_APART
        red, green, blue = spare[
            best := int(is_first.argmax() if is_first.any() else apart.argmax())
        ]
        colours[number], taken = (red, green, blue), np.vstack([taken, in_lab[best]])
    return tuple(colours[number] for number in range(len(classes)))


def _lab(colours: Sequence[Sequence[int]]) -> np.ndarray:
    return np.asarray(to_lab(np.array([colours], np.uint8))[0])


def _stands_out(lab: np.ndarray) -> np.ndarray:
    return (lab[..., 0] >= _LEAST_LIGHTNESS) & (np.hypot(lab[..., 1], lab[..., 2]) >= _LEAST_CHROMA)


def _distances(lab: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(lab[..., None, :] - others, axis=-1).min(-1, initial=1000))


def tint(
    image: np.ndarray, labels: np.ndarray, classes: ClassTable, objects: np.ndarray | None = None
) -> np.ndarray:
    """Tint a picture by class, and outline each region, and any `objects`, in its colour."""
    colours, is_tinted = np.zeros((VOID + 1, 3), np.uint8), np.zeros(VOID + 1, np.bool_)
    for number, colour in enumerate(overlay_colours(classes)):
        colours[number], is_tinted[number] = colour or 0, colour is not None
    is_edge = (
        _inner_edges(labels) if objects is None else _inner_edges(labels) | _inner_edges(objects)
    )
    picture = look_up(colours, labels)
    for rows in row_blocks(image):
        share = (np.where(is_edge[rows], 1, _TINT) * is_tinted[labels[rows]])[..., None]
        picture[rows] = np.rint(share * picture[rows] + (1 - share) * image[rows])
    if objects is None:
        return picture
    for own, ids in ((picture, objects), (picture.swapaxes(0, 1), objects.T)):
        own[1:][(ids[1:] != ids[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)] = 0  # where two touch
    return picture


def _inner_edges(ids: np.ndarray) -> np.ndarray:
    edge = np.zeros(ids.shape, np.bool_)
    for own, turned in ((edge, ids), (edge.T, ids.T)):
        differs = turned[1:] != turned[:-1]
        own[1:] |= differs
        own[:-1] |= differs
    return edge


def write_numbers(picture: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Write each object's number on it, at its pixel that lies nearest to its middle."""
    canvas = PIL.Image.fromarray(picture)
    draw = ImageDraw.Draw(canvas)
    for number, box in enumerate(ndimage.find_objects(objects), 1):
        if box:
            pixels = np.argwhere(objects[box] == number)
            row, column = pixels[np.abs(pixels - pixels.mean(axis=0)).sum(axis=1).argmin()]
            typeface = font(int(np.clip(0.45 * len(pixels) ** 0.5, 10, 16)))
            # Those at the picture's edge are moved in, so that they can be read.
            room = np.array([typeface.getlength(str(number)), typeface.size]) / 2 + 1
            place = np.clip([column + box[1].start, row + box[0].start], room, canvas.size - room)
            draw.text(
                tuple(place), str(number), "white", typeface, "mm", stroke_width=1, stroke_fill=0
            )
    return np.asarray(canvas)


def true_width(grid: Grid, axis: int = -1) -> tuple[float, str]:
    """Find an image's length along an axis, through its middle, and the unit of that."""
    calibration = calibrate(grid)
    shape = (grid.depth, *grid.shape[-2:]) if grid.depth > 1 else grid.shape[-2:]
    step = calibration.metric_at(np.array([shape]) / 2)[0, axis, axis] ** 0.5
    return float(step * shape[axis]), calibration.length_unit


def add_scale_bar(
    image: PIL.Image.Image, length: float, unit: str, pixels: int = 0, size: int = 12
) -> PIL.Image.Image:
    """Add a scale bar below a picture, in which so many `pixels`, or all, are this `length`."""
    power = 10.0 ** floor(log10(length / 4))
    shown = max(each * power for each in (1, 2, 5) if each * power <= length / 4 * 1.001)
    text = f"{shown:g} {_SHOWN_UNITS.get(unit, unit)}"
    if unit in _METRES:
        metres = shown * _METRES[unit]
        text = f"{metres / 1000:g} km" if metres >= 1000 else length_text(metres)
    canvas = PIL.Image.new("RGB", (image.width, image.height + 2 * size), "white")
    canvas.paste(image)
    draw, left, middle = ImageDraw.Draw(canvas), size // 2, image.height + size
    right = left + max(round((pixels or image.width) * shown / length), 1)
    draw.rectangle((left, middle - size // 6, right - 1, middle + size // 6), "black")
    draw.text((right + size // 2, middle), text, "black", font(size), anchor="lm")
    return canvas
