"""Labels that tell objects apart give the same instance map, in whatever form they are saved."""

import json
import shutil

import numpy as np
import pytest
import shapely
from annotation_files import coco, labelme, write_json, write_photo
from maps import write_map, write_shapes
from particles import are_same_objects, particles, write_particles
from PIL import Image

import ahnseg
from ahnseg.image.instances import UNKNOWN


def objects_of(root=None, **keywords):
    dataset = ahnseg.open_dataset("folder", root, **keywords)
    image = (sample := dataset.samples[0]).decoded()
    return sample.objects(image, sample.truth(image, dataset.classes))


def in_colours(objects):
    return (
        np.random.default_rng(0).integers(1, 256, (99, 3), np.uint8)[objects]
        * (objects > 0)[..., None]
    )


FORMS = {
    "p0.png": lambda objects: objects * 1000,
    "p0_cp_masks.png": lambda objects: np.where(objects == 1, 255, objects).astype(np.uint8),
    "p0.tif": lambda objects: objects.astype(np.float32),
    "P0.PNG": in_colours,
}


@pytest.mark.parametrize("name", FORMS)
def test_an_instance_map_is_read_in_any_form(name, tmp_path):
    (write_particles(tmp_path, [0]) / "instances/p0.png").unlink()
    Image.fromarray(FORMS[name](truth := particles(0)[1])).save(tmp_path / "instances" / name)
    assert are_same_objects(objects_of(tmp_path), truth)
    assert objects_of(tmp_path, instances=False) is None


def test_numbered_masks_need_no_other_masks(tmp_path):
    truth = particles(0)[1]
    write_particles(tmp_path, [0], ["instances"])
    assert are_same_objects(objects_of(tmp_path), truth)
    (tmp_path / "instances").rename(tmp_path / "masks")
    with pytest.raises(ahnseg.AhnsegError, match="pass `instances` to tell the objects apart"):
        objects_of(tmp_path)
    assert are_same_objects(objects_of(tmp_path, instances=True), truth)
    assert objects_of(tmp_path, merge_objects=True) is None
    (tmp_path / "classes.csv").write_text("name\nresin\ngrain\n")
    assert ahnseg.open_dataset("folder", tmp_path, instances=True).classes.names == (
        "resin",
        "grain",
    )


def test_instances_are_found_when_the_splits_lie_inside(tmp_path):
    write_particles(tmp_path / "flat", [0])
    for part in ("images", "masks", "instances"):
        shutil.copytree(tmp_path / "flat" / part, tmp_path / "data" / part / "train")
    assert are_same_objects(objects_of(tmp_path / "data"), particles(0)[1])
    assert not ahnseg.open_dataset("folder", tmp_path / "data").findings.warnings


def test_what_is_no_instance_map_is_refused(tmp_path, run):
    write_particles(tmp_path, range(4))
    (tmp_path / "instances/p3.png").unlink()
    said = run("train", "--root", tmp_path, "--no-hold-out", status=1).stderr
    assert "p3.png: has no instance map" in said and "--no-instances" in said
    Image.fromarray(particles(3)[1][1:]).save(tmp_path / "instances/p3.png")
    assert "p3.png: is 96×71" in run("train", "--root", tmp_path, status=1).stderr
    shutil.copytree(tmp_path / "masks", tmp_path / "instances", dirs_exist_ok=True)
    assert "as if they were classes" in run("train", "--root", tmp_path, status=1).stderr


def box(left, right):
    return [[left, 2], [right, 2], [right, 9], [left, 9]]


def test_a_labelme_group_is_one_object(tmp_path):
    write_photo(tmp_path / "a.png")
    document = labelme([])
    document["shapes"] = [
        {"label": "cell", "points": box(left, left + 3), "group_id": group}
        for left, group in ((0, 7), (4, None), (8, None), (12, 7))
    ]
    write_json(tmp_path / "a.json", document)
    assert objects_of(tmp_path, instances=True)[5, 1:18:4].tolist() == [1, 2, 3, 1, 0]
    assert objects_of(tmp_path) is None


@pytest.mark.parametrize(("more", "expected"), [({}, UNKNOWN), ({"attributes": {}}, 2)])
def test_a_coco_crowd_is_left_out_but_a_mask_from_cvat_is_not(more, expected, tmp_path):
    write_photo(tmp_path / "a.png")
    document = coco([(7, [np.ravel(box(*sides)).tolist()]) for sides in ((0, 8), (8, 12))])
    document["annotations"][1] |= {"iscrowd": 1, **more}
    (tmp_path / "a.json").write_text(json.dumps(document))
    assert objects_of(tmp_path, instances=True)[5, [3, 10, 14]].tolist() == [1, expected, 0]


@pytest.mark.parametrize("field", ["class", "building_id"])
def test_each_shape_on_a_map_is_an_object(field, tmp_path):
    image = write_map(tmp_path / "a.tif", particles(0)[0])
    houses = [
        (shapely.box(x, 5, x + 10, 20), {field: "house" if field == "class" else x})
        for x in (0, 10)
    ]
    given = {"images": image, "masks": write_shapes(tmp_path / "a.gpkg", houses), "instances": True}
    assert objects_of(**given)[9, [5, 15, 25]].tolist() == [1, 2, 0]
    assert objects_of(**given, ignore_uncovered=True)[9, 25] == UNKNOWN
    given["masks"] = write_shapes(tmp_path / "b.geojson", [(shapely.Point(3, 3), {"class": "a"})])
    with pytest.raises(ahnseg.AhnsegError, match="have no outline"):
        objects_of(**given)
