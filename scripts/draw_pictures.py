"""Draw the pictures of real output in docs/images, from photos that ship with the libraries."""

import io
from pathlib import Path

from PIL import Image
from sklearn.datasets import load_sample_image

import ahnseg
from ahnseg.reporting.explanation import explanation_png
from ahnseg.reporting.pictures import overlay_png

FOLDER = Path(__file__).parent.parent / "docs" / "images"


def main() -> None:
    photo = load_sample_image("china.jpg")
    result = ahnseg.segment(photo)
    overlay = Image.open(io.BytesIO(overlay_png(photo, result.labels, result.trace.classes)))
    pair = Image.new("RGB", (photo.shape[1] + 8 + overlay.width, overlay.height), "white")
    pair.paste(Image.fromarray(photo))
    pair.paste(overlay, (photo.shape[1] + 8, 0))
    FOLDER.mkdir(exist_ok=True)
    pair.save(FOLDER / "example.jpg", quality=85)
    Image.open(io.BytesIO(explanation_png(result))).save(FOLDER / "explanation.jpg", quality=85)


if __name__ == "__main__":
    main()
