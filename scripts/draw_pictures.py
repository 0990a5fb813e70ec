"""Draw the pictures of real output in docs/images, from sample photos and example data."""

import argparse
import io
import re
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from PIL import Image
from skimage import data
from sklearn.datasets import load_sample_image

import ahnseg
from ahnseg.analysis.drawing import stretch_contrast, tint, true_width, write_numbers
from ahnseg.analysis.overlays import arrange_panels, explanation_png, overlay_png
from ahnseg.datasets.examples import (
    write_example,
    write_example_map,
    write_example_particles,
    write_example_stack,
)
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.image.image import Image as Picture
from ahnseg.image.load import read_rgb
from ahnseg.image.resample import resize_bytes, resize_nearest
from common.browser import chromium, painting, settle, stroke
from common.networks import DISPARITIES, stereo_network
from common.racing import Command

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "images"
GAP, CELLS, NUCLEI_SIDE = 8, (17, 25), 480
# A class's key, and points as shares of the view.
_STROKES = (
    ("1", [(0.5, 0.2), (0.65, 0.17), (0.8, 0.2), (0.9, 0.3)]),
    ("2", [(0.28, 0.24), (0.25, 0.4), (0.3, 0.55), (0.22, 0.68)]),
    ("3", [(0.1, 0.88), (0.35, 0.86), (0.6, 0.88), (0.85, 0.82)]),
    ("4", [(0.62, 0.59), (0.72, 0.58), (0.82, 0.585)]),
    ("3", [(0.91, 0.38), (0.89, 0.52), (0.9, 0.64)]),
)


def overlay(
    photo: np.ndarray, labels: np.ndarray, classes: ClassTable, grid: Grid | None = None
) -> Image.Image:
    return Image.open(io.BytesIO(overlay_png(Picture.of(photo, grid), labels, classes)))


def save_row(images: list[Image.Image], name: str) -> None:
    width = sum(image.width + GAP for image in images) - GAP
    row, left = Image.new("RGB", (width, max(image.height for image in images)), "white"), 0
    for image in images:
        row.paste(image, (left, 0))
        left += image.width + GAP
    row.save(FOLDER / name, quality=85)


def draw_refining(photo: np.ndarray) -> None:
    """The bundled classifier's scores, thinned to a small net's resolution, before and after."""
    plain = ahnseg.segment(photo, config="unaries")
    fine = plain.whole.evidence.pixel_scores
    rows, columns = (np.linspace(0, fine.shape[n] - 1, CELLS[n]).astype(int) for n in (0, 1))
    scores = fine[np.ix_(rows, columns)]
    before, after = (
        ahnseg.refine(photo, scores, layout="hwc", align="corners", config=preset).labels
        for preset in ("unaries", "full")
    )
    panels = {"Coarse scores": before, "After refining": after}
    titled = [(title, tint(photo, labels, plain.classes)) for title, labels in panels.items()]
    arrange_panels(titled, 2, photo.shape[1]).save(FOLDER / "refining.jpg", quality=85)


def draw_stereo() -> None:
    """Draw each pixel's cheapest disparity, and the solution."""
    network, left = stereo_network(), data.stereo_motorcycle()[0]
    panels = []
    for labels in (network.unary.argmin(axis=1), ahnseg.solve(network).labels):
        shares = labels.reshape(left.shape[:2]) / (DISPARITIES - 1)
        panels.append(colormaps["viridis"](shares, bytes=True)[..., :3])
    halves = [np.asarray(Image.fromarray(each).reduce(2)) for each in panels]
    titles = "Each pixel's cheapest disparity", "The solution"
    sheet = arrange_panels(list(zip(titles, halves, strict=True)), 2, halves[0].shape[1])
    sheet.save(FOLDER / "stereo.jpg", quality=85)


def draw_nuclei(objects: Path) -> None:
    """Draw the first test image of each set of nuclei, with our objects and the true ones."""
    panels = []
    for kind in ("fluorescent", "stained"):
        dataset = ahnseg.open_dataset("folder", objects / f"nuclei-{kind}")
        image = (sample := dataset.split("test")[0]).decoded()
        result, truth = ahnseg.segment(image.guide, ahnseg.train(dataset)), sample.objects(image)
        shape = NUCLEI_SIDE * image.shape[0] // image.shape[1], NUCLEI_SIDE
        panels.append(
            (f"Nuclei, {kind}", shown := resize_bytes(stretch_contrast(image.guide), shape))
        )
        for title, numbers in (("ahnseg", result.objects), ("Truth", truth)):
            large = resize_nearest(np.asarray(numbers), shape)
            tinted = tint(shown, (large > 0).astype(np.uint8), dataset.classes, large)
            panels.append(
                (f"{title}: {len(np.unique(large)) - 1} nuclei", write_numbers(tinted, large))
            )
    arrange_panels(panels, 3, NUCLEI_SIDE).save(FOLDER / "nuclei.jpg", quality=85)


def draw_painting() -> None:
    """The page, after a few strokes. It needs chromium."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("photos").mkdir()
        for name in ("china.jpg", "flower.jpg"):
            Image.fromarray(load_sample_image(name)).save(Path("photos", name), quality=95)
        with chromium() as browser, painting(browser, Path("photos"), Path("my-data")) as (page, _):
            for number, name in enumerate(("sky", "pavilion", "trees", "lake")):
                page.click(f"#classes .edit >> nth={number}" if number < 2 else "#add-class")
                page.fill("#class-name", name)
                page.keyboard.press("Enter")
                settle(page)
            for key, points in _STROKES:
                stroke(page, key, points)
            page.mouse.move(0, 0)
            page.screenshot(path=FOLDER / "paint.jpg", quality=85)


def draw_tutorial() -> None:
    """A photo with its strokes, a new photo, and the tutorial's result for it."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_example(Path("tutorial"))
        dataset = ahnseg.open_dataset("folder", "tutorial/my-data")
        photo, strokes = dataset.samples[0].load(dataset.classes)
        painted, is_stroke = photo.copy(), strokes != VOID
        painted[is_stroke] = np.array(dataset.classes.colours)[strokes[is_stroke]]
        new = read_rgb(Path("tutorial/new-photos/new-1.png"))
        result = ahnseg.segment(new, ahnseg.train(dataset, quick=True))
    labelled = overlay(new, result.labels, result.classes)
    save_row([Image.fromarray(painted), Image.fromarray(new), labelled], "tutorial.jpg")


def draw_map() -> None:
    """The walk-through's scene with its polygons, and its result."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_example_map(Path())
        dataset = ahnseg.open_dataset("folder", images="scene.tif", masks="areas.geojson")
        scene, taught = map(doubled, dataset.samples[0].load(dataset.classes))
        result = ahnseg.segment("scene.tif", ahnseg.train(dataset, quick=True))
    drawn = np.where((taught != VOID)[..., None], tint(scene, taught, result.classes), scene)
    half = true_width(result.image.grid)[0] / scene.shape[1]
    grid = Grid(scene.shape[:2], (half, half), "m")
    labelled = overlay(scene, doubled(result.numbers), result.classes, grid)
    save_row([Image.fromarray(drawn), labelled], "map.jpg")


def draw_stack() -> None:
    """Sections through the walk-through's result."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_example_stack(Path())
        dataset = ahnseg.open_dataset("folder", images="nuclei.tif", masks="three-slices.tif")
        result = ahnseg.segment("nuclei.tif", ahnseg.train(dataset, quick=True))
        sections = overlay_png(result.image, result.numbers, result.classes)
    save_row([Image.open(io.BytesIO(sections))], "stack.jpg")


def draw_particles() -> None:
    """The walk-through's numbered particles, and the histogram of their sizes."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_example_particles(Path())
        page = (FOLDER.parent / "walk-through-objects.md").read_text()
        for line in re.findall("^ahnseg (?:train|segment|measure) .*", page, re.MULTILINE):
            subprocess.run(Command(line.split()[1:]).words, check=True)
        pictures = [
            Image.open(name).convert("RGB") for name in ("results/test-1.overlay.png", "sizes.png")
        ]
    for picture in pictures:
        picture.thumbnail((900, 400))
    save_row(pictures, "particles.jpg")


def doubled(pixels: np.ndarray) -> np.ndarray:
    return pixels.repeat(2, axis=0).repeat(2, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objects", type=Path, help="the folder that holds the two sets of nuclei")
    draw_nuclei(parser.parse_args().objects)
    photo = load_sample_image("china.jpg")
    result = ahnseg.segment(photo)
    labelled = overlay(photo, result.labels, result.classes)
    save_row([Image.fromarray(photo), labelled], "example.jpg")
    Image.open(io.BytesIO(explanation_png(result))).save(FOLDER / "explanation.jpg", quality=85)
    draw_refining(photo)
    draw_stereo()
    draw_painting()
    draw_tutorial()
    draw_map()
    draw_stack()
    draw_particles()


if __name__ == "__main__":
    main()
