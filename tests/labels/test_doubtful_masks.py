"""What could be misread is read rightly, or refused with advice that works."""

import numpy as np
import pytest
import tifffile
from labels.forms import paletted, write_png
from PIL import Image
from scenes import street, write_pair

from ahnseg import AhnsegError, open_dataset, refine_labels

PHOTO = street(0)[0]
TRUTH = street(0)[1] % 3
RED, GREEN, BLACK = (255, 0, 0), (0, 255, 0), (0, 0, 0)


def read(root, masks=(), table=None, **options):
    for number, mask in enumerate(masks):
        write_pair(root, number, PHOTO, mask)
    if table:
        (root / "classes.csv").write_text(table)
    dataset = open_dataset("folder", root, **options)
    names = np.array([*dataset.classes.names, *["void"] * 256])
    return [names[sample.load(dataset.classes)[1]].tolist() for sample in dataset.samples]


def named(*names, truth=TRUTH):
    return np.array(names)[truth].tolist()


@pytest.mark.parametrize(
    ("values", "table", "options"),
    [
        ([0, 1, 2], "Class ID,name\n2,c\n0,a\n1,b", {}),
        ([0, 1, 2], "name\n# outdoor\na\nb\n// the rest\nc", {}),
        ([0, 1, 2], ",name\n0,a\n1,b\n2,c", {}),
        ([0, 1, 2], "name,ignore\n__ignore__,yes\na,\nb,\nc,", {}),
        ([1, 2, 3], "name,ignore\nvoid,yes\na,\nb,\nc,", {}),
        ([1, 2, 3], "name\na\nb\nc", {"ignore_index": [0]}),
    ],
)
def test_names_land_on_the_right_values(tmp_path, values, table, options):
    assert read(tmp_path, [np.uint8(values)[TRUTH]], table, **options) == [named(*"abc")]


def test_a_first_row_that_is_ignored_takes_255_if_the_others_fill_the_values(tmp_path):
    mask = np.where(street(0)[1] == 3, 255, TRUTH).astype(np.uint8)
    found = read(tmp_path, [mask], "name,exclude\nedge,1\na,0\nb,0\nc,0")
    assert found == [named(*"abc", "void", truth=street(0)[1])]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("name,ignore\nedge,yes\na,\nb,\nc,", {}, "may or may not be counted.*`index`"),
        ("name\na\nb\nc\nd", {"ignore_index": [0]}, "'a' is the value 0.*`index`"),
        ("name,code\na,2\nb,0\nc,1", {}, "'code' may hold the masks' values"),
        ("name,id,trainId\na,2,0\nb,0,1\nc,1,2", {}, "'trainId' may hold"),
        ("name,keep\na,no\nb,yes\nc,yes", {}, "'keep' is unknown"),
    ],
)
def test_tables_that_could_mean_two_things_are_refused(tmp_path, table, options, message):
    with pytest.raises(AhnsegError, match=message):
        read(tmp_path, [TRUTH], table, **options)


def test_no_row_or_column_is_passed_over_without_a_word(tmp_path, caplog):
    read(tmp_path, [TRUTH], "My classes\nname,owner\na,me\n# wet\nb,me\nc,you")
    assert all(word in caplog.text for word in ("line 1 lies above", "line 4 is taken", "owner"))


def test_an_index_with_two_colours_is_no_index(tmp_path):
    masks = [paletted(n == TRUTH, [BLACK, colour]) for n, colour in ((1, RED), (2, GREEN))]
    assert read(tmp_path, masks) == [
        named("#000000", "#ff0000", "#000000"),
        named("#000000", "#000000", "#00ff00"),
    ]
    with pytest.raises(AhnsegError, match="give each class its color"):
        read(tmp_path, table="name\na\nb\nc")
    assert read(tmp_path, table="name,color\na,black\nb,red\nc,lime")[1] == named(*"aac")


@pytest.mark.parametrize(
    ("layer", "expected"),
    [
        ([(*BLACK, 0), (*BLACK, 255), (*GREEN, 255)], ["transparent", "#000000", "#00ff00"]),
        ([(*BLACK, 0), (*RED, 255), (*RED, 0)], ["transparent", "#ff0000", "transparent"]),
        ([(*RED, 0), (*RED, 128), (*RED, 0)], ["transparent", "#ff0000", "transparent"]),
        ([(*BLACK, 0), (*BLACK, 255), (*BLACK, 0)], ["transparent", "class 0", "transparent"]),
        ([(*BLACK, 0), (*RED, 255), (*GREEN, 255)], ["#000000", "#ff0000", "#00ff00"]),
        ([(*BLACK, 0), (*RED, 0), (*GREEN, 0)], ["#000000", "#ff0000", "#00ff00"]),
    ],
)
def test_transparent_is_a_value_of_its_own(tmp_path, layer, expected):
    assert read(tmp_path, [np.uint8(layer)[TRUTH]]) == [named(*expected)]


def test_a_table_must_say_what_transparent_is(tmp_path):
    mask, table = (
        np.uint8([(*BLACK, 0), (*BLACK, 255), (*GREEN, 255)])[TRUTH],
        "name,color,ignore\nb,black,\nc,lime,",
    )
    with pytest.raises(AhnsegError, match="color is `transparent`"):
        read(tmp_path, [mask], table)
    assert read(tmp_path, table=table + "\na,transparent,") == [named(*"abc")]
    assert read(tmp_path, table=table + "\na,transparent,yes") == [named("void", *"bc")]
    refine_labels(PHOTO, Image.fromarray(mask), confidence=1).save(tmp_path / "out.png")
    assert (np.asarray(Image.open(tmp_path / "out.png")) == mask).mean() > 0.99


def test_classes_in_alpha_and_in_pages_are_refused(tmp_path):
    write_pair(tmp_path, "alpha", PHOTO, np.dstack([0 * TRUTH, TRUTH]))
    write_pair(tmp_path, "pages", PHOTO, TRUTH)
    tifffile.imwrite(tmp_path / "masks/pages.png", np.uint8([TRUTH == 1, TRUTH == 2]) * 255)
    with pytest.raises(AhnsegError, match=r"alpha.png: .*alpha band.*\n.*pages.png: .* 2 pages"):
        read(tmp_path)


@pytest.mark.parametrize("table", ["name,index\na,0\nb,1", "name,index\na,0\nb,255", "name\na\nb"])
def test_one_bit_masks_suit_either_numbering(tmp_path, table):
    assert read(tmp_path, [TRUTH == 1], table) == [named(*"aba")]


def test_two_bit_masks_beside_the_greys_that_they_show(tmp_path):
    read(tmp_path, [85 * TRUTH] * 2)
    write_png(tmp_path / "masks/1.png", TRUTH, 2)
    assert read(tmp_path) == [named("class 0", "class 85", "class 170")] * 2


def test_ones_beside_255_are_refused_until_the_user_says(tmp_path):
    with pytest.raises(AhnsegError, match=r"0\.png: holds 0 and 1, but .*1\.png holds 0 and 255"):
        read(tmp_path, [np.uint8(TRUTH == 1), np.uint8(TRUTH == 1) * 255])
    assert read(tmp_path, ignore_index=[255])[1] == named("class 0", "void", "class 0")


@pytest.mark.parametrize("colour", [255, (200, 40, 0)])
def test_smoothed_edges_are_not_classes(tmp_path, colour):
    disc = np.hypot(*(np.indices((108, 144)) - 50)) < 30
    halved = np.multiply.outer(disc.reshape(54, 2, 72, 2).mean(axis=(1, 3)), colour)
    with pytest.raises(AhnsegError, match=r"0\.png: .*resized smoothly"):
        read(tmp_path, [np.uint8(halved.round())])


def test_a_black_mask_among_coloured_ones_is_read_by_colour(tmp_path):
    masks = np.uint8([BLACK, RED, GREEN])[TRUTH], np.zeros((*TRUTH.shape, 3), np.uint8)
    found = read(tmp_path, masks, "name,color\nb,red\nc,lime\na,black")
    assert found == [named(*"abc"), named(*"aaa")]
