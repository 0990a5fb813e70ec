"""A rerun notices all that it reads, and its tables describe the inputs that exist."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from maps import write_map, write_shapes
from scenes import street, write_streets

COMMAND = "--labels", "in/masks", "-o", "out", "--export=table", "--export=coco", "--config=unaries"


def rows(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def listed():
    """The photos in the summary, the joined table and the joined COCO file, which must agree."""
    photos = [Path(row["input"]).name for row in rows("summary.csv") if row["energy"]]
    assert sorted({Path(row["image"]).name for row in rows("ahnseg-table.csv")}) == photos
    coco = json.loads(Path("out/ahnseg-coco.json").read_text())
    assert [image["file_name"] for image in coco["images"]] == photos
    return photos


@pytest.fixture
def batch(run):
    write_streets(Path("in"), range(3))
    run("segment", "in/images", *COMMAND)
    return lambda status=0: run("segment", "in/images", *COMMAND, status=status)


def test_a_renamed_or_deleted_photo_leaves_the_tables(batch):
    for part in ("images", "masks"):
        Path("in", part, "s1.png").rename(Path("in", part, "t.png"))
        Path("in", part, "s2.png").unlink()
    batch()
    assert listed() == ["s0.png", "t.png"]
    assert len(rows("summary.csv")) == 2


def test_a_photo_that_now_fails_leaves_the_joined_files(batch):
    Path("in/images/s1.png").write_text("damaged")
    batch(status=1)
    assert listed() == ["s0.png", "s2.png"]


def test_photos_that_moved_with_their_results_stay(batch, run, tmp_path, monkeypatch):
    for name in ("in", "out"):
        Path("moved").mkdir(exist_ok=True)
        shutil.move(name, "moved")
    monkeypatch.chdir(tmp_path / "moved")
    run("segment", "in/images/s0.png", *COMMAND)
    assert listed() == ["s0.png", "s1.png", "s2.png"]


def test_a_users_cells_outlive_their_photo(batch):
    checked = [row | {"checked": "yes"} for row in rows("summary.csv")]
    with open("out/summary.csv", "w", newline="") as saved:
        csv.writer(saved).writerows([checked[0], *(row.values() for row in checked)])
    Path("in/images/s2.png").unlink()
    batch()
    assert listed() == ["s0.png", "s1.png"]
    assert [(row["status"], row["checked"]) for row in rows("summary.csv")][2] == ("missing", "yes")


def test_an_edit_to_a_geopackage_that_is_still_open_is_noticed(run):
    write_map("a.tif", street(0)[0])
    halves = {"sand": shapely.box(0, 0, 36, 54), "water": shapely.box(36, 0, 72, 54)}
    write_shapes(
        "a.gpkg",
        [(shape, {"class": name}) for name, shape in halves.items()],
        layer="areas",
        SPATIAL_INDEX="NO",
    )
    command = "segment", "a.tif", "--labels", "a.gpkg", "--config=unaries"
    with closing(sqlite3.connect("a.gpkg")) as editor:
        editor.execute("PRAGMA journal_mode = WAL")
        assert "sand" in run(*command).stdout
        assert "skipped" in run(*command).stdout
        with editor:
            editor.execute("UPDATE areas SET class = 'forest' WHERE class = 'sand'")
        assert "forest" in run(*command).stdout


def write_ome_part(number, value):
    """One of three slices, which each have a file."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z in range(3)
    )
    description = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:{number}"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="40" '
        f'SizeY="30" SizeZ="3" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
    )
    values = np.full((30, 40), value, np.uint8)
    tifffile.imwrite(
        f"z{number}.ome.tif", values, description=description, metadata=None, ome=False
    )


@pytest.mark.filterwarnings("ignore:.*reading array from closed file")
def test_every_file_of_an_ome_tiff_is_an_input(run):
    for number in range(3):
        write_ome_part(number, number)
    command = "segment", "z0.ome.tif", "--labels", "z0.ome.tif", "--config=unaries"
    assert "class 2" in run(*command).stdout
    assert "skipped" in run(*command).stdout
    write_ome_part(2, 7)
    assert "class 7" in run(*command).stdout
    said = run("measure", "z0.ome.tif", "--object-image", "z1.ome.tif", status=2).stderr
    assert "is an input" in said
