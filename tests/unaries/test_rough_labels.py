from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import COLOURS, street

from ahnseg import AhnsegError, refine_labels

PHOTO, TRUTH = street(3, 108, 144)
ROUGH = np.roll(np.where(TRUTH == 3, np.roll(TRUTH, 4, 1), TRUTH), 3, 1)
SOLID = TRUTH != 3


def errors(labels, truth=TRUTH):
    return (labels != truth)[SOLID].sum()


def test_outlines_snap_to_the_photo_unless_confidence_is_full():
    assert errors(refine_labels(PHOTO, ROUGH).labels) < errors(ROUGH) / 4
    assert errors(refine_labels(PHOTO, ROUGH, confidence=1).labels) >= 0.9 * errors(ROUGH)


def test_a_true_mask_keeps_its_thin_things():
    assert (refine_labels(PHOTO, TRUTH).labels[TRUTH == 3] == 3).mean() > 0.95


@pytest.mark.parametrize(("void", "ignore"), [(255, None), (-100, None), (9, [9])])
def test_ignored_pixels_are_filled_in(void, ignore):
    holed = TRUTH.astype(int)
    holed[20:90:2] = holed[40:60] = void
    assert errors(refine_labels(PHOTO, holed, ignore_index=ignore).labels) < 0.01 * TRUTH.size


def test_a_smaller_map_is_enlarged():
    assert errors(refine_labels(PHOTO, TRUTH[2::4, 2::4]).labels) < 0.01 * TRUTH.size


def with_palette(values):
    image = Image.fromarray(np.uint8(values)[ROUGH])
    image.putpalette(np.random.default_rng(0).integers(256, size=768).tolist())
    return image


@pytest.mark.parametrize(
    "image",
    [
        with_palette([7, 0, 200, 3]),
        Image.fromarray(np.uint8([0, 128, 255, 0])[ROUGH]),
        Image.fromarray(np.uint8([0, 0, 255, 0])[ROUGH]),
        Image.fromarray(np.uint16([1000, 2, 40000, 0])[ROUGH]),
        Image.fromarray(COLOURS[ROUGH]),
    ],
)
def test_the_output_keeps_the_inputs_numbers_and_colours(run, image):
    Image.fromarray(PHOTO).save("a.png")
    Path("rough").mkdir()
    image.save("rough/a.png")
    run("segment", "a.png", "--labels", "rough", "--overlay", "--explain")
    result, sure = Image.open("a.labels.png"), (ROUGH == TRUTH) & SOLID
    assert not np.array_equal(result, image)
    for view in (np.asarray, lambda each: np.asarray(each.convert("RGB"))):
        assert (view(result)[sure] == view(image)[sure]).mean() > 0.99


def test_names_are_found_by_the_inputs_numbers():
    result = refine_labels(PHOTO, 2 * TRUTH, classes=list("abcdefg"))
    assert result.class_names[result.labels[-1, 0]] == "c"
    assert [each["index"] for each in result.report()["classes"]] == [0, 2, 4, 6]


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (TRUTH.T, {}, "108×144 but the image is 144×108"),
        (TRUTH / 3, {}, "fractions"),
        (np.eye(4)[TRUTH], {}, "scores to refine"),
        (np.full(TRUTH.shape, -1), {}, "every pixel is ignored"),
        (PHOTO, {}, "JPEG|no label map"),
        (TRUTH, {"confidence": 0}, "confidence"),
        (TRUTH, {"classes": ["a", "b"]}, "unknown value 2, 3"),
    ],
)
def test_label_maps_that_do_not_fit_are_refused(labels, options, message):
    with pytest.raises(AhnsegError, match=message):
        refine_labels(PHOTO, labels, **options)


def test_the_input_is_never_replaced_by_its_result(run):
    Image.fromarray(PHOTO).save("a.png")
    Image.fromarray(ROUGH).save("a.labels.png")
    assert "is an input" in run("segment", "a.png", "--labels", ".", status=1).stderr
    assert np.array_equal(Image.open("a.labels.png"), ROUGH)
