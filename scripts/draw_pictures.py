"""Draw the pictures of real output in docs/images, from photos that ship with the libraries."""

import io
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_image

import ahnseg
from ahnseg.imaging.classes import ClassTable
from ahnseg.reporting.explanation import explanation_png
from ahnseg.reporting.pictures import overlay_png

FOLDER = Path(__file__).parent.parent / "docs" / "images"
GAP, CELLS = 8, (17, 25)


def overlay(photo: np.ndarray, labels: np.ndarray, classes: ClassTable) -> Image.Image:
    return Image.open(io.BytesIO(overlay_png(photo, labels, classes)))


def save_pair(left: Image.Image, right: Image.Image, name: str) -> None:
    size = left.width + GAP + right.width, max(left.height, right.height)
    pair = Image.new("RGB", size, "white")
    pair.paste(left)
    pair.paste(right, (left.width + GAP, 0))
    pair.save(FOLDER / name, quality=85)


def draw_refining(photo: np.ndarray) -> None:
    """The bundled classifier's scores, thinned to a small net's resolution, before and after."""
    plain = ahnseg.segment(photo, config="unaries")
    fine = plain.whole.prepared.evidence.pixel_scores
    rows, columns = (np.linspace(0, fine.shape[n] - 1, CELLS[n]).astype(int) for n in (0, 1))
    scores = fine[np.ix_(rows, columns)]
    before, after = (
        ahnseg.refine(photo, scores, layout="hwc", align="corners", config=preset).labels
        for preset in ("unaries", "full")
    )
    left, right = (overlay(photo, each, plain.classes) for each in (before, after))
    save_pair(left, right, "refining.jpg")


def main() -> None:
    photo = load_sample_image("china.jpg")
    result = ahnseg.segment(photo)
    labelled = overlay(photo, result.labels, result.classes)
    save_pair(Image.fromarray(photo), labelled, "example.jpg")
    Image.open(io.BytesIO(explanation_png(result))).save(FOLDER / "explanation.jpg", quality=85)
    draw_refining(photo)


if __name__ == "__main__":
    main()
