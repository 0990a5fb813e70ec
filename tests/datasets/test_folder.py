import io

import numpy as np
import pytest
from PIL import Image
from scenes import COLOURS, NAMES, street, write_pair, write_streets

from ahnseg import AhnsegError, open_dataset

PHOTO, TRUTH = street(0)
TABLE = """name,index,color,ignore
ciel bleuté,0,#4682b4,no
road,1,128 64 128,
house,2,#464646,
pole,3,#faaa1e,yes
"""


def palette_mask(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(colours.tobytes())
    return image


def decoded(root, masks, table=None, **options):
    for number, mask in enumerate(masks):
        write_pair(root, number, PHOTO, mask)
    if table:
        (root / "classes.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    dataset = open_dataset("folder", root, **options)
    return dataset.classes, [sample.load(dataset.classes)[1] for sample in dataset.samples]


def test_index_palette_and_rgb_masks_read_alike(tmp_path):
    reordered = palette_mask(3 - TRUTH, COLOURS[::-1])
    masks = [TRUTH, TRUTH.astype(np.uint16), np.dstack([TRUTH] * 3), COLOURS[TRUTH], reordered]
    classes, labels = decoded(tmp_path, masks, TABLE)
    assert classes.names == ("ciel bleuté", "road", "house")
    assert all(np.array_equal(found, np.where(TRUTH == 3, 255, TRUTH)) for found in labels)


@pytest.mark.parametrize(
    ("values", "ignore", "expected"),
    [
        ([0, 255, 0, 255], None, [0, 1, 0, 1]),
        ([0, 128, 255, 0], None, [0, 1, 2, 0]),
        ([0, 1, 2, 255], None, [0, 1, 2, 255]),
        ([0, 1, 2, 255], [], [0, 1, 2, 3]),
        ([0, 7, 9, 26], [0], [255, 0, 1, 2]),
    ],
)
def test_classes_are_inferred(tmp_path, values, ignore, expected):
    _, labels = decoded(tmp_path, [np.uint8(values)[TRUTH]], ignore_index=ignore)
    assert np.array_equal(labels[0], np.uint8(expected)[TRUTH])


def test_inferred_classes_keep_the_masks_colours(tmp_path):
    classes, _ = decoded(tmp_path / "p", [palette_mask(TRUTH, COLOURS)])
    assert np.array_equal(classes.colours, COLOURS)
    masks = [palette_mask(TRUTH, COLOURS), palette_mask(3 - TRUTH, COLOURS[::-1])]
    classes, labels = decoded(tmp_path / "q", masks)
    assert all(np.array_equal(np.array(classes.colours)[each], COLOURS[TRUTH]) for each in labels)


@pytest.mark.parametrize("table", ["name\nrest\nroad", "name,index\nrest,0\nroad,255"])
def test_black_and_white_masks_with_two_names(tmp_path, table):
    classes, labels = decoded(tmp_path, [TRUTH == 1, np.uint8(255 * (TRUTH == 1))], table)
    assert classes.names == ("rest", "road")
    assert all(np.array_equal(found, TRUTH == 1) for found in labels)


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace("\n", ",notes\n").encode(),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
        ("sep=,\nMy classes\n\n" + TABLE.replace("\n", "\n,,,\n")).encode(),
        TABLE.replace("name,index,color,ignore", " Name , INDEX,Colour,Ignore").encode(),
    ],
)
def test_class_files_as_people_save_them(tmp_path, content):
    assert (
        decoded(tmp_path / "a", [TRUTH], content)[0] == decoded(tmp_path / "b", [TRUTH], TABLE)[0]
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("\n".join(NAMES), "no `name` column"),
        ("name,color", "lists 0 class"),
        ("name\na\0\nb", "not a text file"),
        ("name,indx\na,0\nb,1", "'indx' is unknown"),
        ("name,color\na,128,0,0", "line 2: more cells"),
        ("name,color\na,300 0 0", "line 2: the color"),
        ("name,index\na,0\nb,0", "used twice"),
        ("name,index\na,0\nb,", "only some"),
        ("name,ignore\na,maybe", "yes or no"),
    ],
)
def test_class_file_mistakes_are_named(tmp_path, table, message):
    with pytest.raises(AhnsegError, match=rf"classes\.csv: .*{message}"):
        decoded(tmp_path, [TRUTH], table)


def once_a_jpeg(pixels):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG")
    return np.asarray(Image.open(buffer))


def test_every_problem_is_named_at_once(tmp_path):
    write_streets(tmp_path, range(3))
    write_pair(tmp_path, "colour", PHOTO, np.uint8([*COLOURS[:3], [1, 2, 3]])[TRUTH])
    write_pair(tmp_path, "lossy", PHOTO, once_a_jpeg(COLOURS[TRUTH]))
    write_pair(tmp_path, "size", PHOTO, TRUTH[1:])
    (tmp_path / "masks/s0.png").rename(tmp_path / "masks/orphan.png")
    (tmp_path / "masks/s1.png").unlink()
    Image.fromarray(TRUTH).save(tmp_path / "masks/s1.jpg")
    (tmp_path / "images/Thumbs.db").write_text("x")
    (tmp_path / "classes.csv").write_text(TABLE, "utf-8")
    with pytest.raises(AhnsegError, match="6 problems") as caught:
        open_dataset("folder", tmp_path)
    for line in [
        "colour.png: unknown colour #010203",
        "once a JPEG",
        "size.png: the mask is 72×53",
        "orphan.png: no image",
        "s0.png: no mask",
        "s1.jpg: the mask is a JPEG",
    ]:
        assert line in str(caught.value)


def test_jpeg_damage_is_not_taken_for_classes(tmp_path):
    with pytest.raises(AhnsegError, match=r"1\.png: .*once a JPEG"):
        decoded(tmp_path, [85 * TRUTH, once_a_jpeg(np.uint8(255 * (TRUTH == 2)))])


def test_a_plain_folder_is_split_by_the_seed(tmp_path):
    write_streets(tmp_path, range(10))
    dataset = open_dataset("folder", tmp_path)
    parts = [dataset.split(name) for name in ("train", "val", "test")]
    assert [len(part) for part in parts] == [6, 2, 2]
    assert set(sum(parts, ())) == set(dataset.samples)
    assert dataset.split("train") == parts[0] != dataset.split("train", seed=1)
