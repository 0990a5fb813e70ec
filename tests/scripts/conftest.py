"""A tiny copy of every data set that the benchmarks read, made of synthetic scenes."""

import numpy as np
import pytest
import scenes
import shapely
from maps import write_map, write_shapes
from particles import write_particles
from PIL import Image
from skimage.data import chelsea
from stacks import balls, write_imagej, write_with_pixel_size

import ahnseg
from ahnseg.datasets.msrc import CLASSES

SPLITS = {"train": range(4), "test": range(4, 6)}
# MSRC's sky, road, building and sign.
AS_MSRC = np.array([5, 16, 0, 12], np.uint8)
CAT = CLASSES.names.index("cat")


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def write_field(root):
    for split, seeds in SPLITS.items():
        scenes.write_streets(root / split, seeds)
    for seed in SPLITS["train"]:
        save(root / f"scribbles/s{seed}.png", scenes.strokes_on(scenes.street(seed)[1]))


def write_msrc(data):
    for seed in range(6):
        photo, labels = scenes.street(seed)
        labels = AS_MSRC[labels]
        if seed == 5:  # the bundled model knows a real cat, but only guesses at drawn streets
            photo, labels = chelsea()[::4, ::4], np.full((75, 113), CAT, np.uint8)
        colours = np.array(CLASSES.colours, np.uint8)[labels]
        save(data / f"msrc/Images/{seed}.png", photo)
        save(data / f"msrc/GroundTruth/{seed}_GT.png", colours)
        save(data / f"msrc-precise/{seed}.png", labels)
    for name, listed in (("Train", "0 1 2"), ("Validation", "3"), ("Test", "4 5")):
        (data / f"msrc/{name}.txt").write_text(listed.replace(" ", "\n"))


def write_voc(root):
    scenes.write_streets(root, range(2))
    (root / "scores").mkdir()
    for seed in range(2):
        np.save(root / f"scores/s{seed}", 4.0 * np.eye(4)[scenes.street(seed)[1][::6, ::6]])


def write_cut_outs(root):
    for seed in range(2):
        photo, labels = scenes.street(seed)
        truth = np.where(labels == 2, 1, 2).astype(np.uint8)
        strokes = scenes.strokes_on(truth, unpainted=0)
        maps = {"images": photo, "truth": truth, "strokes-1": strokes, "strokes-2": strokes}
        for folder, pixels in maps.items():
            save(root / folder / f"{seed}.png", pixels)


def write_bands(root):
    for seed, split in enumerate(("train", "test")):
        for part, pixels in zip(("images", "masks"), scenes.fields(seed), strict=True):
            write_map(root / f"farms/{split}/{part}/{seed}.tif", pixels)
    scene, truth = scenes.fields(0)
    write_map(root / "shapes/scene.tif", scene)
    write_map(root / "shapes/truth.tif", truth)
    corners = [(x, y) for x in range(5, 80, 20) for y in range(5, 60, 20)]
    boxes = [(shapely.box(x, y, x + 8, y + 8), {"class": int(truth[y, x])}) for x, y in corners]
    write_shapes(root / "shapes/polygons.shp", boxes)


def write_volumes(root):
    for seed, split in enumerate(("train", "test")):
        for part, voxels in zip(("images", "masks"), balls(seed, (6, 36, 44)), strict=True):
            (root / split / part).mkdir(parents=True)
            write_imagej(root / split / part / f"{seed}.tif", voxels)


def write_sized(root):
    for split, seeds in SPLITS.items():
        for seed in seeds:
            photo, labels = scenes.street(seed)
            save(root / f"{split}/masks/{seed}.png", labels)
            write_with_pixel_size(root / f"{split}/images/{seed}.tif", photo, 2)


@pytest.fixture(scope="session")
def tiny_data(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    write_field(data / "fields/streets")
    (data / "stanford").symlink_to(data / "fields/streets")
    write_sized(data / "sandstone")
    write_msrc(data)
    for split, seeds in SPLITS.items():
        write_particles(data / "objects/particles" / split, seeds)
    write_voc(data / "voc")
    write_cut_outs(data / "scribbles")
    write_bands(data / "bands")
    write_volumes(data / "volumes/balls")
    (data / "networks").mkdir()
    network = ahnseg.segment(scenes.street(0)[0], config="fast", scale=1).network
    ahnseg.save_network(network, data / "networks/street.npz")
    return data
