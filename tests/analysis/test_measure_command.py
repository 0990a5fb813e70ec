import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from maps import NORTH_UP, moved_east, write_map
from PIL import Image
from stacks import FORMATS, SPACING, balls, write_imagej, write_slices

import ahnseg

HEADER = ["image", "class", "pixels", "share", "size", "unit", "objects"]


def table(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def column(path, name):
    return [row[name] for row in table(path)]


def squares(value=1):
    labels = np.zeros((20, 30), np.uint8)
    labels[2:6, 2:7] = labels[10:20, 20:30] = value
    return labels


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path)


def test_a_folder_gives_a_row_for_each_image_and_class(run):
    save("masks/a.png", squares())
    save("masks/b.png", squares(10))
    assert run("measure", "masks", "-o", "t.csv", "--spacing", "0.5um").stdout == ""
    rows = table("t.csv")
    assert list(rows[0]) == HEADER
    assert [list(row.values())[1:] for row in rows[:3]] == [
        ["class 0", "480", "0.8", "120", "um^2", "1"],
        ["class 1", "120", "0.2", "30", "um^2", "2"],
        ["class 10", "0", "0", "0", "um^2", "0"],
    ]
    assert column("t.csv", "image") == ["masks/a.png"] * 3 + ["masks/b.png"] * 3
    assert run("measure", "masks/a.png").stdout.split("\n")[3].split() == [
        "class",
        "1",
        "120",
        "20.00%",
        "2",
    ]
    assert (
        json.loads(run("measure", "-", "--json", stdin="masks/a.png").stdout.split("\n")[1])["size"]
        == 120
    )


@pytest.mark.parametrize("name", FORMATS)
def test_a_stack_is_measured_and_numbered_in_its_own_unit(name, run):
    (values, labels), (write, _, read) = balls(0), FORMATS[name]
    write(f"m{name}", labels)
    write_imagej("image.tif", values)
    run(
        "measure",
        f"m{name}",
        "-o",
        "t.csv",
        "--objects",
        "o.csv",
        "--object-image",
        "n",
        "--images",
        "image.tif",
    )
    unit, scale = ("angstrom^3", 1e12) if name == "a.mrc" else ("um^3", 1)
    assert set(column("t.csv", "unit")) == {unit}
    sizes = np.bincount(labels.ravel()) * np.prod(SPACING) * scale
    assert list(map(float, column("t.csv", "size"))) == pytest.approx(sizes)
    (written,) = Path("n").iterdir()
    numbers = tifffile.imread(written) if name == "a.mrc" else read(written)[0]
    for row in table("o.csv"):
        own = numbers == int(row["object"])
        centre = np.argwhere(own).mean(axis=0) * SPACING * scale ** (1 / 3)
        assert [float(row[f"centre_{axis}"]) for axis in "zyx"] == pytest.approx(centre)
        assert float(row["mean_grey"]) == pytest.approx(values[own].mean())
    assert len(table("o.csv")) == numbers.max() > 3


def test_a_folder_of_slices(run):
    values, labels = balls(0)
    write_slices(Path("labels"), labels)
    write_slices(Path("slices"), values)
    run(
        "measure",
        "labels",
        "--stack",
        "--spacing",
        "2,1,1mm",
        "--images",
        "slices",
        "--objects",
        "o.csv",
    )
    assert sum(map(float, column("o.csv", "size"))) == 2 * labels.size


@pytest.mark.parametrize("on_map", [False, True])
def test_an_image_of_very_many_numbers(on_map, run, monkeypatch):
    monkeypatch.setattr("ahnseg.io.formats.tiff_writing._TILED_FROM_BYTES", 1)
    labels = np.zeros((530, 530), np.uint8)
    labels[::2, ::2] = 1
    write_map("a.tif", labels) if on_map else save("a.tif", labels)
    run("measure", "a.tif", "--object-image", "n.tif", "--only", "1")
    assert np.array_equal(tifffile.imread("n.tif")[::2, ::2].ravel(), np.arange(265**2) + 1)
    if on_map:
        with rasterio.open("n.tif") as file:
            assert (file.crs.to_epsg(), file.transform) == (32632, NORTH_UP)


@pytest.mark.parametrize(
    ("write", "pixels"),
    [
        (lambda: write_map("a.tif", squares(), 0), ["120"]),
        (lambda: write_map("a.tif", np.where(squares(), np.nan, 3).astype("f4")), ["480"]),
        (lambda: write_map("a.tif", np.where(squares(), -9999, 3).astype("i2"), -9999), ["480"]),
        (lambda: write_map("a.tif", np.dstack([squares(9)] * 3 + [squares(255)])), ["120"]),
        (lambda: save("a.tif", squares(255)), ["480", "120"]),
        (lambda: save("a.tif", np.dstack([squares(255), squares(), squares(0)])), ["480", "120"]),
        (lambda: write_map("a.tif", squares(0), 0), []),
    ],
)
def test_no_data_is_left_out(write, pixels, run):
    write()
    run("measure", "a.tif", "-o", "t.csv", "--objects", "o.csv", "--plot", "p.png")
    assert column("t.csv", "pixels") == pixels
    assert sum(map(float, column("t.csv", "share"))) == bool(pixels)


def test_a_255_that_is_left_out_is_named(run):
    save("a.png", squares(255) + np.eye(20, 30, 7, np.uint8) * (squares() == 0))
    save("b.png", squares(255))
    said = run("measure", "a.png", "b.png", "-o", "t.csv").stderr
    assert ("a.png: the value 255 is left out" in said, "b.png" in said) == (True, False)
    assert column("t.csv", "class")[-1] == "class 255"
    run("measure", "a.png", "b.png", "-o", "t.csv", "--ignore-index", "none")
    assert column("t.csv", "pixels")[2::3] == ["120", "120"]


def test_names_stay_text(run, tmp_path):
    save("=1+1.png", squares())
    write_map("image.tif", np.dstack([squares()] * 2).astype("f4") - 2, names=["@band", "@band"])
    (tmp_path / "c.csv").write_text('name\n=SUM(A1)\n"-é, $x^$"\n', encoding="utf-8")
    flags = "-o", "t.csv", "--objects", "o.csv", "--plot", "p.svg", "--images", "image.tif"
    run("measure", "=1+1.png", "--classes", "c.csv", *flags)
    for path in ("t.csv", "o.csv"):
        assert set(column(path, "class")) == {"'=SUM(A1)", "'-é, $x^$"}
        assert set(column(path, "image")) == {"'=1+1.png"}
    assert column("o.csv", "mean_@band_2") == ["-2", "-1", "-1"]
    assert set(column("t.csv", "unit")) == {"ha"}
    save("a\x1b[2J.png", squares())
    assert "a\\x1b[2J.png" in run("measure", "a\x1b[2J.png").stdout


def test_images_are_paired_by_name_and_a_bad_file_costs_no_other(run, tmp_path):
    for name, grey in (("a", 10), ("b", 20), ("c", 30)):
        save(f"photos/day/{name}.png", squares(grey))
    for name in ("a_mask", "b", "d"):
        save(f"masks/day/{name}.png", squares())
    (tmp_path / "masks/day/c.png").write_bytes(b"\x89PNG")
    flags = "-r", "--images", "photos", "--objects", "o.csv", "--only", "1", "--object-image", "n"
    errors = run("measure", "masks", *flags, status=1).stderr
    assert "d.png: no single image" in errors and "c.png: not an image" in errors
    assert column("o.csv", "mean_grey") == ["10", "10", "20", "20"]
    assert sorted(path.name for path in Path("n/day").iterdir()) == [
        "a_mask.objects.tif",
        "b.objects.tif",
    ]


def test_an_image_that_covers_part_of_the_labels_leaves_their_sizes_alone(run):
    write_map("labels.tif", squares())
    write_map("image.tif", squares(7)[:, 10:], transform=moved_east(10))
    run("measure", "labels.tif", "--images", "image.tif", "--objects", "o.csv", "--only", "1")
    found = [(row["pixels"], row["mean_grey"]) for row in table("o.csv")]
    assert found == [("20", ""), ("100", "7")]


@pytest.mark.parametrize(
    ("arguments", "message", "status"),
    [
        ("-o a.png b.png", "end the name in .csv", 2),
        ("a.png --plot a.png", "is an input", 2),
        ("a.png -o c.csv --classes c.csv", "is an input", 2),
        ("a.png -o t.csv --objects t.csv", "named for two outputs", 2),
        ("a.png b.png --object-image n.tif", "give a folder", 2),
        ("a.png b.png --images a.png", "give a folder", 2),
        ("a.png --object-image n.png", "end the name in .tif", 1),
        ("a.png --only tree -o t.csv", "unknown class", 2),
        ("missing.png -o t.csv", "no such file", 1),
        ("empty -o t.csv", "holds no masks", 1),
        ("a.geojson -o t.csv", "a.geojson", 1),
    ],
)
def test_mistakes_are_named_and_nothing_is_replaced(arguments, message, status, run, tmp_path):
    save("a.png", squares())
    save("b.png", squares())
    for name in ("c.csv", "t.csv", "a.geojson"):
        Path(name).write_text("name\nx\ny\n")
    Path("empty").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    assert message in run("measure", *arguments.split(), status=status).stderr
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


def figures(path):
    return [list(row.values())[1:] for row in table(path)]


def test_our_own_results_count_once_with_their_names_and_scale(run, streets, street_model):
    photo = np.array(Image.open(next((streets / "test/images").iterdir())).convert("RGB"))
    photo[:5] = 0
    write_map("photos/map.tif", photo, 0)
    save("photos/plain.png", photo)
    segment = "segment", "photos", "-o", "photos", "--model", street_model, "--overlay", "-j1"
    run(*segment, "--export", "table", "--export", "mask")
    run("measure", "photos", "--images", "photos", "-o", "t.csv", "--objects", "o.csv")
    assert figures("t.csv") == figures("photos/ahnseg-table.csv")
    assert column("t.csv", "class") == [*ahnseg.load_model(street_model).class_names] * 2
    assert column("t.csv", "unit") == ["ha"] * 4 + ["pixels"] * 4
    assert sum(map(int, column("t.csv", "pixels")[:4])) == photo[5:, :, 0].size
    run("measure", *sorted(Path("photos").glob("map.*.*")), "-o", "all.csv")
    run("measure", "photos/map.labels.png", "-o", "png.csv")
    shutil.copy("photos/map.labels.tif", "moved.tif")
    run("measure", "moved.tif", "-o", "moved.csv")
    for path in ("all.csv", "png.csv", "moved.csv"):
        assert figures(path) == figures("photos/map.table.csv"), path
    for path in ("photos/map.labels.tif", "moved.tif"):
        run("measure", path, "-o", "rest.csv", "--ignore-index", "0")
        assert column("rest.csv", "pixels") == column("t.csv", "pixels")[1:4]
        assert sum(map(float, column("rest.csv", "share"))) == pytest.approx(1)
    assert run(*segment, "--export", "table").stdout.count("skipped") == 2

    Path("photos/ahnseg-table.csv").write_text("my own notes")
    run(*segment, "--export", "table", "--config", "unaries")
    assert [path.read_text() for path in Path("photos").glob("*.bak")] == ["my own notes"]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mrc", "a.ome.zarr", "a.npy"])
def test_our_stacks_get_their_names_from_the_report(name, run, tmp_path):
    values, labels = balls(0, (6, 20, 24))
    (FORMATS[name][0] if name in FORMATS else np.save)(name, values)
    write_imagej("rough.tif", labels * 100)
    (tmp_path / "c.csv").write_text("name,index\nresin,0\nbright,100\ndark,200\n")
    flags = ["--axes", "ZYX", "--spacing", "2,1,1nm"] if name == "a.npy" else []
    run(
        "segment",
        name,
        "--labels",
        "rough.tif",
        "--classes",
        "c.csv",
        "--export",
        "table",
        "-o",
        "r",
        *flags,
    )
    run("measure", "r", "-o", "t.csv")
    assert figures("t.csv") == figures("r/a.table.csv")
    assert column("t.csv", "class")[:2] == ["resin", "bright"]
    assert column("t.csv", "unit")[0].endswith("^3")


@pytest.mark.parametrize("bands", [3, 4])
def test_our_results_in_colours(bands, run):
    save("a.png", squares(200))
    save("rough.png", np.dstack([squares(255), squares(), squares(0), squares(255)][:bands]))
    run("segment", "a.png", "--labels", "rough.png", "--export", "table", "-o", "r")
    run("measure", "r", "-o", "t.csv")
    assert figures("t.csv") == figures("r/a.table.csv")
    assert column("t.csv", "pixels") == ["480", "120"]


def test_a_segmentation_can_be_given_a_spacing():
    result = ahnseg.refine_labels(squares(200), squares(7))
    row = ahnseg.measure(result, spacing=(2, 3), image=squares(200)).objects[1]
    assert [row[key] for key in ("class", "size", "unit", "mean_grey")] == [
        "class 7",
        120,
        "unit^2",
        200,
    ]
