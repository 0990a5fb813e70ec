"""What files declare is followed, leftovers are named, and an odd record costs only itself."""

import json
import re
import shlex
from pathlib import Path

import pytest
from annotation_files import SQUARE, coco, labelme, write_json, write_photo
from PIL import Image

import ahnseg

ROW = "0 0.25 0.25 0.75 0.25 0.75 0.75 0.25 0.75"
TRIANGLE = [[0, 0], [9, 0], [0, 9]]
ONE_FOLDER = "train: images\nval: images\n"


@pytest.fixture
def check(run):
    def report(*flags, status=0):
        found = json.loads(run("data", "check", *flags or ["data"], "--json", status=status).stdout)
        found["names"] = [row["name"] for row in found["classes"][1:]]
        found["images"] = sum(found["splits"].values())
        found["labelled"] = found["classes"][1]["images"] if found["names"] else 0
        found["said"] = "\n".join(found["warnings"] + found["problems"])
        return found

    return report


def write_texts(files):
    for name, text in files.items():
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        Path("data", name).write_text(text)


def write_yolo(files, stems="abc"):
    for stem in stems:
        write_photo(Path(f"data/images/{stem}.png"))
    write_texts({f"labels/{stem}.txt": ROW for stem in stems} | files)


def write_coco(change=None, stems="abc", name="set.json"):
    document = coco([], categories={7: "door"}) | {"images": []}
    for number, stem in enumerate(stems):
        write_photo(Path(f"data/{stem}.png"))
        size = {"height": 54, "width": 72}
        document["images"].append({"id": number, "file_name": f"{stem}.png"} | size)
        document["annotations"].append(annotation(number))
    if change:
        change(document)
    write_json(Path("data", name), document)


def annotation(image, category=7, segmentation=(SQUARE,)):
    return {"image_id": image, "category_id": category, "segmentation": segmentation}


def write_labelme(photos_named, folder="data"):
    """From each JSON's stem to the photo that it names. Its class is named after that stem."""
    for stem, named in photos_named.items():
        write_photo(Path(f"data/{stem}.png"))
        write_json(Path(folder, f"{stem}.json"), labelme([(stem, None, TRIANGLE)], named))


@pytest.mark.parametrize(
    ("place", "line"),
    [
        ("first.txt", "./images/{}.png"),
        ("lists/first.txt", "../images/{}.png"),
        ("lists/first.txt", "images/{}.png"),
        ("first.txt", r"C:\elsewhere\images\{}.png"),
        ("first.txt", "{}"),
    ],
)
def test_yolo_splits_may_be_lists_of_any_name(check, place, line):
    other = place.replace("first", "second")
    lists = {place: "\n".join(map(line.format, "ab")), other: line.format("c")}
    write_yolo(lists | {"data.yaml": f"train: /gone/{place}\nvalid: {other}\nnames: [x]"}, "abcd")
    report = check()
    assert report["splits"] == {"train": 2, "val": 1, "test": 0}
    assert "d.png: has no annotations" in report["said"] and "d.txt" in report["said"]


def test_a_yolo_list_of_whole_paths_leaves_nothing_over(check):
    paths = "\n".join(str(Path(f"data/images/{stem}.png").absolute()) for stem in "abc")
    write_yolo({"all.txt": paths, "data.yaml": "train: all.txt\nval: images\nnames: [x]"})
    report = check()
    assert (report["labelled"], report["said"]) == (3, "")


def test_a_yolo_list_names_what_it_lacks_and_what_it_shares(check):
    lists = {"t.txt": "images/a.png\nimages/b.png\nimages/z.png", "v.txt": "b.png\nc.png"}
    write_yolo(lists | {"data.yaml": "train: t.txt\nval: v.txt\nnames: [x]"})
    report = check()
    assert report["splits"] == {"train": 1, "val": 2, "test": 0}
    assert "t.txt: line 3: names the image 'images/z.png'" in report["said"]
    assert "b.png: is in two splits, and counts as val" in report["said"]


NOTES = json.dumps({"categories": [{"id": 3, "name": "stem"}, {"id": 0, "name": "leaf"}]})


@pytest.mark.parametrize(
    ("files", "unused"),
    [
        ({"classes.txt": "leaf\nstem\n"}, None),
        ({"labels/classes.txt": "leaf"}, None),
        ({"obj.names": "leaf"}, None),
        ({"notes.json": NOTES, "classes.txt": "leaf\nstem"}, None),
        ({"notes.json": NOTES, "classes.txt": "stem\nleaf"}, "classes.txt"),
        ({"notes.json": "{", "classes.txt": "leaf"}, "notes.json: is not valid JSON"),
        ({"data.yaml": f"{ONE_FOLDER}nc: 1", "classes.txt": "leaf"}, None),
        ({"data.yaml": f"{ONE_FOLDER}names: own.txt", "own.txt": "leaf"}, None),
        ({"data.yaml": f"{ONE_FOLDER}names: [leaf]", "classes.txt": "stem"}, "classes.txt"),
        ({"data.yaml": f"{ONE_FOLDER}names: [leaf]\nnc: 2"}, "`nc`"),
    ],
)
def test_yolo_classes_are_named_as_the_exporter_says(check, files, unused):
    write_yolo(files)
    report = check()
    assert report["names"] == ["leaf"]
    assert unused in report["said"] if unused else not report["said"]


def test_yolo_rows_may_end_in_a_confidence(check):
    write_yolo({"classes.txt": "x", "labels/a.txt": f"{ROW} 0.9\n0 0.5 0.5 0.1 0.1 0.8"})
    report = check()
    assert report["classes"][1]["share"] == pytest.approx(0.25, abs=0.01)
    assert "a.txt: its rows end in a confidence" in report["said"]
    assert "a.txt: boxes with no outline are left out (1 in all)" in report["said"]


def test_a_yolo_pose_set_is_called_that(run):
    write_yolo({"data.yaml": f"{ONE_FOLDER}names: [x]\nkpt_shape: [2, 2]"})
    assert "data.yaml: is a pose set" in run("data", "check", "data", status=1).stderr


@pytest.mark.parametrize("name", ["c.txt", "c.webp.png.txt", "C.WEBP.txt"])
def test_a_yolo_label_file_that_a_converter_misnamed_finds_its_photo(check, name):
    write_yolo({"classes.txt": "x", f"labels/{name}": ROW}, "ab")
    write_photo(Path("data/images/c.webp.png"))
    report = check()
    assert report["labelled"] == 3 and f"{name}: has no image of its name" in report["said"]


def test_yolo_leftovers_are_named_on_both_sides(check):
    write_yolo({"classes.txt": "x", "labels/scan.1.txt": ROW}, "ab")
    write_photo(Path("data/images/scan.2.png"))
    report = check()
    assert (report["images"], report["labelled"]) == (3, 2)
    assert "scan.1.txt: has no image" in report["said"]
    assert "scan.2.png: has no label file" in report["said"]


@pytest.mark.parametrize("row", ["7" + ROW[1:], f"{ROW} 0.5", "0 1 2 3 4 5 6", "0 a b c d e f"])
def test_an_odd_yolo_row_costs_only_itself(check, row):
    write_yolo({"classes.txt": "x", "labels/b.txt": f"{ROW}\n{row}"})
    report = check()
    assert report["labelled"] == 3
    assert re.search(r"b\.txt: line 2: .*\(the shape is left out\)", report["said"])


def added(key, record):
    return lambda document: document[key].append(record)


@pytest.mark.parametrize(
    ("change", "images", "said"),
    [
        (added("images", {"id": 9, "file_name": "a.png"}), 3, "a.png twice"),
        (added("images", {"id": 0, "file_name": "a.png"}), 3, "a.png twice"),
        (added("images", {"id": 9, "file_name": "gone.png"}), 3, "'gone.png', which is not in"),
        (added("images", None), 3, "no valid `file_name`"),
        (added("annotations", annotation(9)), 3, "annotation 4: the image_id '9' is not listed"),
        (added("annotations", annotation(0, 8)), 3, "the category_id '8' is not listed"),
        (added("annotations", annotation(0, 7, [[1, 2, 3]])), 3, "image 'a.png': a shape's"),
        (added("annotations", annotation(0, 7, {"size": [54, 72], "counts": [1]})), 3, "add up"),
        (added("annotations", "text"), 3, "annotation 4"),
        (lambda it: it["images"][1].update(width=70), 2, "70×54 but b.png is 72×54"),
        (lambda it: it["images"].pop(), 2, "c.png: has no annotations"),
        (lambda _: Path("data/b.png").write_text("broken"), 2, "b.png"),
    ],
)
def test_an_odd_coco_record_costs_only_itself(check, change, images, said):
    write_coco(change)
    report = check()
    assert report["images"] == report["labelled"] == images and said in report["said"]


def test_photos_that_share_a_coco_id_get_neither_ones_shapes(check):
    write_coco(lambda it: it["images"][1].update(id=0), "abcde")
    report = check()
    assert report["images"] == 3 and "listed twice, once for 'b.png'" in report["said"]


def test_a_photo_in_two_coco_splits_is_held_out(check):
    write_coco(stems="abc", name="train.json")
    write_coco(stems="cd", name="val.json")
    report = check()
    assert report["splits"] == {"train": 2, "val": 2, "test": 0}
    assert "train.json: annotates data/c.png, as data/val.json does" in report["said"]


@pytest.mark.parametrize(
    "named",
    [
        {"a": "IMG_1.png", "b": "IMG_2.png"},
        {"a": "a.png", "b": "a.png"},
        {"a": "b.png", "b": "a.png"},
        {"a": "a.jpg", "b": "b.png"},
    ],
    ids=["renamed", "copied", "swapped", "converted"],
)
def test_a_stale_labelme_path_gives_way_to_the_photo_beside_it(check, named):
    write_labelme(named)
    assert "has the stale imagePath" in check()["said"]
    samples = ahnseg.open_dataset("folder", "data").samples
    assert [(s.image.path.stem, s.mask.path.stem) for s in samples] == [("a", "a"), ("b", "b")]


def test_a_labelme_path_that_leads_to_a_photo_of_nobody_elses_is_followed(check):
    write_labelme({"a": "other.png"})
    write_photo(Path("data/other.png"))
    said = check()["said"]
    assert "is read as data/other.png's" in said and "a.png: has no annotations" in said


def test_odd_labelme_files_and_shapes_cost_only_themselves(check):
    write_labelme({"a": "a.png", "b": "b.png", "c": "c.png"})
    shapes = [("a", None, [[5, 5]]), ("a", "cuboid", TRIANGLE)]
    write_json(Path("data/b.json"), labelme(shapes, "b.png"))
    Path("data/c.json").write_text("{")
    report = check()
    assert (report["layout"], report["images"], report["labelled"]) == ("labelme", 2, 2)
    assert "'cuboid'" in report["said"] and "c.json: is not valid JSON" in report["said"]


def test_the_terminal_counts_what_the_report_names(check, run):
    write_coco()
    for number in range(25):
        Image.new("L", (2, 2)).save(f"data/spare {number}.png")
    assert len(check()["warnings"]) == 25
    printed = run("data", "check", "data").stderr.splitlines()
    assert len(printed) == 11 and "15 more like it; `ahnseg data check --json`" in printed[-1]


@pytest.mark.parametrize("kind", ["COCO", "labelme"])
@pytest.mark.parametrize("place", ["elsewhere", "data/inner"])
def test_the_remedy_for_missing_photos_works(check, kind, place):
    if kind == "COCO":
        write_coco()
    else:
        write_labelme({"a": "a.png", "b": "b.png", "c": "old.png"})
    Path("away").mkdir()
    for photo in list(Path("data").glob("*.png")):
        photo.rename(Path("away", photo.name))
    report = check(status=1)
    assert report["layout"] == kind
    assert "pass its folder as --images and the annotations as --masks" in report["said"]
    Path("away").rename(place)
    assert check("--images", place, "--masks", "data")["images"] == 3


def test_the_remedy_for_rival_coco_files_works(check):
    write_coco(name="old.json")
    write_coco(name="new.json")
    assert "pass the one to use as --root" in check(status=1)["said"]
    assert check("--root", "data/new.json")["images"] == 3


def test_the_flags_suggested_for_an_unknown_layout_work(check, run):
    for stem in "abc":
        write_photo(Path(f"data/my scans/{stem}.png"))
        Path("data/drawn").mkdir(exist_ok=True)
        Image.linear_gradient("L").resize((72, 54)).point(lambda v: v > 99).save(
            f"data/drawn/{stem}.png"
        )
    flags = run("data", "check", "data", status=1).stderr.partition("pass ")[2]
    assert check(*shlex.split(flags))["images"] == 3
