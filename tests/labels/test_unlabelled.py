"""Every way in which a mask is read takes the same values for unlabelled."""

import numpy as np
import pytest
from maps import write_map

import ahnseg


def stripes(values):
    """A photo, and a mask with a stripe of each value."""
    columns = np.arange(48) * len(values) // 48
    grey = np.random.default_rng(0).normal(40 + 60 * columns, 4, (32, 48))
    return grey.astype(np.uint8), np.tile(np.array(values, np.int16)[columns], (32, 1))


def opened(folder, values, no_data):
    photo, mask = stripes(values)
    paths = write_map(folder / "a.tif", photo), write_map(folder / "m.tif", mask, no_data)
    return photo, mask, *paths


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "no_data", "classes"),
    [
        ((0, 255), None, (0, 255)),
        ((0, 128, 255), None, (0, 128, 255)),
        ((0, 1, 255), None, (0, 1)),
        ((-1, 0, 1), None, (0, 1)),
        ((0, 1, 2), 0, (1, 2)),
        ((0, 128, 255), 255, (0, 128)),
    ],
)
def test_training_measuring_and_refining_agree(tmp_path, values, no_data, classes):
    photo, mask, image, path = opened(tmp_path, values, no_data)
    assert ahnseg.open_dataset("folder", images=image, masks=path).classes.indices == classes
    assert [row["class"] for row in ahnseg.measure(path).classes] == [f"class {v}" for v in classes]
    assert tuple(np.unique(ahnseg.refine_labels(image, path).labels)) == classes
    labels = mask if no_data is None else np.ma.masked_equal(mask, no_data)
    assert tuple(ahnseg.Segmenter(quick=True).fit(photo, labels).classes_) == classes


@pytest.mark.parametrize(("values", "no_data"), [((1, 255), None), ((0, 1), 0), ((-1, 1), None)])
def test_one_class_beside_an_unlabelled_value_is_not_taken_for_two(tmp_path, values, no_data):
    _, _, image, path = opened(tmp_path, values, no_data)
    with pytest.raises(ahnseg.AhnsegError, match=r"only one class .* pass ignore_index=\[\]"):
        ahnseg.open_dataset("folder", images=image, masks=path)
    assert [row["class"] for row in ahnseg.measure(path).classes] == ["class 1"]
    dataset = ahnseg.open_dataset("folder", images=image, masks=path, ignore_index=[])
    assert dataset.classes.indices == values


@pytest.mark.parametrize("no_data", [255, 0, None])
def test_only_the_declared_value_of_strokes_is_unpainted(tmp_path, no_data):
    photo, truth = stripes((1, 1, 1, 2))
    strokes, hidden = truth.astype(np.uint8), np.zeros(truth.shape, bool)
    hidden[:, 34:38] = True
    given = np.ma.array(strokes, mask=hidden)
    if no_data is not None:
        given = write_map(tmp_path / "strokes.tif", given.filled(no_data), no_data)
    result = ahnseg.segment_scribbles(photo, given, config=ahnseg.Config(features="textons"))
    assert result.report()["scribbles"]["pixels"] == {"class 1": 32 * 34, "class 2": 32 * 10}


def test_strokes_with_two_candidates_for_unpainted_are_refused():
    photo, strokes = stripes((0, 0, 1, 255))
    with pytest.raises(ahnseg.AhnsegError, match="ignore_index=0 or ignore_index=255"):
        ahnseg.segment_scribbles(photo, strokes.astype(np.uint8))
