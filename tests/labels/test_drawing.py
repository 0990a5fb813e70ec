"""Strokes, saved in the ways that people save them."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.labels.masks import open_labels_raster
from ahnseg.labels.scribbles import read_drawing

PHOTO = data.chelsea()[:200, :300]
PAINTS = np.array([[255, 0, 0], [0, 255, 0], [0, 0, 255]], np.uint8)
STROKES = np.full(PHOTO.shape[:2], VOID, np.uint8)
STROKES[30:39, 20:200], STROKES[80:170, 60:69], STROKES[120:129, 130:280] = 0, 1, 2
PAINTED = STROKES != VOID
NEAREST = STROKES[tuple(ndimage.distance_transform_edt(~PAINTED, return_indices=True)[1])]
SOFT = ndimage.gaussian_filter(PAINTED.astype(float), 1)


def drawing_of(given, photo, ignore):
    return read_drawing(open_labels_raster(given), photo, ignore)


def layer(alpha):
    return Image.fromarray(np.dstack([PAINTS[NEAREST], np.uint8(255 * alpha)]))


def painted_on(under, alpha):
    return Image.alpha_composite(under.convert("RGBA"), layer(alpha)).convert("RGB")


def palette_map(transparency=None):
    image = Image.fromarray(STROKES + 1)
    image.putpalette([0, 0, 0, *PAINTS.ravel()])
    if transparency is not None:
        image.info["transparency"] = transparency
    return image


COPY, WHITE = Image.fromarray(PHOTO), Image.new("RGB", (300, 200), "white")
IN_COLOUR = {
    "hard layer.png": (layer(PAINTED), "transparent"),
    "soft layer.png": (layer(SOFT), "transparent"),
    "faint layer.png": (layer(0.3 * SOFT), "transparent"),
    "hard copy.png": (painted_on(COPY, PAINTED), "the same as the image"),
    "soft copy.png": (painted_on(COPY, SOFT), "the same as the image"),
    "copy.jpg": (painted_on(COPY, SOFT), "the same as the image"),
    "white canvas.png": (painted_on(WHITE, SOFT), "the commonest colour"),
    "white canvas.jpg": (painted_on(WHITE, SOFT), "the commonest colour"),
}


@pytest.mark.parametrize("name", IN_COLOUR)
def test_each_paint_is_one_class_and_soft_edges_are_none(name, tmp_path):
    image, unpainted = IN_COLOUR[name]
    image.save(tmp_path / name)
    drawing = drawing_of(tmp_path / name, PHOTO, None)
    assert unpainted in drawing.unpainted
    assert len(drawing.values.colours) == 3
    for slot, colour in enumerate(drawing.values.colours):
        paint = np.argmax(colour)
        assert np.abs(PAINTS[paint] - np.array(colour)).max() < 30
        assert ndimage.binary_dilation(paint == STROKES, iterations=2)[drawing.slots == slot].all()
        assert np.mean(drawing.slots[paint == STROKES] == slot) > 0.5


@pytest.mark.parametrize(
    ("given", "values", "unpainted"),
    [
        (STROKES, (0, 1, 2), "255, the commonest value"),
        (STROKES + 1, (1, 2, 3), "0, the commonest value"),
        ((STROKES + 1).astype(np.int32), (1, 2, 3), "0, the commonest value"),
        (np.dstack([STROKES + 1] * 3), (1, 2, 3), "0, the commonest value"),
        (palette_map(), (1, 2, 3), "0, the commonest value"),
        (palette_map(transparency=0), (1, 2, 3), "transparent"),
    ],
)
def test_index_maps_keep_their_values(given, values, unpainted):
    drawing = drawing_of(given, PHOTO, None)
    assert (drawing.values.indices, drawing.unpainted) == (values, unpainted)
    assert np.array_equal(drawing.slots, STROKES)


def test_a_named_value_is_unpainted_though_it_is_rare():
    drawing = drawing_of(STROKES + 1, PHOTO, (2,))
    assert (drawing.values.indices, drawing.unpainted) == ((0, 1, 3), "the value 2")
    assert np.array_equal(drawing.slots == VOID, STROKES == 1)


def test_paint_that_the_photo_shows_through_is_refused():
    with pytest.raises(AhnsegError, match="opaque brush"):
        drawing_of(painted_on(COPY, 0.5 * PAINTED), PHOTO, None)


def test_another_photo_is_not_read_as_strokes():
    with pytest.raises(AhnsegError, match="no unpainted part"):
        drawing_of(data.coffee()[:200, :300], PHOTO, None)
