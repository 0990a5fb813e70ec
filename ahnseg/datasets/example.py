"""The tutorial's data: patchworks of three photos that ship with scikit-image.

Pasting the photos together gives exact masks, so a model can be scored with nobody's labelling.
"""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

from ahnseg.datasets.example_map import write_example_map
from ahnseg.datasets.example_stack import write_example_stack
from ahnseg.datasets.paint_folder import History, PaintFolder, Palette, Sheet
from ahnseg.errors import AhnsegError
from ahnseg.files.atomic import write_atomically
from ahnseg.imaging.label_images import plain_encoding, png_bytes
from ahnseg.masks.brush import Stroke

CLASSES = Palette(("brick", "grass", "gravel"), ((214, 69, 51), (62, 168, 62), (66, 122, 230)))
_HEIGHT, _WIDTH = 192, 256
# Photos to paint are cut from the textures' top halves, so the test shares no pixel with them.
_TOP_HALF, _BOTTOM_HALF = range(256), range(256, 512)
_TO_PAINT, _TO_SCORE, _TO_SEGMENT = 4, 4, 6
_BRUSH = 7


def write_example(root: Path) -> None:
    """Fill a new or empty folder with the tutorial's data, and with the walk-throughs'."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise AhnsegError(f"{root}: already exists and is not an empty folder; give a new name")
    random = np.random.default_rng(0)
    _write_photos_to_paint(root / "photos", PaintFolder(root / "my-data"), random)
    _write_photos_to_score(root / "scoring", random)
    for number in range(1, _TO_SEGMENT + 1):
        photo, _ = _patchwork(_BOTTOM_HALF, random)
        write_atomically(root / "new-photos" / f"new-{number}.png", photo)
    write_example_map(root / "map")
    write_example_stack(root / "stack")


def _write_photos_to_paint(folder: Path, painted: PaintFolder, random: np.random.Generator) -> None:
    """All but the last already have a stroke of each class."""
    painted.write_palette(CLASSES)
    for number in range(1, _TO_PAINT + 1):
        name = Path(f"yard-{number}.png")
        photo, mask = _patchwork(_TOP_HALF, random)
        write_atomically(folder / name, photo)
        if number < _TO_PAINT:
            strokes = tuple(_stroke_within(mask, label) for label in range(len(CLASSES.names)))
            write_atomically(painted.images / name, photo)
            painted.write_history(Sheet(name), History(strokes))


def _write_photos_to_score(folder: Path, random: np.random.Generator) -> None:
    classes = CLASSES.table()
    rows = [f"{row['name']},{row['color']}\n" for row in CLASSES.rows()]
    write_atomically(folder / "classes.csv", "".join(["name,color\n", *rows]).encode())
    for number in range(1, _TO_SCORE + 1):
        name = f"test-{number}.png"
        photo, mask = _patchwork(_BOTTOM_HALF, random)
        write_atomically(folder / "test/images" / name, photo)
        write_atomically(folder / "test/masks" / name, plain_encoding(classes).png(mask, classes))


def _patchwork(rows: range, random: np.random.Generator) -> tuple[bytes, np.ndarray]:
    """A PNG with patches from these rows of each texture, and its class numbers."""
    textures = data.brick(), data.grass(), data.gravel()
    noise = random.normal(size=(len(textures), _HEIGHT, _WIDTH))
    hills = ndimage.gaussian_filter(noise, (0, 32, 32), mode="wrap")
    # Level hills give every class a good share of the photo.
    mask = (hills - hills.mean(axis=(1, 2), keepdims=True)).argmax(axis=0).astype(np.uint8)
    crops = []
    for texture in textures:
        top = random.integers(rows.start, rows.stop - _HEIGHT)
        left = random.integers(texture.shape[1] - _WIDTH)
        crops.append(texture[top : top + _HEIGHT, left : left + _WIDTH])
    return png_bytes(Image.fromarray(np.choose(mask, crops))), mask


def _stroke_within(mask: np.ndarray, label: int) -> Stroke:
    """The longest level line that stays well inside the class."""
    inside = ndimage.distance_transform_edt(np.pad(mask == label, 1))[1:-1, 1:-1] > 2 * _BRUSH
    along_rows = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]
    lines, _ = ndimage.label(inside, along_rows)
    longest = np.bincount(lines[inside]).argmax()
    ys, xs = np.nonzero(lines == longest)
    return Stroke(label, _BRUSH, ((int(xs[0]), int(ys[0])), (int(xs[-1]), int(ys[-1]))))
